"""Old navigators under new time stamps are faults; a still patient is not."""

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.core.reasons import Reason
from gpmotion.mrd.checks import repeats
from gpmotion.mrd.checks.repeats import RepeatCheck
from tests.mrd.scans import dynamics, read, scan, write

REPLAYS = {
    "one triplet": lambda row: 27 + row % 3,
    "a loop": lambda row: 3 + row % 12,
    "one navigator": lambda row: 7 if row % 3 == 1 else row,
}


@pytest.mark.parametrize("replay", REPLAYS)
@pytest.mark.parametrize("rescaled", [False, True])
def test_replayed_dynamics_are_faults_and_fresh_ones_sound_again(fresh, long, replay, rescaled):
    readouts = scan(75, between=0)
    for row in range(30, 60):
        gain = np.array([[1.01 + 0.2j], [0.9]]) ** (row / 30 * rescaled)
        readouts[row] = readouts[row].but(data=readouts[REPLAYS[replay](row)].data * gain)
    _, samples, fault = dynamics(write(fresh(), readouts), long.setup)
    np.testing.assert_array_equal(fault, np.repeat([Reason.OK, Reason.REPEATED, Reason.OK], [10, 10, 5]))
    assert not samples[10:20].any()


def held(n, noise):
    """Triplets of a body that does not move at all, with a dead coil and an echo padded with zeros."""
    rng = np.random.default_rng(0)
    samples = 1 + noise * rng.standard_normal((n, 3, 2, 64), np.float32).view(np.complex64)
    samples[..., 0, :] = samples[..., :8] = 0
    return samples


@pytest.mark.parametrize("noise", [1, 1e-2, 1e-4])
def test_a_breath_hold_passes_however_faint_the_noise(noise):
    assert not any(map(RepeatCheck(), held(1000, noise)))


def test_memory_is_bounded_and_a_stuck_navigator_is_never_forgotten(monkeypatch):
    monkeypatch.setattr(repeats, "REMEMBERED", 3 * 10)
    check, triplets = RepeatCheck(), held(60, 1)
    triplets[20:, 2] = triplets[10, 2]
    assert [check(each) for each in triplets] == [False] * 20 + [True] * 40
    assert not check(triplets[9])


def test_training_leaves_repeats_out_and_refuses_a_scan_of_little_else(fresh, long_readouts):
    def stuck(from_dynamic):
        rows = enumerate(long_readouts)
        return [
            each.but(data=long_readouts[row % 31].data)
            if each.is_navigator and row >= 31 * from_dynamic
            else each
            for row, each in rows
        ]

    found = read(write(fresh(), stuck(20)))
    np.testing.assert_array_equal(np.flatnonzero(found.dynamics.fault), np.arange(20, 30))
    sound_until_s = found.dynamics.time_s[19]
    assert not np.any(
        (found.spokes.time_s > sound_until_s) & (found.spokes.time_s < found.dynamics.time_s[-1])
    )
    assert np.sum(found.spokes.time_s < sound_until_s) == 19 * 28 - 1
    with pytest.raises(InputError, match="25 of its 30 dynamics repeat"):
        read(write(fresh(), stuck(5)))
