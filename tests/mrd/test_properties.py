"""Seeded properties of the readers."""

import io
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.mrd.assembly.assembler import Assembler
from gpmotion.mrd.io.acquisition import Acquisition
from gpmotion.mrd.io.clock import Clock
from gpmotion.mrd.io.stream import CLOSE_MESSAGE, acquisition_message, header_message, read_messages
from tests.mrd.scans import HEADER, TR_S, dynamics, read, scan, write, write_stream

SEEDED = settings(
    derandomize=True, max_examples=40, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@pytest.fixture(scope="module")
def stream(folder):
    return write_stream(folder / "whole.mrd", scan(92, switch_at=62, first_spoke=1))


class Trickle(io.BytesIO):
    """Returns fewer bytes than asked for, as a socket does."""

    def read(self, size):
        return super().read(min(size, 97))


@SEEDED
@given(lost=st.sets(st.integers(0, 91), max_size=6), n_kept=st.integers(1, 92), traced=st.booleans())
def test_a_file_gives_what_a_stream_gave_before_it_was_cut(folder, stream, long, lost, n_kept, traced):
    xml, *readouts = read_messages(Trickle(stream.read_bytes()), "stream")
    readouts = [
        each if traced else each._replace(trajectory=each.trajectory[:, :0])
        for i, each in enumerate(readouts)
        if i not in lost
    ]
    assembler = Assembler("stream", xml, ScanOptions(), long.setup)
    live = [dynamic for each in readouts[:n_kept] if (dynamic := assembler.push(each))]
    (path := folder / "lossy.mrd").write_bytes(
        b"".join([header_message(xml), *map(acquisition_message, readouts), CLOSE_MESSAGE])
    )
    time_s, samples, fault = dynamics(path, long.setup)
    assert [each.time_s for each in live] == time_s[: len(live)].tolist()
    assert [each.samples.tobytes() for each in live] == [each.tobytes() for each in samples[: len(live)]]
    # Every dynamic is a triplet that was played, and none that arrived whole is missing.
    starts = [start for start in (0, 31, *range(62, 92, 3)) if not lost & {start, start + 1, start + 2}]
    played = np.array([each.data for each in scan(92, switch_at=62, first_spoke=1)])[
        np.add.outer(starts, range(3))
    ]
    np.testing.assert_allclose(samples, played, atol=1e-6)
    assert not fault.any()


@SEEDED
@given(
    tr_s=st.floats(3e-3, 0.02),
    tick_s=st.sampled_from([2.5e-3, 1e-3, 1e-6]),
    start=st.floats(0, 1e6),
    gaps=st.dictionaries(st.integers(50, 199), st.integers(1, 500), max_size=4),
    counts=st.booleans(),
)
@example(tr_s=0.003, tick_s=0.0025, start=0.057, gaps={106: 323, 168: 323, 195: 323, 196: 118}, counts=True)
@example(tr_s=0.0048, tick_s=0.00065, start=0.3, gaps={50: 500}, counts=True)  # no usual tick
@example(tr_s=0.005, tick_s=0.0025, start=0.0, gaps={135: 1, 164: 21, 172: 1}, counts=False)  # on the ticks
def test_the_clock_follows_gaps(tr_s, tick_s, start, gaps, counts):
    slots = np.cumsum([1 + gaps.get(i, 0) for i in range(200)]) - 1
    clock, empty = Clock(tr_s), np.empty((0, 0))
    for slot in slots.tolist():
        readout = Acquisition(
            0, slot * counts, int(start + slot * tr_s / tick_s), 0, 0, 0, 0, b"", empty, empty
        )
        # Without a counter, a gap is known to within one tick.
        slack_s = 1e-9 if counts or tick_s < tr_s / 2 else len(gaps) * tr_s * 1.01 + 1e-9
        assert clock.advance(readout) == pytest.approx(slot * tr_s, abs=slack_s)


@pytest.fixture(scope="module")
def hdf5(folder):
    return write(folder / "whole.h5", scan(92, switch_at=62, first_spoke=1)).read_bytes()


def _damage(content, seed, start=0):
    rng, content = np.random.default_rng(seed), bytearray(content)
    for place in rng.integers(start, len(content) - 8, 6):
        content[place : place + 4] = int(rng.choice([rng.integers(2**32), 2**31 - 1, 2**32 - 1, 1])).to_bytes(
            4, "little"
        )
    return content


@SEEDED
@given(seed=st.integers(0, 2**32))
def test_a_damaged_stream_gives_sound_numbers_or_a_refusal(folder, stream, base, seed):
    (path := folder / "damaged").write_bytes(
        _damage(stream.read_bytes(), seed, start=len(HEADER) * (seed % 2))
    )
    with suppress(InputError):
        found = read(path)
        assert np.isfinite(found.spokes.samples).all() and np.isfinite(found.spokes.k).all()
    with suppress(InputError):
        time_s, samples, _ = dynamics(path, base.setup)
        assert np.isfinite(samples).all() and np.all(np.diff(time_s) > TR_S)


@pytest.mark.parametrize("offset", [16, 5000], ids=["its start", "its rest"])
def test_zeros_in_a_heap_are_refused_and_not_stepped_through_forever(folder, hdf5, offset):
    """In a process of its own, since nothing could interrupt that loop."""
    starts = [each.start() for each in re.finditer(b"GCOL", hdf5)]
    start = max(starts, key=lambda at: int.from_bytes(hdf5[at + 8 : at + 16], "little")) + offset
    (path := folder / "zeros.h5").write_bytes(hdf5[:start] + bytes(2000) + hdf5[start + 2000 :])
    script = "import sys, gpmotion.mrd.io.source as s\nwith s.open_source(sys.argv[1]) as scan: list(scan)"
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, timeout=60)
    assert re.search("InputError: .* damaged .its heap is broken", done.stderr)


@pytest.mark.parametrize("marker", [b"GCOL", b"TREE", b"HEAP", b"SNOD"])
def test_damaged_hdf5_structures_are_refused(folder, hdf5, marker):
    assert marker in hdf5
    (path := folder / "damaged.h5").write_bytes(hdf5.replace(marker, b"XXXX"))
    with pytest.raises(InputError, match="damaged"):
        read(path)
