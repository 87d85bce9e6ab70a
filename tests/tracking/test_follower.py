"""Moves and coughs of the tiny subject, against the simulator's truth."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from gpmotion.tracking.follower import Follower

from gpmotion import load_model
from gpmotion.artifacts.motion import Estimates
from gpmotion.artifacts.truth import load_truth
from gpmotion.core.reasons import Reason
from gpmotion.motion.slow import DOUBT, SHIFT, TURN, UPDATE
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.simulation.movements import COUGH_S, MOVE_S
from gpmotion.simulation.settings import TRAINING_S
from gpmotion.stages.simulate import simulate
from gpmotion.tracking.gate import Gate
from gpmotion.tracking.tracker import Tracker
from tests.conftest import TINY

COUGH_AT_S, MOVE_AT_S, FAR_AT_S = 0.8, 3.5, 7.0
SHIFT_MM = (4, -3, 3)
RESUMES_S = 2.0  # after the patient is still
TOLERANCE_MM = 4.0  # wide, so that only a movement can close the gate
MEAN_ERROR_MM = 1.5  # a seventh of a voxel


@pytest.fixture(scope="module")
def model(tiny):
    return load_model(tiny.model)


def followed(model, folder, **options):
    """A navigator scan's dynamics, estimates and reasons, and the error at the lesion."""
    files = simulate(folder, mode="navigators", **TINY, **options)
    blocks, truth = DynamicsReader(files.scan, model.config.scan, model.setup), load_truth(files.truth)
    dynamics = [each for block in blocks for each in zip(block.time_s.tolist(), block.samples, strict=True)]
    tracker, gate = Tracker(model), Gate(model, tolerance_mm=TOLERANCE_MM)
    estimates = Estimates.collect((tracker.update(*each) for each in dynamics), model.motion.rank)
    lesion = truth.lesion_mm[None], truth.lesion_basis[:, None]
    point = model.motion.at(truth.mean_positions_mm(truth.training, model.reference.time_s, *lesion))
    error_mm = point.positions_mm(estimates.mean)[:, 0] - truth.lesion_path_mm(estimates.time_s)
    reason = np.array([gate.update(each).reason for each in estimates])
    return SimpleNamespace(
        dynamics=dynamics,
        estimates=estimates,
        reason=reason,
        accepted=reason == Reason.OK,
        error_mm=np.linalg.norm(error_mm, axis=1),
        pose=estimates.mean[:, model.motion.columns(*SHIFT, *TURN)],
        true_shift_mm=truth.timeline.rigid_at(estimates.time_s)[1],
        between=lambda start_s, stop_s=np.inf: (estimates.time_s >= start_s) & (estimates.time_s < stop_s),
    )


@pytest.fixture(scope="module")
def restless(model, tmp_path_factory):
    """A cough, a shift of 6 mm, and a further one to 16 mm from the start."""
    moves = [f"{TRAINING_S + MOVE_AT_S}:{','.join(map(str, SHIFT_MM))}", f"{TRAINING_S + FAR_AT_S}:15,-3,3"]
    folder = tmp_path_factory.mktemp("restless")
    return followed(model, folder, duration_s=10.5, moves=moves, coughs_s=TRAINING_S + COUGH_AT_S)


def test_a_cough_closes_the_gate_and_is_not_taken_for_a_new_pose(restless):
    assert restless.accepted[restless.between(0, COUGH_AT_S)].all()
    assert not restless.accepted[restless.between(COUGH_AT_S + 0.3, COUGH_AT_S + COUGH_S - 0.3)].any()
    assert restless.accepted[restless.between(COUGH_AT_S + COUGH_S + 0.4, MOVE_AT_S)].all()
    assert np.abs(restless.pose[restless.between(0, MOVE_AT_S)]).max() < 0.2


def test_a_move_closes_the_gate_at_once(restless):
    moved = np.linalg.norm(restless.true_shift_mm, axis=1) > 1.0
    reasons = set(restless.reason[restless.between(MOVE_AT_S, MOVE_AT_S + MOVE_S) & moved])
    assert Reason.BULK_SHIFT in reasons and Reason.OK not in reasons


def test_tracking_resumes_in_the_new_position(restless):
    still_s = MOVE_AT_S + MOVE_S
    assert restless.accepted[restless.between(still_s + RESUMES_S - 0.5, FAR_AT_S)].mean() > 0.8
    after = restless.between(still_s, FAR_AT_S) & restless.accepted
    assert restless.error_mm[after].mean() < MEAN_ERROR_MM
    assert np.abs(restless.pose[after] - [*SHIFT_MM, 0, 0, 0]).max() < 0.7
    assert np.abs(restless.estimates.shift_mm[after] - SHIFT_MM).max() < 0.7


def test_a_move_out_of_range_keeps_the_gate_shut_and_says_why(restless):
    assert set(restless.reason[restless.between(FAR_AT_S + MOVE_S)]) == {Reason.OUT_OF_RANGE}


def test_no_estimate_that_is_2_mm_off_is_accepted(restless):
    assert restless.error_mm[restless.accepted].max() < 2 and restless.error_mm.max() > 5


@pytest.mark.parametrize("pose", ["-3,2,-5", "0,0,0,2.5"], ids=["shift", "roll"])
def test_a_move_before_the_scan_is_found_before_anything_is_accepted(model, tmp_path, pose):
    scan = followed(model, tmp_path, duration_s=RESUMES_S + 0.5, moves=f"100:{pose}")
    assert scan.error_mm[0] > 4 and not scan.accepted[0]
    assert scan.accepted[scan.between(RESUMES_S)].all()
    assert scan.error_mm[scan.accepted].mean() < MEAN_ERROR_MM and scan.error_mm[scan.accepted].max() < 2


@pytest.mark.parametrize(("first_mm", "second_mm"), [(-4, 10), (5, -9)])
def test_a_jump_across_the_range_toward_head_or_feet_is_found(model, tmp_path, first_mm, second_mm):
    moves = [f"100:0,0,{first_mm}", f"{TRAINING_S + 1.5}:0,0,{second_mm}"]
    scan = followed(model, tmp_path, duration_s=1.5 + MOVE_S + RESUMES_S, moves=moves)
    assert scan.pose[-1, :3] == pytest.approx((0, 0, second_mm), abs=1.5)


def test_estimates_depend_neither_on_later_triplets_nor_on_when_the_slow_work_is_done(model, restless):
    """This tracker catches up as a server does, from one reused buffer, and stops after the first move."""
    count = restless.between(0, MOVE_AT_S + MOVE_S + RESUMES_S).sum()
    tracker, buffer, rows = Tracker(model), np.empty_like(restless.dynamics[0][1]), []
    for time_s, samples in restless.dynamics[:count]:
        buffer[...] = samples
        rows.append(tracker.update(np.float64(time_s), buffer))
        buffer[...] = np.nan
        tracker.catch_up()
    early = Estimates.collect(rows, model.motion.rank)
    for name in ("mean", "variance", "misfit", "shift_mm"):
        np.testing.assert_array_equal(getattr(early, name), getattr(restless.estimates, name)[:count])


def test_doubt_about_the_height_lies_along_what_a_breath_adds_to_a_shift(model):
    """A shift that is read as a breath errs by the breath's sideways part, and fully where none moves."""
    motion = model.motion
    points = motion.at(motion.grid.positions_mm()[motion.moving][::5])
    (column,) = motion.columns(DOUBT[4])
    breath = points.basis[0] / points.basis[0, :, 2].mean()
    doubt = np.sqrt(points.basis_variance[column].mean(axis=0))
    assert doubt[1] == pytest.approx(np.sqrt(np.mean(breath[:, 1] ** 2)), rel=0.3)
    assert motion.at(np.array([[0.0, 95, -20]])).basis_variance[column, 0, 2] > 0.5


def test_a_forecast_doubts_a_new_way_of_breathing(model, restless):
    directions = model.baseline.directions.copy()
    directions[1, 0] = 1
    updated = replace(model, baseline=replace(model.baseline, directions=directions, new_scale=0.1))
    now, ahead = (Tracker(updated, horizon_s=each).update(*restless.dynamics[0]) for each in (0, 0.2))
    (column,) = model.motion.columns(UPDATE[2])
    assert now.variance[column] == 0 and ahead.variance[column] >= 1


def test_single_precision_gives_the_plain_encoding(model, tiny):
    encoder, follower = model.encoder, Follower(model)
    block = next(iter(DynamicsReader(tiny.test_scan, model.config.scan, model.setup)))
    for samples in block.samples[::20] * np.linspace(0.8, 1.2, model.setup.n_coils, dtype="f4")[:, None]:
        projections = np.abs(samples.astype(complex) @ encoder.transform)
        plain, found = encoder.encode(encoder.features(projections)), follower.projections(samples)
        np.testing.assert_allclose(follower.encode(found).inputs, plain.inputs, atol=1e-4)
        assert follower.encode(found).misfit ** 2 == pytest.approx(plain.misfit**2, abs=1e-4)
        gains = np.sort(projections.sum(axis=(0, 2)) / encoder.coil_signal)
        np.testing.assert_allclose(encoder.coil_gains(found), gains / np.median(gains), rtol=1e-5)
