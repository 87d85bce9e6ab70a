"""Where Numba cannot compile the fast code, FINUFFT and plain loops give the same results."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpmotion.numerics.fourier import gridding, nufft
from gpmotion.numerics.fourier.gridding import GriddingNufft
from gpmotion.numerics.fourier.library import LibraryNufft
from tests.recon.test_operators import GRIDDING_ERROR, noise, relative_error

ROOT = Path(__file__).parents[2]


def transforms(kind, images, k, samples):
    """The forward transform, the residual and the adjoint, in the order of ``k``."""
    operator, factor = kind(images.shape[:3], k), kind.apodisation(images.shape[:3])[..., None]
    forward, residual = nufft.empty_groups(2 * nufft.COILS, len(k))
    residual[operator.places] = samples
    adjoint = operator.adjoint(residual) * factor
    for result in (forward, residual):
        operator.images[...] = images * factor
        operator.forward(result, subtract=result is residual)
    return forward[operator.places], residual[operator.places], adjoint


@pytest.mark.parametrize("shape", [(12, 16, 10), (9, 14, 11)])
def test_our_transform_is_finufft_s(shape):
    rng = np.random.default_rng(0)
    k = np.vstack([[0.5, -0.5, 0], rng.uniform(-0.5, 0.5, (299, 3))])
    given = noise(rng, *shape, nufft.COILS), k, noise(rng, 300, nufft.COILS)
    assert nufft.implementation() is GriddingNufft
    for ours, theirs in zip(transforms(GriddingNufft, *given), transforms(LibraryNufft, *given), strict=True):
        assert relative_error(ours, theirs) < GRIDDING_ERROR


@pytest.mark.parametrize("broken", [None, lambda *given: given[4].fill(0)], ids=["raises", "miscomputes"])
def test_finufft_takes_over_with_a_warning(monkeypatch, caplog, broken):
    monkeypatch.setattr(gridding, "_to_samples", broken)
    assert nufft.implementation.__wrapped__() is LibraryNufft
    assert "Using FINUFFT instead" in caplog.text


WITHOUT_INTERNALS = """
import numpy as np
import numba.extending
numba.njit(lambda: 0)()
del numba.extending.models
from gpmotion.recon.sense import Coils, Sense
from tests.recon.test_operators import problem, relative_error
data, maps, image, dft = problem((6, 8, 7), 3)
sense, spokes = Sense(data, Coils(maps)), np.einsum("psxyz,cxyz->psc", dft, maps * image)
forward = sense.forward(image)
print(relative_error(sense.as_spokes(forward, 30, slice(None))[..., :3], spokes))
back = np.einsum("psxyz,cxyz,psc->xyz", dft.conj(), maps.conj(), spokes)
print(relative_error(sense.adjoint(forward), back))
"""


def test_the_sense_operator_survives_a_change_to_numba_s_internals(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_INTERNALS], env=environment, cwd=ROOT, capture_output=True, text=True
    )
    assert "Using plain loops instead" in done.stderr and "Using FINUFFT instead" in done.stderr
    forward, adjoint = map(float, done.stdout.split())
    assert max(forward, adjoint) < 3e-3  # three times FINUFFT's tolerance
