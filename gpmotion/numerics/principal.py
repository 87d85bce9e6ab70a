"""The leading principal axes of a matrix."""

from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, eigsh

from gpmotion.core.arrays import Array

_FEW = 0.03  # of all axes; more are found as quickly with the rest
_TOLERANCE = 1e-9
_LARGE = 2000  # rows and columns; an exact solution then takes many seconds
_SPARE, _PASSES = 100, 3  # further axes and passes of the iteration that stands in for it


def principal_axes(centred: Array, count: int) -> Array:
    """(d, count) leading principal axes of (n, d) centred series."""
    if min(centred.shape) > max(_LARGE, 3 * (count + _SPARE)):
        span = _leading_span(centred, count + _SPARE)
        return span @ principal_axes(centred @ span, count)
    centred, wide = np.asarray(centred, float), centred.shape[1] > len(centred)
    gram = centred @ centred.T if wide else centred.T @ centred
    vectors = _leading_eigenvectors(gram, count)
    return np.linalg.qr(centred.T @ vectors)[0] if wide else vectors


def _leading_eigenvectors(gram: Array, count: int) -> Array:
    """Not by SciPy's ``eigh``, which can pick a few but holds up all other threads meanwhile."""
    if 0 < count < _FEW * len(gram):
        start = np.random.default_rng(0).standard_normal(len(gram))
        with suppress(ArpackError):  # as for a matrix of zeros
            values, vectors = eigsh(gram, count, v0=start, tol=_TOLERANCE)
            if values[0] > _TOLERANCE * values[-1]:  # or it has drawn vectors of its own, unseeded
                return vectors[:, ::-1]
    return np.linalg.eigh(gram)[1][:, ::-1][:, :count]


def _leading_span(centred: Array, count: int) -> Array:
    """(d, count) orthonormal, by seeded subspace iteration (Halko, Martinsson and Tropp 2011)."""
    rows = np.random.default_rng(0).standard_normal((len(centred), count)).astype(centred.dtype)
    for _ in range(_PASSES - 1):
        rows = np.linalg.qr(centred @ np.linalg.qr(centred.T @ rows)[0])[0]
    return np.linalg.qr(centred.T @ rows)[0]
