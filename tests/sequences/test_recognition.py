"""Telling the sequences apart, however their scans are laid out and stored."""

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.mrd.checks import sequence_check
from gpmotion.mrd.io import first_readouts
from gpmotion.stages.inspect import inspect
from tests.mrd.scans import NAVIGATORS, TR_S, dynamics, flag, read, scan, with_space, write, write_stream
from tests.sequences import scans
from tests.sequences.scans import CENTRAL, SHOT, XML, assert_same_runs, counted, played, tracked, with_limits

CORONAL = [[1, 0, 0], [0, 0, -1], [0, 1, 0]]


@pytest.mark.parametrize("third", [None, 0.0, 1.0])
def test_partitions_in_the_counter(cases, fresh, third):
    _, readouts, path, stored = cases("stack-of-stars")
    star = [
        each.but(k=np.c_[each.k[:, :2] / 32, np.full((32, int(third is not None)), third or 0)])
        for each in counted(readouts[:220])
    ]
    found = read(flat := write_stream(fresh(), star, with_limits(22, 10)))
    assert_same_runs(found.dynamics.runs, stored.dynamics.runs[:10])
    assert_same_runs(tracked(flat, found.setup)[2], stored.dynamics.runs[:10])
    assert_same_runs(tracked(flat, stored.setup)[2][-8:], stored.dynamics.runs[2:10])
    assert_same_runs(tracked(path, found.setup)[2][-8:], stored.dynamics.runs[-8:])
    with pytest.raises(InputError, match="partition 10 is the brightest"):
        read(flat, centre_partition=14)


def test_a_thin_oversampled_coronal_stack_in_any_order(fresh):
    rng = np.random.default_rng(0)
    k = scans.stack(12, scans.STEPS[6:], [rng.permutation(np.arange(-4, 8)) for _ in range(12)])[
        ..., [0, 2, 1]
    ]
    k[1::2] = k[1::2, ::-1]
    xml = with_space(
        "encodedSpace", (32, 16, 32), (300, 160, 300), with_space("reconSpace", (32, 12, 32), (300, 120, 300))
    )
    readouts = [
        each.but(k=each.k / [32, 16, 32]) for each in played(k, direction=CORONAL, fov_mm=(300, 160, 300))
    ]
    found = read(path := write(fresh(), readouts, xml))
    assert found.setup.layout.stack_axis == 1
    np.testing.assert_allclose(found.setup.layout.partitions, np.arange(-4, 8) / 160, atol=1e-7)
    assert [len(run.k) for run in found.dynamics.runs] == [10] * 12
    assert_same_runs(tracked(path, found.setup)[2], found.dynamics.runs)


def test_a_stack_that_lacks_a_partition_comes_with_the_next_angle(cases, fresh):
    _, readouts, _, stored = cases("stack-of-stars")
    runs = tracked(write(fresh(), readouts[:30] + readouts[31:64], XML), stored.setup)[2]
    assert [len(run.k) for run in runs] == [CENTRAL, CENTRAL - 1, CENTRAL]


@pytest.mark.parametrize("n_columns", [2, 3])
def test_the_angle_as_inner_loop_is_refused(fresh, n_columns):
    k = scans.stack(20, partitions=np.arange(-2, 3)).reshape(20, 5, 32, 3).swapaxes(0, 1).reshape(100, 32, 3)
    readouts = [each.but(k=each.k[:, :n_columns]) for each in counted(played(k), -2)]
    with pytest.raises(InputError, match="partitions of one angle do not come in a row"):
        read(write(fresh(), readouts, with_limits(5, 2)))


def test_an_asymmetric_navigator_of_both_polarities_in_a_coronal_grid(fresh):
    k = scans.phyllotaxis(8, scans.STEPS[6:])[..., [0, 2, 1]]
    k[SHOT :: 2 * SHOT] *= -1
    found = read(path := write(fresh(), played(k, direction=CORONAL), XML))
    np.testing.assert_allclose(found.setup.navigator_k[0, :, 1] * 300, np.arange(10, -11, -1), atol=1e-4)
    time_s, samples, _ = dynamics(path, found.setup)
    assert len(time_s) == 8 and np.abs(samples[1] - samples[0]).max() < 0.2 * np.abs(samples).max()


def test_a_long_shot_keeps_its_last_spokes(fresh):
    found = read(write(fresh(), played(scans.phyllotaxis(4, shot=60)), XML))
    assert np.ptp(found.dynamics.runs[-1].offset_s) == pytest.approx(0.2, abs=TR_S)


@pytest.mark.parametrize(("axes", "name"), [([0, 1], "one-navigator"), ([2], "radial")])
def test_navigators_that_cannot_be_used_are_named(fresh, caplog, axes, name):
    rows = np.repeat(np.arange(0, 200, 25), len(axes))
    k = np.insert(
        scans.radial(201)[1:], rows, scans.STEPS[:, None] * np.tile(NAVIGATORS[axes], (8, 1))[:, None], axis=0
    )
    found = read(write(fresh(), played(k), XML))
    assert found.setup.sequence == name and len(found.spokes.k) == 200
    assert "neither a triplet nor a feet-head navigator" in caplog.text


def test_a_short_cycle_of_spokes_has_no_navigator(fresh):
    k = np.tile(scans.radial(60)[np.random.default_rng(0).permutation(60)], (3, 1, 1))
    assert read(write(fresh(), played(k), XML)).setup.sequence == "radial"


def test_triplets_after_a_long_run_up(fresh, monkeypatch):
    monkeypatch.setattr(first_readouts, "_READOUTS", 128)
    monkeypatch.setattr(sequence_check, "_EVERY", 256)
    monkeypatch.setattr(sequence_check, "_WINDOW", 128)
    readouts = [each for i, each in enumerate(scan(420)) if i > 200 or not each.is_navigator]
    assert read(write(fresh(), readouts)).setup.sequence == "triplets"


def test_a_triplet_model_names_the_other_sequence(cases, fresh):
    k = np.array([each.k for each in scan(steps=scans.STEPS)])
    with pytest.raises(InputError, match="its sequence is 3D radial with one feet-head navigator"):
        dynamics(cases("one-navigator").path, read(write(fresh(), played(k), XML)).setup)


def test_inspect(case):
    facts = inspect(case.path)
    period = 31 if case.name == "radial" else 22
    assert (facts["sequence"], facts["can_infer"]) == (case.name, True) and facts["cannot_see"]
    assert facts["rates_hz"] == pytest.approx([1 / (period * TR_S)])
    assert facts["delay_s"] == pytest.approx(case.scan.setup.delay_s)
    assert facts["readouts"]["imaging"] == len(case.scan.spokes.k)


def test_spokes_that_are_wrongly_flagged(case, fresh):
    readouts = [
        each.but(flags=flag(28) * bool(case.name != "stack-of-stars" or not each.k[0, 2]))
        for each in case.readouts[:130]
    ]
    runs = read(write(fresh(), readouts, XML)).dynamics.runs
    assert_same_runs(runs[:4], case.scan.dynamics.runs[:4])
