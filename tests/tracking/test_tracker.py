"""The tracker on the tiny subject: causal, blind to gain and phase, and wary of broken input."""

import os
import re

import numpy as np
import pytest

from gpmotion import infer, load_model, load_motion, reject
from gpmotion.core.reasons import Reason
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.tracking.tracker import Tracker
from tests.support import run


@pytest.fixture(scope="module")
def model(tiny):
    return load_model(tiny.model)


@pytest.fixture(scope="module")
def triplet(tiny, model):
    return next(iter(DynamicsReader(tiny.test_scan, model.config.scan, model.setup))).samples[40]


@pytest.mark.parametrize("options", [{}, {"average": 9}, {"predict_ms": 200}])
def test_cutting_a_scan_short_changes_no_earlier_result(tiny, tmp_path, options):
    def results(stop_s):
        infer(tiny.model, tiny.test_scan, tmp_path / "motion.h5", stop_s=stop_s, **options)
        gated = reject(tiny.model, tmp_path / "motion.h5", tmp_path / "gated.h5")
        rows, verdicts = gated.estimates, gated.verdicts
        return np.c_[rows.time_s, rows.mean, rows.variance, rows.misfit, verdicts.score, verdicts.reason]

    whole, part = results(None), results(2.5)
    assert 150 < len(part) < len(whole)
    np.testing.assert_array_equal(part, whole[: len(part)])


def test_reading_ahead_changes_nothing_and_needs_no_slow_import(tiny, tmp_path):
    command = ("infer", tiny.model, tiny.test_scan, "-o", tmp_path / "motion.h5", "--threads", 2)
    imports = run(*command, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    ahead, plain = (load_motion(each).provenance for each in (tmp_path / "motion.h5", tiny.motion))
    assert (ahead.identity, ahead.inputs) == (plain.identity, plain.inputs)
    modules = set(re.findall(r"\| +([\w.]+)", imports))
    assert "h5py" in modules and not modules & {"scipy", "numba", "SimpleITK", "numpy.ma", "rich"}
    assert str(tiny.test_scan) in run(*command, "--from", 100, status=2).stderr


def test_averaging_reports_the_delay_that_it_adds(tiny, tmp_path):
    plain = load_motion(tiny.motion).estimates
    averaged = infer(tiny.model, tiny.test_scan, tmp_path / "motion.h5", average=11).estimates
    assert averaged.delay_s == pytest.approx(5 * 0.0144, rel=1e-3)
    lagged = [np.abs(averaged.mean[20:, 0] - plain.mean[20 - lag : -lag, 0]).mean() for lag in range(1, 10)]
    assert 1 + np.argmin(lagged) == 5


@pytest.mark.parametrize(
    "gain", [1e-6, 1e6, np.array([3, 2.8, 2.6])[:, None, None], np.array([1.5, 0.96, 0.6, 0.9])[:, None]]
)
def test_gain_and_each_coils_phase_change_nothing(model, triplet, gain):
    changed = (gain * triplet * np.exp(1j * np.arange(4))[:, None]).astype(np.complex64)
    before, after = (Tracker(model).update(0.0, samples) for samples in (triplet, changed))
    np.testing.assert_allclose([*after.mean, after.misfit], [*before.mean, before.misfit], atol=1e-3)


@pytest.mark.parametrize(
    ("gains", "reason"),
    [
        (np.nan, Reason.NON_FINITE),
        (0, Reason.NO_SIGNAL),
        ([[1], [0], [0], [1]], Reason.COIL_FAILURE),
    ],
)
def test_broken_navigators_give_a_reason_and_no_estimate(model, triplet, gains, reason):
    estimate = Tracker(model).update(0.0, triplet * np.array(gains, np.float32))
    assert estimate.fault is reason and np.isnan(estimate.mean).all()
