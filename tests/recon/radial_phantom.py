"""Radial samples of a small off-centre phantom, computed by FINUFFT and not by either engine."""

import finufft
import numpy as np

from gpmotion.recon.kspace import make_kspace


def phantom(shape, shift=0.0):
    """A body with a dark and a bright inclusion; ``shift`` moves the bright one along the last axis."""
    x, y, z = np.meshgrid(*[(np.arange(n) - n // 2) / n for n in shape], indexing="ij")

    def ball(centre, radius):
        distance = np.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2)
        return np.clip((radius - distance) * min(shape) + 0.5, 0, 1)

    image = ball((0, 0, 0), 0.43) - 0.8 * ball((0.15, 0.1, 0), 0.15) + ball((-0.15, -0.1, shift), 0.13)
    corners = [(a, b, c) for a in (-0.6, 0.6) for b in (-0.6, 0.6) for c in (-0.4, 0.4)]
    maps = np.array(
        [
            np.exp(1j * (b * x + c * y + 3 * a) - (x - a) ** 2 - (y - b) ** 2 - (z - c) ** 2)
            for a, b, c in corners
        ]
    )
    return image, (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def acquire(image, maps, n_spokes, seed=0, noise=0.0, capped=True):
    """Spokes in random directions, twice oversampled."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(n_spokes, 1, 3))
    n_samples = 2 * max(image.shape)
    k = (
        directions
        / np.linalg.norm(directions, axis=2, keepdims=True)
        * np.fft.fftshift(np.fft.fftfreq(n_samples))[:, None]
    )
    points = np.ascontiguousarray(2 * np.pi * k.reshape(-1, 3).T)
    samples = finufft.nufft3d2(*points, (maps * image).astype(complex), isign=-1, eps=1e-4)
    samples += noise * image.size**0.5 * rng.normal(size=(*samples.shape, 2)).view(complex)[..., 0]
    samples = samples.reshape(len(maps), n_spokes, n_samples).transpose(1, 0, 2).astype(np.complex64)
    return make_kspace(image.shape, np.ones(3), k.astype(np.float32), samples, capped=capped)
