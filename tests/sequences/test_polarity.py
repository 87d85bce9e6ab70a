"""Readouts that are played backward, however they are stored."""

import numpy as np
import pytest

from gpmotion.core.config.scan import ScanOptions
from gpmotion.mrd.reader import DynamicsReader
from tests.mrd.scans import FOV_MM, HEADER, TR_S, flag, read, scan, untraced, write
from tests.sequences.scans import SHOT, XML, phyllotaxis, played, radial

STORED = {  # the steps through k and samples, against the order of time, and the flags
    "as played": (1, 1, 0),
    "as played, flagged": (1, 1, flag(22)),
    "nominal trajectory": (-1, 1, flag(22)),
    "both turned": (-1, -1, flag(22)),
}


def backward(readouts, period, storage):
    """Every second ``period`` is played backward: the readouts in the order of time, and as stored."""
    k_step, step, flags = STORED[storage]
    true, stored = list(readouts), list(readouts)
    for row in np.flatnonzero(np.arange(len(readouts)) // period % 2):
        true[row] = each = true[row].but(k=true[row].k[::-1], data=true[row].data[:, ::-1])
        stored[row] = each.but(k=each.k[::k_step], data=each.data[:, ::step], flags=flags)
    return true, stored


def tracked(path, setup):
    (block,) = DynamicsReader(path, ScanOptions(), setup)
    return block


def assert_in_time(dynamics, true):
    time_s, run = dynamics.time_s[-1], dynamics.runs[-1]
    assert len(run.k) > 10
    for row, k, samples in zip(np.rint((time_s + run.offset_s) / TR_S), run.k, run.samples, strict=True):
        readout = true[int(row)]
        window = np.linalg.norm(readout.k / FOV_MM - k[0], axis=1).argmin() + np.arange(len(k))
        np.testing.assert_allclose(k, readout.k[window] / FOV_MM, atol=1e-7)
        np.testing.assert_allclose(samples, readout.data[:, window], atol=1e-5)


@pytest.mark.parametrize(
    ("per_readout", "storage"), [(False, "as played"), *((True, each) for each in STORED)]
)
@pytest.mark.parametrize("n_navigators", [3, 1])
def test_navigators_may_alternate(fresh, n_navigators, per_readout, storage):
    if n_navigators == 3:
        readouts, period, xml = scan(31 * 9, first_spoke=1), 31, HEADER
    else:
        readouts, period, xml = played(phyllotaxis(shot=SHOT - 1)), SHOT - 1, XML
    plain = read(write(fresh(), readouts, xml))
    true, stored = backward(readouts, 1 if per_readout else period, storage)
    found = read(path := write(fresh(), stored, xml))
    rows = period * np.arange(len(plain.dynamics.time_s))[:, None] + np.arange(n_navigators)
    expected = 1 - 2 * ((rows if per_readout else rows // period) % 2)
    blocks = [found.dynamics, tracked(path, found.setup), tracked(path, plain.setup)]
    for each in blocks:
        assert_in_time(each, true)
    if n_navigators == 3:
        blocks.append(tracked(write(fresh(), untraced(stored)), found.setup))
    for each in blocks:  # a flag tells nothing sure before an unflagged navigator has come
        np.testing.assert_array_equal(each.polarity[1:], expected[1:])
        np.testing.assert_allclose(each.samples, plain.dynamics.samples, atol=1e-5)
        assert not each.fault.any()


@pytest.mark.parametrize("storage", ["as played, flagged", "nominal trajectory"])
def test_spokes_without_navigators_stay_in_the_order_of_time(fresh, storage):
    true, stored = backward(played(radial()), 1, storage)
    found = read(path := write(fresh(), stored, XML))
    for each in (found.dynamics, tracked(path, found.setup)):
        assert_in_time(each, true)
        assert each.polarity.shape == (len(each.time_s), 0)
