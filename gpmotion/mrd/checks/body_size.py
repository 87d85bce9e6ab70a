"""Whether the trajectory's scale gives the body a plausible size."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.scan import Setup, Spokes
from gpmotion.mrd.io.acquired_matrix import SET_MATRIX
from gpmotion.sequences.radial import sample_steps

_BODY_SHARES = (0.55, 1.4)  # of the field of view; a torso fills 0.7 to 1, and a wrong guess half or twice
_BODY_SPOKES = 64
_BODY_LEVEL = 0.1  # of a projection's peak, above which there is body
_LEAST_REACH = 6.0  # cycles per field of view on both sides of k = 0; with less, blur hides the body's size


def body_share(k: Array, samples: Array, fov_mm: Array) -> float | None:
    """How much of the field of view the body fills: the median over (n, n_samples, 3) spokes' projections."""
    radius = np.linalg.norm(k * fov_mm, axis=-1)
    reach = radius[:, [0, -1]].min(axis=1, keepdims=True)
    if reach.min() < _LEAST_REACH:
        return None
    window = np.cos(np.pi / 2 * np.minimum(radius / reach, 1))
    n_points = 4 * radius.shape[1]
    projections = np.fft.fftshift(np.fft.ifft(samples * window[:, None], n_points), axes=-1)
    profiles = np.linalg.norm(projections, axis=1)
    widths = [np.ptp(np.flatnonzero(each >= _BODY_LEVEL * each.max())) / n_points for each in profiles]
    return float(np.median(widths / sample_steps(k * fov_mm)))


def check_body_size(source: str, setup: Setup, spokes: Spokes) -> None:
    """Refuse a scale that rests on the header's matrix alone, if it makes the body far too small or large.

    A matrix that is zero-filled twice over passes for a readout that is not oversampled. Triplets show the
    body's size, or else some of the ``spokes``, which pass through k = 0.
    """
    assert setup.signature is not None
    some = slice(None, None, len(spokes.k) // _BODY_SPOKES + 1)
    lines = (
        (spokes.k[some], spokes.samples[some]) if setup.layout else (setup.navigator_k, setup.signature.mean)
    )
    share = body_share(*lines, setup.grid.fov_mm)
    if share is not None and not _BODY_SHARES[0] <= share <= _BODY_SHARES[1]:
        cause = f"with the header's matrix the body fills {share:.0%} of the field of view"
        raise InputError(source, f"{cause}, so distances may be wrong", SET_MATRIX)
