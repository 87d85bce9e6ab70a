"""A receive array of loops in front of and behind the subject. It stays put when the subject moves."""

from dataclasses import dataclass

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.simulation.anatomy import Anatomy


@dataclass(frozen=True, eq=False)
class Coils:
    """Positions are in the subject's frame."""

    centres_mm: Array
    """(n_coils, 3)"""
    radius_mm: float
    gains: Array
    """(n_coils,) complex."""
    phase_slopes: Array
    """(n_coils, 3) rad/mm."""
    noise_mixer: Array
    """(n_coils, n_coils) Cholesky factor of the noise covariance, up to scale."""

    def sensitivities(self, position_mm: Array) -> Array:
        """(n_coils, ...) complex64 at (..., 3) positions: a loop's on-axis fall-off, with a smooth phase."""
        maps = np.empty((len(self.gains), *position_mm.shape[:-1]), np.complex64)
        for coil, (centre_mm, slope) in enumerate(zip(self.centres_mm, self.phase_slopes, strict=True)):
            offset_mm = position_mm - centre_mm
            fall_off = (1 + np.sum(offset_mm**2, axis=-1) / self.radius_mm**2) ** -1.5
            maps[coil] = self.gains[coil] * fall_off * np.exp(1j * offset_mm @ slope)
        return maps

    def noise(self, rng: np.random.Generator, n_readouts: int, n_samples: int) -> Array:
        """(n_readouts, n_coils, n_samples) complex64; once whitened, each component has unit variance."""
        white = rng.standard_normal((n_readouts, len(self.gains), 2 * n_samples), np.float32)
        return self.noise_mixer.astype(np.complex64) @ white.view(np.complex64)

    def combined_gain(self, position_mm: Array) -> Array:
        """(n,) the signal-to-noise ratio that the best combination makes of unit signal and :meth:`noise`."""
        return np.linalg.norm(np.linalg.solve(self.noise_mixer, self.sensitivities(position_mm)), axis=0)


def make_coils(anatomy: Anatomy, n_coils: int, rng: np.random.Generator) -> Coils:
    """Spread ``n_coils`` loops over one to four rings around the body, with unequal and correlated noise."""
    n_rings = int(np.clip(np.round(np.sqrt(n_coils / 2)), 1, 4))
    ring, place = np.arange(n_coils) % n_rings, np.arange(n_coils) // n_rings
    angle = 2 * np.pi * (place + 0.5) / np.ceil(n_coils / n_rings) + rng.normal(0, 0.08, n_coils)
    centres_mm = np.column_stack([
        (anatomy.cavity.half_width_mm + 50) * np.sin(angle),
        -(anatomy.cavity.half_depth_mm + 80) * np.cos(angle),
        280 * ((ring + 0.5) / n_rings - 0.5) + rng.normal(0, 8, n_coils),
    ])  # fmt: skip
    gains = rng.uniform(0.8, 1.2, n_coils) * np.exp(2j * np.pi * rng.random(n_coils))
    distance_mm = np.linalg.norm(centres_mm[:, None] - centres_mm, axis=-1)
    correlation = 0.6 * np.eye(n_coils) + 0.4 * np.exp(-distance_mm / 150)
    scale = rng.uniform(0.8, 1.2, n_coils) * np.exp(2j * np.pi * rng.random(n_coils))
    mixer = np.linalg.cholesky(scale[:, None] * correlation * scale.conj())
    return Coils(centres_mm, 130.0, gains, rng.normal(0, 0.005, (n_coils, 3)), mixer)
