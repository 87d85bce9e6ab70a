"""The bins' fields as few basis fields: the result of either fit, and the paper's way to it."""

from dataclasses import dataclass

import numpy as np

from gpmotion.core.arrays import Array

TISSUE = 0.3
"""Brighter than this share of typical tissue is solid; lungs and air are darker."""

_HIGHEST_RANK = 4


@dataclass(frozen=True, eq=False)
class LowRank:
    """Bin b's field is ``coefficients[b] @ basis``. Volumes lie on the working grid; vectors are LPS."""

    reference: Array
    """(*shape) magnitude image at end-exhale."""
    basis: Array
    """(rank, *shape, 3), each of unit RMS over solid tissue."""
    coefficients: Array
    """(n_bins, rank) mm."""
    explained_variance: Array
    """(n_components,) shares, also beyond the rank."""
    basis_variance: Array
    """(rank, *shape, 3)"""
    floor_variance: Array
    """(*shape, 3) mm²."""

    def field_mm(self, index: int) -> Array:
        """(*shape, 3) of one bin."""
        return np.tensordot(self.coefficients[index].astype(np.float32), self.basis, 1)


def principal_components(reference: Array, fields_mm: Array) -> LowRank:
    """PCA of (n_bins, *shape, 3) fields over solid tissue. As in the paper, the basis is taken as exact."""
    solid = fields_mm[:, reference > TISSUE].reshape(len(fields_mm), -1)
    energy, loadings = np.linalg.eigh((solid @ solid.T).astype(float) / (solid.shape[1] / 3))
    energy, loadings = np.maximum(energy[::-1], 1e-12), loadings[:, ::-1]
    explained = energy / energy.sum()
    rank = l_curve_rank(explained)
    loadings = loadings[:, :rank] * np.where(loadings[-1, :rank] < 0, -1, 1)  # positive at inhale
    singular = np.sqrt(energy[:rank])
    basis = np.tensordot((loadings / singular).T.astype(np.float32), fields_mm, 1)
    return LowRank(
        reference, basis, loadings * singular, explained, np.zeros_like(basis), np.zeros_like(basis[0])
    )


def l_curve_rank(explained: Array) -> int:
    """The corner of the L that the unexplained variance makes against the rank, on a logarithmic scale.

    The corner is the point farthest below the chord. The chord stops at half the components, because the
    curve plunges again as the last ones run out.
    """
    unexplained = np.cumsum(explained[::-1])[::-1][: max(len(explained) // 2, 3)]
    curve = np.log(np.maximum(unexplained, 1e-12))
    below_chord = np.linspace(curve[0], curve[-1], len(curve)) - curve
    return int(np.clip(np.argmax(below_chord), 1, _HIGHEST_RANK))
