"""The tiny subject, 20 minutes after training, shifted by 4 mm and with 5 mm of organ drift."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from gpmotion import InputError, evaluate, infer, load_model, update
from gpmotion.artifacts.model import Movement
from gpmotion.fitting.update.updating import require_near
from gpmotion.stages.inspect import inspect
from gpmotion.stages.simulate import simulate
from gpmotion.targets.frame import frame_uid
from tests.conftest import DRIFT_MM, SHIFT_MM, TINY
from tests.support import run

UPDATE_S = 24


@pytest.fixture(scope="module")
def later(tiny, changed, tmp_path_factory):
    folder, scan, truth = tmp_path_factory.mktemp("update"), changed.scan, changed.truth
    model, report = folder / "later.h5", folder / "later.html"
    printed = run("update", tiny.model, scan, "-o", model, "--to", UPDATE_S, "--report", report).stdout
    return SimpleNamespace(scan=scan, truth=truth, model=model, report=report, printed=printed)


def test_an_update_brings_the_tissue_nearer_to_the_truth(tiny, later, tmp_path):
    def errors(model):
        infer(model, later.scan, tmp_path / "motion.h5", start_s=UPDATE_S + 1)
        return evaluate(model, tmp_path / "motion.h5", tmp_path / "e.h5", truth=later.truth).errors

    before, after = errors(replace(load_model(tiny.model), runs=None)), errors(later.model)
    assert after.epe_mm.mean() < min(0.7 * before.epe_mm.mean(), DRIFT_MM / 3)  # the voxels are 11 mm
    assert after.target_mm.mean() < 0.6 * DRIFT_MM  # such voxels hardly show the lesion
    assert after.coverage.mean() > 0.8 and np.median(after.median_sd_mm) < 3 * after.rms_error_mm.mean()


def test_it_says_how_far_the_patient_moved(later):
    moved = load_model(later.model).lineage.since_training
    assert moved.shift_mm == pytest.approx(SHIFT_MM, abs=1) and moved.turn_deg == pytest.approx(0, abs=0.5)
    assert 2 < moved.drift_mm < 6
    assert moved.describe() in later.printed
    assert f"{moved.drift_mm:.1f} mm" in (page := later.report.read_text()) and "Before and after" in page


def test_updates_chain_and_keep_the_reference(tiny, later, tmp_path):
    first, parent = load_model(tiny.model), load_model(later.model)
    back = update(later.model, tiny.scan, tmp_path / "back.h5", start_s=16)  # to how the patient first lay
    facts = inspect(tmp_path / "back.h5")
    assert (facts["n_updates"], facts["first_model"]) == (2, first.provenance.identity)
    assert facts["parent_model"] == parent.provenance.identity
    assert facts["update_span_s"] == pytest.approx((16, 40), abs=0.5)
    assert back.lineage.since_parent.shift_mm == pytest.approx(-np.array(SHIFT_MM), abs=1)
    assert np.linalg.norm(back.lineage.since_training.shift_mm) < 0.5
    assert back.lineage.since_training.drift_mm < 1
    np.testing.assert_array_equal(back.reference.image, first.reference.image)
    assert frame_uid(back) == frame_uid(first)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"seed": 1}, "another patient"),
        ({"start_s": 400, "moves": "300:26,0,0"}, "moved too far|has shifted"),
    ],
)
def test_another_patient_or_position_is_refused(tiny, tmp_path, settings, cause):
    scan = simulate(tmp_path, duration_s=22, **TINY | settings).scan
    with pytest.raises(InputError, match=cause) as refusal:
        update(tiny.model, scan, tmp_path / "later.h5")
    assert refusal.value.source == str(scan) and not (tmp_path / "later.h5").exists()


@pytest.mark.parametrize(
    ("moved", "cause"),
    [(((15, 15, 0), (0, 0, 0), 0), "shifted by 21.2 mm"), (((0, 0, 0), (0, 0, 6), 0), "turned by 6.0°"),
     (((0, 0, 0), (0, 0, 0), 13), "drifted by 13.0 mm"), (((0, 0, 0), (0, 0, 0), np.nan), "drifted")],
)  # fmt: skip
def test_a_change_too_large_is_named(moved, cause):
    with pytest.raises(InputError, match=cause):
        require_near(Movement(*moved))


def test_too_little_to_learn_from_is_refused(tiny, tmp_path):
    with pytest.raises(InputError, match="30 to 60 s of an imaging scan"):
        update(tiny.model, tiny.scan, tmp_path / "later.h5", stop_s=12)
    with pytest.raises(InputError, match="no imaging spokes"):
        update(tiny.model, tiny.test_scan, tmp_path / "later.h5")


def test_a_model_of_format_1_is_told_what_it_lacks(tiny, tmp_path):
    old = Path(__file__).parents[1] / "artifacts" / "format-1" / "model.h5"
    with pytest.raises(InputError, match=r"models of format 1.*Train again"):
        update(old, tiny.scan, tmp_path / "later.h5")
