"""The conjugate gradients against a dense solve, where strong data cover only a part of the series' box."""

import numpy as np
import pytest

from gpmotion.numerics.series_solver import USUAL, Effort, Solver
from gpmotion.numerics.smooth import CosineSeries

CELLS = (5, 4, 6)


@pytest.mark.parametrize(
    ("effort", "weight", "error"),
    [
        pytest.param(USUAL._replace(n_exact=200), 300, 0.01, id="usual"),
        pytest.param(Effort(10_000, 2, 0), 30, 0.001, id="all terms exact"),
        pytest.param(Effort(0, 200, 1e-5), 0.3, 0.001, id="none exact"),
    ],
)
def test_the_field_is_that_of_a_dense_solve(effort, weight, error):
    rng, series = np.random.default_rng(0), CosineSeries(CELLS, np.full(3, 15.0))
    roots = rng.standard_normal((*CELLS, 2, 2)) * (np.indices(CELLS).sum(axis=0) < 8)[..., None, None]
    curvature, prior = weight * roots @ roots.mT, series.variance[..., None] * np.array([1, 0.1], "f4")
    fields = series.field(np.eye(series.variance.size).reshape(*series.variance.shape, -1), CELLS)
    matrix = np.tensordot(
        fields[..., None, None] * curvature[..., None, :, :], fields, [range(3)] * 2
    ).swapaxes(2, 3)
    force = series.adjoint((curvature @ rng.standard_normal((*CELLS, 2, 1)))[..., 0])
    terms = np.linalg.solve(matrix.reshape(prior.size, -1) + np.diag(1 / prior.ravel()), force.ravel())

    solve = Solver(series, curvature.astype("f4"), effort).under(prior)
    expected = series.field(terms.reshape(prior.shape), CELLS)
    assert np.linalg.norm(series.field(solve(force), CELLS) - expected) < error * np.linalg.norm(expected)
    assert not solve(0 * force).any()
