"""What holds for every sequence whose dynamics are runs of readouts."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import RUN_REACH, Run, Setup
from gpmotion.files.hdf5 import read_record, write_record
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.mrd.recent import RecentReadouts
from tests.mrd.scans import FOV_MM, TR_S, flag, read, scan, write, write_stream
from tests.sequences.scans import CENTRAL, SHOT, STEPS, XML, assert_same_runs, played, tracked


@pytest.mark.parametrize(
    ("name", "n_dynamics", "n_readouts", "n_navigators", "delay_trs"),
    [
        ("one-navigator", 21, SHOT, 1, 10.5),
        ("stack-of-stars", 40, CENTRAL, 0, 9),
        ("radial", 15, 31, 0, 15),
        ("centre-out", 15, 31, 0, 15),
    ],
)
def test_a_run_is_the_centre_of_its_readouts(cases, name, n_dynamics, n_readouts, n_navigators, delay_trs):
    _, readouts, _, found = cases(name)
    dynamics = found.dynamics
    assert found.setup.sequence == name.replace("centre-out", "radial")
    assert dynamics.samples.shape[:2] == (n_dynamics, n_navigators) and not dynamics.fault.any()
    assert len(found.spokes.k) == len(readouts) - n_navigators * n_dynamics
    assert found.setup.delay_s == pytest.approx(delay_trs * TR_S)
    run = dynamics.runs[5]
    assert len(run.k) == n_readouts and abs(run.offset_s.mean()) < 1e-12
    for row, slot in enumerate(np.round((dynamics.time_s[5] + run.offset_s) / TR_S).astype(int)):
        k = readouts[slot].k / FOV_MM
        near = np.linalg.norm(k, axis=1) <= RUN_REACH
        np.testing.assert_allclose(run.k[row, run.inside[row]], k[near], atol=1e-7)
        np.testing.assert_allclose(run.samples[row][:, run.inside[row]], readouts[slot].data[:, near], 1e-6)


def test_a_stream_in_another_unit_gives_the_same_runs(case, fresh, caplog):
    readouts = [each.but(k=each.k * np.pi / 16, flags=flag(23)) for each in case.readouts]
    time_s, fault, runs = tracked(write_stream(fresh(), readouts, XML), case.scan.setup)
    np.testing.assert_allclose(time_s, case.scan.dynamics.time_s)
    assert_same_runs(runs, case.scan.dynamics.runs)
    assert not fault.any() and not caplog.text


def test_a_part_of_the_scan_has_the_same_dynamics(case, fresh):
    whole = case.scan.dynamics
    time_s, _, runs = tracked(case.path, case.scan.setup, whole.time_s[3] - 1e-4, whole.time_s[9] + 1e-4)
    np.testing.assert_array_equal(time_s, whole.time_s[3:10])
    assert_same_runs(runs, whole.runs[3:10])
    _, _, runs = tracked(write(fresh(), case.readouts[:150], XML), case.scan.setup)
    assert_same_runs(runs, whole.runs[: len(runs)])


def test_faults_spoil_their_dynamic_alone(case, fresh):
    readouts, dynamics = list(case.readouts), case.scan.dynamics
    slots = np.round(dynamics.time_s / TR_S).astype(int)
    spike = np.zeros(32)
    spike[29] = 30
    changes = {
        2: (Reason.NON_FINITE, lambda data: data * np.nan),
        4: (Reason.OK, lambda data: data + spike),
        6: (Reason.NO_SIGNAL, lambda data: data * 0),
        8: (Reason.REPEATED, lambda data: 1.1 * readouts[slots[7]].data),
    }
    expected = np.zeros(len(slots))
    for row, (expected[row], change) in changes.items():
        readouts[slots[row]] = readouts[slots[row]].but(data=change(readouts[slots[row]].data))
    path = write(fresh(), readouts, XML)
    training = read(path).dynamics
    for fault, runs in (tracked(path, case.scan.setup)[1:], (training.fault, training.runs)):
        np.testing.assert_array_equal(fault, expected)
        assert [not len(run.k) for run in runs] == list(expected > 0)
        kept = np.round((dynamics.time_s[4] + dynamics.runs[4].offset_s) / TR_S) != slots[4]
        assert_same_runs([runs[4]], [Run(*(each[kept] for each in dynamics.runs[4]))])
        assert np.sum(~kept) == 1


def test_a_run_that_is_mostly_spiked_is_a_fault(cases, fresh):
    case, spike = cases("radial"), 30 * (np.arange(32) == 29)
    readouts = [each.but(data=each.data + spike * (35 <= i < 55)) for i, each in enumerate(case.readouts)]
    _, fault, runs = tracked(write(fresh(), readouts, XML), case.scan.setup)
    assert fault.tolist() == [Reason.OK, Reason.SPIKE, *[Reason.OK] * 13] and not len(runs[1].k)


def test_a_late_start_and_lost_readouts(case, fresh, caplog):
    readouts = [each for i, each in enumerate(case.readouts) if i >= 7 and i != 76 and not 200 <= i < 330]
    found = read(write(fresh(), readouts, XML))
    assert found.setup.sequence == case.name and not found.dynamics.fault.any()
    assert np.all(np.diff(found.dynamics.time_s) > 0)
    assert "dynamics are missing" in caplog.text


def test_reversed_readouts_and_the_other_sign(case, fresh):
    readouts = [
        each.but(data=each.data[:, ::-1].conj(), flags=flag(22)) if i % 3 else each.but(data=each.data.conj())
        for i, each in enumerate(case.readouts)
    ]
    found = read(path := write(fresh(), readouts, XML), conjugate=True)
    assert_same_runs(tracked(path, found.setup, conjugate=True)[2], found.dynamics.runs)
    for ours, plain in zip(found.dynamics.runs, case.scan.dynamics.runs, strict=True):
        for k, samples, inside, row in zip(*ours[:3], range(len(plain.k)), strict=True):
            step = 1 if (k[1] - k[0]) @ (plain.k[row, 1] - plain.k[row, 0]) > 0 else -1
            np.testing.assert_allclose(k[inside][::step], plain.k[row, plain.inside[row]], atol=1e-6)
            expected = plain.samples[row][:, plain.inside[row]]
            np.testing.assert_allclose(samples[:, inside][:, ::step], expected, atol=1e-6)


def test_negated_readouts(case, fresh):
    readouts = [each.but(data=each.data * (-1) ** i) for i, each in enumerate(case.readouts)]
    found, expected = read(write(fresh(), readouts, XML)).spokes.samples, case.scan.spokes.samples
    np.testing.assert_allclose(found * np.sign((found[0] / expected[0]).real.mean()), expected, 1e-5)


def test_the_approach_to_steady_state_is_left_out(case, fresh):
    readouts = [each.but(data=each.data * (1 + 3 * np.exp(-i / 25))) for i, each in enumerate(case.readouts)]
    found = read(write(fresh(), readouts, XML))
    assert found.spokes.time_s[0] > 0.3 and len(found.dynamics.runs) == len(found.dynamics.time_s)


def test_data_that_do_not_fit_are_refused(case, fresh):
    shift = np.random.default_rng(0).permutation(len(case.readouts) // SHOT) * SHOT
    readouts = [
        each.but(
            data=case.readouts[shift[i // SHOT % len(shift)] + i % SHOT].data
            * (1 + 1e-3 * np.cos(i * np.arange(32)))
        )
        for i, each in enumerate(case.readouts)
    ]
    with pytest.raises(InputError, match="do not fit the trajectory"):
        read(write(fresh(), readouts, XML))


@pytest.mark.parametrize("other", ["triplets", "one-navigator", "stack-of-stars", "radial"])
def test_a_later_scan_of_another_sequence_is_refused(case, cases, other, fresh):
    if other != case.name:
        path = (
            cases(other).path
            if other != "triplets"
            else write(fresh(), played(np.array([each.k for each in scan(124, steps=STEPS)])), XML)
        )
        with pytest.raises(InputError, match=r"its sequence is .* where the training scan's is"):
            tracked(path, case.scan.setup)


def test_a_later_scan_with_another_readout_is_refused(case, fresh):
    with pytest.raises(InputError, match="other points of k-space"):
        tracked(
            write(fresh(), played(0.8 * np.array([each.k for each in case.readouts[:200]])), XML),
            case.scan.setup,
        )


def test_recent_readouts_make_a_scan(case):
    recent = RecentReadouts(ScanOptions(), 1.5)
    *_, last = DynamicsReader(case.path, ScanOptions(), case.scan.setup, recent=recent)
    assert recent.imaging_since_s(last.time_s[0]) < 0.01
    excerpt = recent.since(0.5).scan()
    assert excerpt.setup.sequence == case.name and len(excerpt.dynamics.runs) > 5
    assert excerpt.spokes.time_s[-1] == pytest.approx(case.scan.spokes.time_s[-1])


def test_a_stored_setup_reads_alike(case, fresh):
    with h5py.File(fresh(), "w") as file:
        write_record(file, case.scan.setup)
        setup = read_record(file, Setup)
    assert setup.delay_s == case.scan.setup.delay_s
    assert_same_runs(tracked(case.path, setup, None, 0.5)[2][:3], case.scan.dynamics.runs[:3])


def test_a_model_of_an_unknown_sequence_is_refused(cases):
    _, _, path, found = cases("radial")
    with pytest.raises(InputError, match="'spiral', is unknown to this version"):
        tracked(path, replace(found.setup, sequence="spiral"))
