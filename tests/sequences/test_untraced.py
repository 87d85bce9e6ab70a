"""Scans of the further sequences that do not store their trajectory."""

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from tests.mrd.scans import read, scan, untraced, write, write_stream
from tests.sequences import scans
from tests.sequences.scans import SHOT, XML, assert_same_runs, counted, played, tracked

NAMES = {"one-navigator": "phyllotaxis", "stack-of-stars": "stack-of-stars", "radial": "golden-means"}


@pytest.fixture
def options(case):
    return {"trajectory": NAMES[case.name], "matrix": 32}


def test_a_named_trajectory_gives_the_stored_one_s_scan(case, options, fresh):
    found = read(write(fresh(), untraced(case.readouts), XML), **options)
    np.testing.assert_allclose(found.spokes.k, case.scan.spokes.k, atol=1e-6)
    later = write_stream(fresh(), untraced(case.readouts[:100] + case.readouts[104:300]), XML)
    runs = tracked(later, found.setup, **options)[2]
    assert_same_runs(runs[6:9], case.scan.dynamics.runs[6:9])
    with pytest.raises(InputError, match=r"first spokes differ .* does not fit it"):
        tracked(later, found.setup, **options, first_spoke=2)


def test_a_trajectory_file(case, fresh):
    np.save(path := fresh(".npy"), [each.k for each in case.readouts])
    found = read(bare := write(fresh(), untraced(case.readouts), XML), trajectory=str(path))
    assert_same_runs(tracked(bare, found.setup, trajectory=str(path))[2], case.scan.dynamics.runs)
    with pytest.raises(InputError, match="no trajectory, which this sequence needs"):
        tracked(bare, case.scan.setup)


@pytest.mark.parametrize(
    ("played_as", "name", "match"),
    [
        ("one-navigator", "golden-means", "do not fit"),
        ("stack-of-stars", "golden-means", "do not fit"),
        ("radial", "phyllotaxis", "keeps coming back"),
        ("radial", "stack-of-stars", "keeps coming back|do not fit|rising order"),
    ],
)
def test_another_name_is_refused(cases, played_as, name, match, fresh):
    with pytest.raises(InputError, match=match):
        read(write(fresh(), untraced(cases(played_as).readouts), XML), trajectory=name, matrix=32)


def test_triplets_need_their_key(fresh):
    with pytest.raises(InputError, match="spokes_per_triplet = 28"):
        read(write(fresh(), untraced(scan(31 * 6))), trajectory="golden-means")


def test_the_shots_of_a_phyllotaxis(cases, fresh):
    _, readouts, _, stored = cases("one-navigator")
    options = {"trajectory": "phyllotaxis", "matrix": 32}
    cut = write(fresh(), untraced(readouts[5 : 20 * SHOT]), XML)
    with pytest.raises(InputError, match=r"20 shots of the scan's length.*scan\.shots"):
        read(cut, **options)
    found = read(cut, **options, shots=21)
    np.testing.assert_allclose(found.spokes.k[:50], stored.spokes.k[4:54], atol=1e-6)
    k = scans.phyllotaxis(n_shots=8)
    run = tracked(write(fresh(), untraced(played(k)), XML), found.setup, **options)[2][-1]
    np.testing.assert_allclose(run.k[:, 0] * 300, k[6 * SHOT + 1 : 7 * SHOT + 1, 7], atol=1e-4)


def test_golden_means_with_one_navigator(fresh):
    k = np.insert(scans.radial(300), np.arange(4, 300, 30), scans.phyllotaxis()[0], axis=0)
    readouts = played(k)
    found = read(write(fresh(), untraced(readouts), XML), trajectory="golden-means", matrix=32)
    assert_same_runs(found.dynamics.runs, read(write(fresh(), readouts, XML)).dynamics.runs)


def test_a_stack_with_counters_and_folded_angles_that_starts_late(fresh):
    k = scans.stack(partitions=scans.PARTITIONS[::-1])
    k[..., :2] *= np.where(k[:, -1:, 1:2] < 0, -1, 1)
    readouts = counted(played(k))[5:]
    found = read(write(fresh(), untraced(readouts), XML), trajectory="stack-of-stars", matrix=32)
    np.testing.assert_allclose(found.spokes.k * 300, k[5:], atol=1e-4)
