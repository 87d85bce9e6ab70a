"""A toy sequence with one feet-head navigator goes through the reader, the assembler and reconstruction."""

from dataclasses import replace

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.core.reasons import Reason
from gpmotion.recon.preparation import prepare
from gpmotion.sequences.interface import PulseSequence
from gpmotion.sequences.known import SEQUENCES, sequence_of
from gpmotion.sequences.navigator_runs import TrajectoryFinder
from gpmotion.sequences.radial import radial_density
from tests.mrd.scans import TR_S, dynamics, read, scan, write

PERIOD, N_DYNAMICS = 29, 10


def first_along_z(directions):
    rows = np.flatnonzero(directions[:, 2] > 1 - 1e-9)
    return slice(rows[0], rows[0] + 1) if len(rows) > 2 else None


TOY = PulseSequence(
    name="toy",
    navigators=("feet-head",),
    dynamic="feet-head spoke",
    pattern="feet-head spoke that comes back",
    remedy="Play one",
    recognise=first_along_z,
    place=lambda lines, direction: ((0,), lines),
    finder=TrajectoryFinder,
    density=lambda k: radial_density(k) * (k[..., 2] > 0),
)


@pytest.fixture
def readouts(monkeypatch):
    monkeypatch.setitem(SEQUENCES, TOY.name, TOY)
    kept = [each for index, each in enumerate(scan(31 * N_DYNAMICS)) if index % 31 not in (1, 2)]
    return [each.but(scan_counter=index + 1, acquisition_time_stamp=0) for index, each in enumerate(kept)]


@pytest.fixture
def training(tmp_path, readouts):
    return read(write(tmp_path / "training.h5", readouts))


def test_a_training_scan_is_recognised_and_sorted(readouts, training):
    assert sequence_of(training.setup) is TOY
    np.testing.assert_allclose(training.dynamics.time_s, PERIOD * TR_S * np.arange(N_DYNAMICS))
    np.testing.assert_allclose(training.dynamics.samples, [[each.data] for each in readouts[::PERIOD]], 1e-6)
    assert len(training.spokes.k) == (PERIOD - 1) * N_DYNAMICS


def test_a_later_scan_gives_dynamics_and_their_faults(tmp_path, readouts, training, caplog):
    readouts[2 * PERIOD] = readouts[2 * PERIOD].but(data=readouts[PERIOD].data)
    time_s, samples, faults = dynamics(write(tmp_path / "later.h5", readouts), training.setup)
    np.testing.assert_array_equal(time_s, training.dynamics.time_s)
    np.testing.assert_array_equal(faults, Reason.REPEATED * (np.arange(N_DYNAMICS) == 2))
    np.testing.assert_array_equal(samples[faults == 0], training.dynamics.samples[faults == 0])
    assert "missing" not in caplog.text


def test_reconstruction_takes_its_density(training):
    prepared = prepare(training.spokes, training.setup.grid, 2, sequence_of(training.setup).density)
    data = prepared.kspace(np.arange(100))
    np.testing.assert_array_equal(data.weights > 0, data.k[..., 2] > 0)


def test_a_refusal_names_every_sequence(tmp_path, readouts):
    with pytest.raises(InputError, match="perpendicular directions and no feet-head spoke that comes back"):
        read(write(tmp_path / "spokes.h5", [each for each in readouts if not each.is_navigator]))


def test_a_model_of_an_unknown_sequence_is_refused(tmp_path, training):
    with pytest.raises(InputError, match="'spiral', is unknown to this version"):
        dynamics(tmp_path / "training.h5", replace(training.setup, sequence="spiral"))
