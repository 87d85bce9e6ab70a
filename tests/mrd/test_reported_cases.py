"""Inputs that broke other ISMRMRD readers, each with its relatives."""

import hashlib
import os
import subprocess
import sys

import h5py
import ismrmrd
import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.mrd.io.writer import Readouts, write_scan
from gpmotion.stages.inspect import inspect
from tests.mrd.scans import (
    FOV_MM,
    HEADER,
    TR_S,
    assert_same,
    dynamics,
    flag,
    noise_readout,
    read,
    scan,
    write,
    write_stream,
)  # fmt: skip


def test_a_stream_reads_like_hdf5_whatever_else_it_carries(fresh, base):
    extras = [
        ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32)),
        ismrmrd.Image.from_array(np.ones((3, 4), np.complex64)),
        np.ones((2, 3), np.float32),
        "some text",
    ]
    assert_same(read(write_stream(fresh(".mrd"), scan())), base)
    assert read(write_stream(fresh(".h5"), scan(), extras=extras)).identity == base.identity


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<patientPosition>HFS</patientPosition>", ""),
        ("<trajectory>radial</trajectory>", ""),
        ("<encodingLimits/>", "<unheardOf>1</unheardOf>"),
        ("</ismrmrdHeader>", "<userParameters><userParameters/></userParameters></ismrmrdHeader>"),
        ("</ismrmrdHeader>", "<userParameters/><userParameters/></ismrmrdHeader>"),
        (' xmlns="http://www.ismrm.org/ISMRMRD"', ""),
        ("<?xml", "\n  <?xml"),
        (">16<", "> 16.0 <"),
        (">radial<", ">cartesian<"),
        ("<TR>4.8</TR>", "<TR>4,8</TR><TR>100</TR>"),
        ("<TR>4.8</TR>", "<TR>0.0048</TR>"),
        (">300<", ">0.3<"),
        ("Müller", "Smith & Jones\x01"),
    ],
)
def test_headers_that_the_strict_parser_refuses(fresh, base, old, new):
    assert old in HEADER
    assert_same(read(write(fresh(), scan(), HEADER.replace(old, new))), base)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("writer", [write, write_stream])
@pytest.mark.parametrize("ending", ["", "\0"])
def test_header_encodings_and_a_final_nul(fresh, base, encoding, writer, ending):
    assert_same(read(writer(fresh(), scan(), (HEADER + ending).encode(encoding))), base)


def test_a_file_that_is_write_protected_or_held_open_elsewhere(fresh, base):
    path = write(fresh(), scan())
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as holder:
        holder.stdout.readline()
        assert_same(read(path), base)
    with h5py.File(path, "r"):
        assert_same(read(path), base)
    path.chmod(0o444)
    before = hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns
    assert_same(read(path), base)
    assert (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns) == before


def test_a_file_system_without_locks(fresh, base, monkeypatch):
    path, real = write(fresh(), scan()), h5py.File

    def without_locks(*arguments, locking=True, **options):
        if locking:
            raise OSError(37, "unable to lock file")
        return real(*arguments, locking=False, **options)

    monkeypatch.setattr(h5py, "File", without_locks)
    assert_same(read(path), base)


@pytest.fixture(scope="module")
def big(tmp_path_factory):
    """10,000 navigators of 8 coils and 200 samples: 150 MB."""
    triplet = scan(3, n_coils=8, steps=np.arange(-100, 100) / 2)
    samples, k = (np.tile([getattr(each, name) for each in triplet], (333, 1, 1)) for name in ("data", "k"))
    grid = Grid((100, 100, 100), np.full(3, 3.0), np.zeros(3), np.eye(3))
    path = tmp_path_factory.mktemp("big") / "scan.h5"
    write_scan(path, grid, TR_S, [Readouts(samples, k)] * 10)
    yield path
    path.unlink()


def test_readouts_are_fetched_in_blocks(big, monkeypatch):
    from gpmotion.mrd.io.source import open_source

    fetches, real = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *both: fetches.append(1) or real(*both))
    with open_source(big) as source:
        assert sum(1 for _ in source) == 9990
    assert len(fetches) < 40


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="needs Linux")  # noqa: PTH110
def test_memory_stays_flat_over_passes(big):
    script = """
import re, sys
from gpmotion.mrd.io.source import open_source
for passes in range(4):
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    with open_source(sys.argv[1]) as source:
        for acquisition in source:
            pass
"""
    peaks_kb = subprocess.run(
        [sys.executable, "-c", script, big], capture_output=True, check=True
    ).stdout.split()
    assert int(peaks_kb[-1]) - int(peaks_kb[0]) < 60_000  # of three times 150 MB


def test_noise_and_dummy_readouts_come_first(fresh, base):
    played = scan(65)
    heads = [each.head for each in played]
    dummies = [each.but(flags=flag(27), data=each.data[:, :8], k=each.k[:8]) for each in played[:3]]
    readouts = [each.but(**head) for each, head in zip(scan(), heads[3:], strict=True)]
    found = read(write(fresh(), [noise_readout(seed=0), noise_readout(seed=1), *dummies, *readouts]))
    np.testing.assert_allclose(found.dynamics.time_s, base.dynamics.time_s + 3 * TR_S)
    np.testing.assert_array_equal(found.dynamics.samples, base.dynamics.samples)
    np.testing.assert_allclose(found.spokes.samples, found.whitener @ base.spokes.samples, atol=1e-5)
    counts = inspect(fresh().with_name("scan0.h5"))["readouts"]
    assert (counts["noise"], counts["dummy"], counts["navigator"], counts["imaging"]) == (2, 3, 6, 56)


def test_an_adjustment_group_is_passed_over_and_equal_groups_are_listed(fresh, base):
    path = fresh()
    write(path, [noise_readout(2 + 2 * (i % 2), flags=0) for i in range(80)], group="dataset_1")
    assert_same(read(write(path, scan(), group="dataset_2")), base)
    write(path, scan(93), group="again/deeper")
    with pytest.raises(InputError, match=r"again/deeper \(93 readouts\).*dataset_2.*scan\.group"):
        read(path)
    assert_same(read(path, group="dataset_2"), base)
    with pytest.raises(InputError, match="no group 'dataset_3'"):
        read(path, group="dataset_3")


@pytest.mark.parametrize("factor", [1 / 16, 1, 2 * np.pi / 16, 1e3 / FOV_MM])
def test_trajectory_units(fresh, base, factor):
    path = write(fresh(), [each.but(k=each.k * factor) for each in scan()])
    assert_same(read(path), base)
    np.testing.assert_array_equal(dynamics(path, base.setup)[1], base.dynamics.samples)


def test_a_unit_that_is_ambiguous_or_wrong_is_refused(fresh, base):
    path = write(fresh(), [each.but(k=each.k / FOV_MM) for each in scan()])
    with pytest.raises(InputError, match=r"unit is ambiguous.*scan\.trajectory_unit"):
        read(path)
    with pytest.raises(InputError, match="unit does not fit"):
        read(path, trajectory_unit="1/m")
    assert_same(read(path, trajectory_unit="1/mm"), base)
    with pytest.raises(
        InputError, match=r"ambiguous.*cycles/fov.*1/m"
    ):  # in about a metre the two nearly agree
        read(write(fresh(), scan(), HEADER.replace(">300<", ">950<")))


@pytest.mark.parametrize("third", [lambda k: np.hypot(k[:, 0], k[:, 1]), lambda k: 0 * k[:, 0], None])
@pytest.mark.parametrize("start", [-8, 0])
def test_two_dimensional_trajectories(fresh, third, start):
    readouts = []
    for index, each in enumerate(scan()):
        k = np.outer(np.linspace(start, 7, 16), [np.cos(1.94 * index), np.sin(1.94 * index)])
        readouts.append(each.but(k=k if third is None else np.c_[k, third(k)]))
    with pytest.raises(InputError, match="2D data"):
        read(write(fresh(), readouts))


def test_a_fourth_column_of_weights_is_ignored(fresh, base):
    assert_same(read(write(fresh(), [each.but(k=np.c_[each.k, np.ones(16)]) for each in scan()])), base)


def _point_scan(position_mm, direction, sign=-1):
    readouts = scan(31 * 4, direction=direction)
    offset_mm = np.subtract(position_mm, readouts[0].head["position"]) @ np.transpose(direction)
    noise = np.random.default_rng(0).normal(0, 1e-3, (len(readouts), 2, 16))
    return [
        each.but(data=np.exp(sign * 2j * np.pi * each.k @ offset_mm / FOV_MM) * [[1], [0.5j]] + own)
        for each, own in zip(readouts, noise, strict=True)
    ]


def _brightest_mm(found):
    grid = found.setup.grid
    positions_mm = grid.positions_mm().reshape(-1, 3)
    k, samples = found.spokes.k[:30].reshape(-1, 3), found.spokes.samples[:30, 0].ravel()
    image = np.exp(2j * np.pi * (positions_mm - grid.centre_mm) @ grid.direction @ k.T) @ samples
    return positions_mm[np.abs(image).argmax()]


POINT_MM = np.array([5.0, -10, 20]) + 18.75 * np.array([3, -2, 1])


@pytest.mark.parametrize("direction", [np.diag([-1, 1, 1]), [[0, 1, 0], [0, 0, -1], [-1, 0, 0]]])
def test_a_point_lands_in_its_place_whatever_the_directions(fresh, direction):
    readouts = _point_scan(POINT_MM, direction)
    found = read(write(fresh(), readouts))
    np.testing.assert_allclose(_brightest_mm(found), POINT_MM)
    np.testing.assert_allclose(found.spokes.samples[0], readouts[4].data, atol=1e-6)
    # Each navigator runs toward the head, the back or the left.
    along = found.setup.navigator_k @ found.setup.grid.direction.T
    np.testing.assert_allclose((along[:, -1] - along[:, 0]) * FOV_MM / 15, np.eye(3)[::-1], atol=1e-6)


def test_the_other_sign_is_reported_and_can_be_set(fresh, tmp_path):
    path = write(fresh(), _point_scan(POINT_MM, np.eye(3), sign=1), HEADER.replace(">Test<", ">SIEMENS<"))
    np.testing.assert_allclose(_brightest_mm(read(path)), 2 * np.array([5, -10, 20]) - POINT_MM)
    np.testing.assert_allclose(_brightest_mm(read(path, conjugate=True)), POINT_MM)
    facts = inspect(path)
    assert facts["sign"] == "exp(-2πi k·x)"
    assert any("scan.conjugate" in line for line in facts["assumptions"])
    (tmp_path / "c.toml").write_text("[scan]\nconjugate = true")
    assert "conjugated" in inspect(path, config=tmp_path / "c.toml")["sign"]


@pytest.mark.parametrize(
    "stamp",
    [
        lambda i: int(34_559_950 + i * 1.92) % 34_560_000,
        lambda i: round(86_399_900 + i * 4.8) % 86_400_000,
        lambda i: (2**32 - 100_000 + i * 4800) % 2**32,
        lambda i: 0,
        lambda i: 1_700_000_000 + (i > 0) + (i > 40),
    ],
    ids=["siemens at midnight", "milliseconds at midnight", "microseconds", "zero", "time of conversion"],
)
def test_clocks(fresh, base, stamp):
    readouts = [each.but(acquisition_time_stamp=stamp(i), scan_counter=0) for i, each in enumerate(scan())]
    found = read(write(fresh(), readouts))
    assert_same(found, base)
    np.testing.assert_allclose(found.spokes.time_s[:27], np.arange(4, 31) * 4.8e-3)


def test_discarded_samples(fresh, base):
    junk = []
    for each in scan():
        data = each.data.copy()
        data[:, :2], data[:, -3:] = 1e30, np.nan
        junk.append(each.but(data=data, discard_pre=2, discard_post=3))
    found = read(write(fresh(), junk))
    assert (found.spokes.samples.shape[2], found.spokes.k.shape[1]) == (11, 11)
    np.testing.assert_array_equal(found.spokes.samples, base.spokes.samples[..., 2:-3])
    np.testing.assert_array_equal(found.spokes.k, base.spokes.k[:, 2:-3])


def test_a_fastmri_file(fresh):
    with h5py.File(path := fresh(), "w") as file:
        file["kspace"], file["ismrmrd_header"] = np.zeros((2, 4, 4), np.complex64), HEADER
    for function in (read, inspect):
        with pytest.raises(InputError, match=r"not ISMRMRD.*'ismrmrd_header', 'kspace'") as caught:
            function(path)
        assert "\n" not in str(caught.value)
