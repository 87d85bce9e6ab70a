"""Complex arrays in integers come back within the stated error, at any gain and any length of line."""

import numpy as np
import pytest

from gpmotion.numerics.compact import Compact


@pytest.mark.parametrize(("kind", "error"), [(np.int16, 2e-5), (np.int8, 4e-3)])
@pytest.mark.parametrize("length", [1, 4, 7, 32])
def test_values_come_back(kind, error, length):
    rng = np.random.default_rng(length)
    values = rng.standard_normal((6, 5, length, 2)) @ [1, 1j] * 10.0 ** rng.integers(-15, 15, (6, 5, 1))
    values[2] = 0
    compact, order = Compact(values.shape, kind), rng.permutation(6)
    compact.put(order, values[order])
    bound = error * np.abs(values).max(axis=-1, keepdims=True)
    missed = compact.take() - values
    assert np.all(np.maximum(np.abs(missed.real), np.abs(missed.imag)) <= bound)

    some, turns = np.zeros((3, 2, length), np.complex64), np.exp(1j * rng.random((2, 2)))
    compact.fill(some, np.array([2, 0]), np.array([5, 1]), slice(2, 4), turns)
    np.testing.assert_allclose(some[[2, 0]], compact.take()[[5, 1], 2:4] * turns[..., None], rtol=1e-5)
    assert not some[1].any()
    with pytest.raises(ValueError, match="do not fit"):
        compact.put(order[:2], values)
