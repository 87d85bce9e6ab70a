"""Scans that cannot be used are refused with their file, the cause and a remedy."""

import struct

import h5py
import numpy as np
import pytest

from gpmotion.core.errors import InputError
from tests.mrd.scans import HEADER, dynamics, flag, noise_readout, read, scan, write, write_stream
from tests.support import run


def refused(function, path, *arguments, match, **options):
    with pytest.raises(InputError, match=match) as caught:
        function(path, *arguments, **options)
    assert caught.value.source == str(path)
    assert caught.value.remedy


@pytest.mark.parametrize(
    ("readouts", "xml", "match"),
    [
        (
            lambda: [each.but(k=None) for each in scan()],
            HEADER.replace(">radial<", ">cartesian<"),
            "Cartesian",
        ),
        (
            lambda: [
                each.but(k=scan(3)[2].k + np.array([0, i % 8, i // 8])) for i, each in enumerate(scan())
            ],
            HEADER,
            "Cartesian",
        ),
        (
            lambda: [each.but(k=each.k * [1, 1, 0] + [0, 0, i % 8]) for i, each in enumerate(scan())],
            HEADER,
            "stack",
        ),
        (lambda: scan(between=0), HEADER, "no imaging spokes"),
        (lambda: [noise_readout()], HEADER, "no readouts"),
        (list, HEADER, "no readouts"),
        (scan, HEADER.replace(">16<", ">513<"), "limit of 512"),
        (lambda: scan(3, n_coils=129), HEADER, "129 coils, and the limit is 128"),
        (scan, HEADER[:300], "XML header is damaged"),
        (scan, HEADER.replace("<TR>4.8</TR>", ""), r"scan\.tr_ms"),
        (scan, HEADER.replace(">300<", ">0<"), r"scan\.fov_mm"),
        (
            lambda: [
                each.but(read_dir=(0, 0, 0), phase_dir=(0, 0, 0), slice_dir=(0, 0, 0)) for each in scan()
            ],
            HEADER,
            r"scan\.orientation",
        ),
        (lambda: [each.but(read_dir=(0, 1, 0)) for each in scan()], HEADER, "not orthogonal"),
        (
            lambda: scan()[:40] + [each.but(position=(0, 0, 0)) for each in scan()[40:]],
            HEADER,
            "centre.*within a scan",
        ),
        (lambda: [each.but(flags=flag(53)) for each in scan()], HEADER, "codec"),
    ],
)
def test_for_training(fresh, readouts, xml, match):
    refused(read, write(fresh(), readouts(), xml), match=match)


@pytest.mark.parametrize(
    ("readouts", "xml", "match"),
    [
        (lambda: scan(n_coils=3), HEADER, "3 coils where the training scan has 2"),
        (lambda: [each.but(flags=flag(23, 28)) for each in scan(9, between=0, n_coils=3)], HEADER, "3 coils"),
        (lambda: scan(steps=np.arange(-16, 16)), HEADER, "32 samples where the training scan's have 16"),
        (lambda: scan(steps=np.arange(-12, 12) / 1.5), HEADER, "24 samples"),
        (lambda: scan(steps=np.arange(-6, 16) / 2), HEADER, "22 samples"),
        (lambda: [each.but(k=None) for each in scan(steps=np.arange(-16, 16) / 2)], HEADER, "32 samples"),
        (lambda: scan(steps=np.arange(-8, 8) / 2), HEADER, "other points of k-space"),
        (lambda: scan(steps=np.arange(-8, 8) * 0.9), HEADER, "other points of k-space"),
        (scan, HEADER.replace(">300<", ">320<"), "field of view is 320×320×320 mm"),
        (lambda: [each.but(position=(5, -10, 21)) for each in scan()], HEADER, r"centre is \(5, -10, 21\)"),
        (lambda: scan(direction=np.diag([-1, 1, 1])), HEADER, r"orientation is read \(-1, 0, 0\)"),
        (lambda: [each.but(k=each.k[:, :2]) for each in scan()], HEADER, "2D"),
        (lambda: [each for each in scan() if not each.is_navigator], HEADER, "no navigators"),
        (lambda: [each.but(k=None) for each in scan(310) if not each.is_navigator], HEADER, "no navigators"),
    ],
)
def test_for_inference(fresh, long, readouts, xml, match):
    refused(dynamics, write(fresh(), readouts(), xml), long.setup, match=match)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda i, data: np.roll(data, 2, axis=1), "meet at kept sample 10, and it puts k = 0 at sample 8"),
        (lambda i, data: np.roll(data, -1, axis=1), "meet at kept sample 7"),
        (lambda i, data: data * np.exp(1j * np.radians(117) * i * (i + 1) / 2), "phase at k = 0 jumps"),
    ],
)
def test_spokes_that_do_not_meet_at_the_centre(fresh, long_readouts, change, match):
    readouts = [each.but(data=change(i, each.data)) for i, each in enumerate(long_readouts)]
    refused(read, write(fresh(), readouts), match=match)


def test_empty_ranges(fresh, base):
    path = write(fresh(), scan())
    for function, arguments in ((read, ()), (dynamics, (base.setup,))):
        refused(function, path, *arguments, 5, None, match="from 5 s; the scan ends at 0.3 s")
        refused(function, path, *arguments, 0.2, 0.1, match="is empty")
        refused(function, path, *arguments, float("nan"), None, match="is empty")


@pytest.mark.parametrize("writer", [write, write_stream])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_truncated_files(fresh, base, writer, share):
    path = writer(fresh(), scan())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    refused(read, path, match="truncated")
    refused(dynamics, path, base.setup, match="truncated")


def test_sizes_in_a_stream_are_checked_before_reading(fresh):
    (path := fresh()).write_bytes(struct.pack("<HI", 3, 2**32 - 1) + b"<")
    refused(read, path, match="claims 4294967295 bytes")
    content = bytearray(write_stream(path, scan(1)).read_bytes())
    start = 6 + len(HEADER.encode()) + 2
    content[start + 34 : start + 40] = b"\xff" * 6
    path.write_bytes(content)
    refused(read, path, match="65535 coils")


def test_a_table_whose_rows_were_never_written(fresh):
    with h5py.File(path := write(fresh(), scan(), chunks=(8,)), "a") as file:
        file["dataset/data"].resize((10**10,))
    refused(read, path, match="damaged|fit in memory")


def test_other_files(fresh, tmp_path):
    refused(read, fresh(), match="No such file")
    refused(read, tmp_path, match="directory")
    (path := fresh()).touch()
    refused(read, path, match="empty")
    path.write_text("name,x_mm,y_mm,z_mm")
    refused(read, path, match="neither an HDF5 file nor an MRD stream")
    with h5py.File(path, "w") as file:
        file.attrs.update(kind="model", format_version=1)
    refused(read, path, match="gpmotion model file where a raw scan is needed")


def test_the_command_line_exits_with_2(fresh):
    path = write(fresh(), scan())
    path.write_bytes(path.read_bytes()[:9000])
    assert f"{path}: the HDF5 file is truncated" in run("inspect", path, status=2).stderr
