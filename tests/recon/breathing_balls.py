"""Spokes through a body of balls that breathes, in closed form, from a scanner with known errors."""

import numpy as np

from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Spokes

FOV_MM, TR_S = 300.0, 0.0048
GRID = Grid((16, 16, 16), np.full(3, FOV_MM / 16), np.zeros(3), np.eye(3))
ECHOES = {
    "full": np.arange(-8, 8) / 2,
    "asymmetric": np.arange(-2, 10) / 2,
    "centre-out": np.arange(12) / 2,
    "not oversampled": np.arange(-6, 6),
}  # cycles per field of view
_CENTRES_MM = np.array([[20, -10, 5], [-85, 20, 60], [95, 15, -70], [-30, -50, -95], [40, 45, 100]])
_RADII_MM = np.array([110, 60, 55, 50, 45])
_BREATH_MM = np.array([[0, -1, 0], [0, -3, -15], [1, -2, -10], [0, -5, -4], [0, 0, -6]])


def signal(k, depth, n_coils):
    """(n, n_coils, n_samples) at (n, n_samples, 3) cycles/mm. A coil has a gain for each ball."""
    rng = np.random.default_rng(n_coils)
    seen = rng.uniform(0.1, 1, (n_coils, 5)) * np.exp(1j * rng.normal(0, 0.5, (n_coils, 5)))
    seen *= np.exp(2j * np.pi * rng.random((n_coils, 1))) * [0.3, 1, 1, 1, 1]
    angle = 2 * np.pi * np.linalg.norm(k, axis=-1)[:, None] * _RADII_MM[:, None] + 1e-3
    balls = 3 * (np.sin(angle) - angle * np.cos(angle)) / angle**3 * (_RADII_MM[:, None] / 100) ** 3
    balls[:, 1] *= 1 - 0.15 * depth[:, None]  # a lung
    centres_mm = _CENTRES_MM + depth[:, None, None] * _BREATH_MM
    return seen @ (balls * np.exp(-2j * np.pi * centres_mm @ k.mT))


def acquire(
    n_coils=4, echo="full", *, n_spokes=1400, duration_s=60.0, delays=0.0, eddy_deg=0.0, previous_deg=0.0,
    gain=lambda direction, time_s: 1, sinking=0.0, noise=1e-3,
):  # fmt: skip
    """Golden means on a hemisphere, in shots of 28; returns the spokes and their breathing depth."""
    spoke = np.arange(n_spokes)
    time_s = spoke // 28 * (28 * duration_s / n_spokes) + spoke % 28 * TR_S
    height, azimuth = spoke * 0.465571231876768 % 1, 2 * np.pi * spoke * 0.6823278038280193
    height = 2 * height - 1 if echo == "centre-out" else height
    across = np.sqrt(1 - height**2)
    direction = np.c_[across * np.cos(azimuth), across * np.sin(azimuth), height]
    previous = np.where(spoke[:, None] % 28, np.roll(direction, 1, axis=0), [1, 0, 0])
    radius = ECHOES[echo] / FOV_MM
    k = radius[:, None] * direction[:, None]
    tensor = delays if np.ndim(delays) == 2 else np.eye(3) * delays
    depth = np.cos(np.pi * time_s / 4.1) ** 4 + sinking * time_s / duration_s
    samples = signal(k - (radius[1] - radius[0]) * (direction @ tensor)[:, None], depth, n_coils)
    phase = np.radians(np.sum(direction * eddy_deg + previous * previous_deg, axis=1))
    samples *= (np.exp(1j * phase)[:, None] * gain(direction, time_s))[..., None]
    samples += noise * np.random.default_rng(0).normal(size=(*samples.shape, 2)).view(complex)[..., 0]
    return Spokes(time_s, k.astype(np.float32), samples.astype(np.complex64)), depth
