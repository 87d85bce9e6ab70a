"""The breathing balls under other sequences, from a scanner whose errors take forms that no fit assumes."""

import numpy as np

from gpmotion.core.scan import Spokes
from tests.recon.breathing_balls import FOV_MM, TR_S, signal

FULL = np.arange(-20, 20) / 2  # cycles per field of view


def stack(n_angles, heights, radius=FULL, axis=2, turn=2 * np.pi):
    """(n, n_samples, 3) cycles/mm; ``heights`` are in cycles per field of view."""
    angle = np.repeat(np.arange(n_angles) * np.pi * (5**0.5 - 1) / 2 % turn, len(heights))[:, None]
    up = np.tile(heights, n_angles)[:, None] + 0 * radius
    return np.roll(np.stack([radius * np.cos(angle), radius * np.sin(angle), up], -1), axis - 2, -1) / FOV_MM


def phyllotaxis(n_shots, radius=FULL, per_shot=21):
    n = (np.arange(n_shots)[:, None] + n_shots * np.arange(per_shot)).ravel() + 1
    return _spokes(np.cos(np.pi / 2 * np.sqrt(n / n.max())), np.radians(137.508) * n, radius)


def golden_means(n_spokes, radius=FULL):
    """On a hemisphere, or on the sphere if centre-out."""
    height = np.arange(n_spokes) * 0.465571231876768 % 1
    turn = 2 * np.pi * 0.6823278038280193 * np.arange(n_spokes)
    return _spokes(height if radius[0] < 0 else 2 * height - 1, turn, radius)


def _spokes(height, turn, radius):
    across = np.sqrt(1 - height**2)
    return radius[:, None] * np.c_[across * np.cos(turn), across * np.sin(turn), height][:, None] / FOV_MM


def late(k, delays):
    return k - np.gradient(k, axis=1) @ delays


def acquire(
    k, n_coils=2, *, delays=0.0, eddy_deg=0.0, whole=0.0, central=0.0, miss=0.0, drift=0.0, breath_s=4.1
):
    """Spokes over a minute, and their breathing depth.

    ``whole`` and ``central`` are the sizes of gains that are plane waves in the direction; the second falls
    as a Lorentzian squared. ``miss`` is that of an offset in samples.
    """
    rng = np.random.default_rng(1)
    time_s = np.arange(len(k)) * max(60 / len(k), TR_S)
    step = k[:, 1] - k[:, 0]
    direction = step / np.linalg.norm(step, axis=1, keepdims=True)
    depth = np.cos(np.pi * time_s / breath_s + 0.8 * np.sin(time_s / 5)) ** 4
    true_k = late(k, delays if np.ndim(delays) == 2 else np.eye(3) * delays)
    aside = np.roll(direction, 1, 1) * np.roll(direction, 2, 1) + direction * np.roll(direction, 1, 1)
    samples = signal(true_k + miss * np.linalg.norm(step[0]) * aside[:, None], depth, n_coils)

    def waves():
        axes = rng.normal(size=(3, 2 * n_coils))
        values = np.sin(
            direction @ (2.5 * axes / np.linalg.norm(axes, axis=0)) + rng.uniform(0, 7, 2 * n_coils)
        )
        return values.view(complex)[..., None]

    cycles = np.vecdot(k, direction[:, None])[:, None] * FOV_MM
    samples *= (1 + whole * waves()) * (1 + central * waves() / (1 + (cycles / 2) ** 2) ** 2)
    samples *= np.exp(1j * np.radians(direction * eddy_deg).sum(1)[:, None] + time_s[:, None] / 60 * drift)[
        ..., None
    ]
    samples += 3e-4 * rng.normal(size=(*samples.shape, 2)).view(complex)[..., 0]
    return Spokes(time_s, k.astype(np.float32), samples.astype(np.complex64)), depth
