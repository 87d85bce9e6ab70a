from itertools import permutations

import h5py
import ismrmrd
import numpy as np
import pytest
from scipy.io import savemat

from gpmotion.core.errors import InputError
from gpmotion.files.cfl import write_cfl
from gpmotion.stages.convert import convert
from tests.mrd.scans import assert_same, read, scan, write
from tests.support import run

GEOMETRY = {"fov_mm": 300, "orientation": "transverse", "centre_mm": (5, -10, 20)}
SAMPLES, K = (np.array([getattr(each, name) for each in scan()]) for name in ("data", "k"))
COVARIANCE = np.array([[4, 1j], [-1j, 2]])


def test_cfl_through_the_command_line(tmp_path, base):
    write_cfl(tmp_path / "ksp", SAMPLES.transpose(2, 0, 1)[None])
    write_cfl(tmp_path / "traj", K.T)
    options = [
        "--fov-mm",
        "300",
        "--tr-ms",
        "4.8",
        "--orientation",
        "1,0,0,0,1,0,0,0,1",
        "--centre-mm=5,-10,20",
    ]
    done = run("convert", "ksp.cfl", "--trajectory", "traj", "-o", "s.h5", *options, cwd=tmp_path)
    assert "16×16×16" in done.stdout
    assert_same(read(tmp_path / "s.h5"), base)
    with ismrmrd.Dataset(tmp_path / "s.h5", mode="r") as dataset:
        assert ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header()).sequenceParameters.TR == [4.8]
        np.testing.assert_allclose(dataset.read_acquisition(61).data, SAMPLES[61], atol=1e-6)


def test_cfl_with_readouts_along_time_too(tmp_path, base):
    frames = SAMPLES.reshape(2, 31, 2, 16).transpose(3, 1, 2, 0)
    write_cfl(tmp_path / "ksp", frames.reshape(1, 16, 31, 2, *[1] * 6, 2))
    write_cfl(tmp_path / "traj", K.reshape(2, 31, 16, 3).T.reshape(3, 16, 31, *[1] * 7, 2))
    convert(tmp_path / "ksp", tmp_path / "s.h5", trajectory=tmp_path / "traj", tr_ms=4.8, **GEOMETRY)
    assert_same(read(tmp_path / "s.h5"), base)


@pytest.mark.parametrize(("n_readouts", "n_coils"), [(62, 2), (16, 16)])
def test_npy_with_axes_in_any_order(tmp_path, n_readouts, n_coils):
    readouts = scan(n_readouts, n_coils=n_coils)
    samples, k = (np.array([getattr(each, name) for each in readouts]) for name in ("data", "k"))
    expected = read(write(tmp_path / "plain.h5", readouts))
    data, trajectory, output = (tmp_path / name for name in ("d.npy", "k.npy", "s.h5"))
    orders = list(permutations(range(3)))
    for axes, k_axes in zip(orders, orders[-2:] + orders[:-2], strict=True):
        np.save(data, samples.transpose(axes))
        np.save(trajectory, k.transpose(k_axes) / 16)
        convert(data, output, trajectory=trajectory, matrix=16, tr_ms=4.8, **GEOMETRY)
        assert_same(read(output), expected)


def test_samples_first_in_both_arrays(tmp_path, base):
    np.save(data := tmp_path / "d.npy", SAMPLES.transpose(2, 0, 1))
    np.save(trajectory := tmp_path / "k.npy", K.transpose(1, 0, 2))
    convert(data, tmp_path / "s.h5", trajectory=trajectory, matrix=16, tr_ms=4.8, **GEOMETRY)
    assert_same(found := read(tmp_path / "s.h5"), base)
    assert found.setup.patient_position is None


@pytest.mark.parametrize("factor", [1 / 16, 1e3 / 300], ids=["per voxel", "1/m"])
def test_a_cfl_trajectory_in_another_unit_than_barts(tmp_path, factor):
    write_cfl(tmp_path / "ksp", SAMPLES.transpose(2, 0, 1)[None])
    write_cfl(tmp_path / "traj", K.T * factor)
    with pytest.raises(InputError, match=r"distances may be wrong.*--trajectory-unit"):
        convert(tmp_path / "ksp", tmp_path / "s.h5", trajectory=tmp_path / "traj", tr_ms=4.8, **GEOMETRY)


def test_samples_alone_and_noise(tmp_path, short, short_readouts):
    np.save(tmp_path / "d.npy", [each.data for each in short_readouts])
    np.save(tmp_path / "n.npy", np.random.default_rng(0).normal(size=(3000, 4)).view(complex) * [1, 10])
    convert(tmp_path / "d.npy", tmp_path / "s.h5", noise=tmp_path / "n.npy", matrix=16, tr_ms=4.8, **GEOMETRY)
    found = read(tmp_path / "s.h5", trajectory="golden-means", spokes_per_triplet=28)
    np.testing.assert_allclose(found.spokes.k, short.spokes.k, atol=1e-7)
    np.testing.assert_allclose(np.abs(found.whitener.diagonal()), np.array([1, 0.1]) / 2**0.5, rtol=0.05)


def save_v73(path, variables):
    def store(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
            else:
                value = np.ascontiguousarray(np.atleast_2d(value).T)
                group[name] = (
                    value.view([("real", "f8"), ("imag", "f8")]) if value.dtype.kind == "c" else value
                )

    with h5py.File(path, "w", userblock_size=512) as file:
        store(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_matlab(tmp_path, base, save):
    structure = {
        "RawKspaceData": SAMPLES.transpose(2, 0, 1)[:, :, None],
        "Coordinates": 2 * K.T,
        "Coils": {"Noise_covariance": COVARIANCE},
        "Sequence": {"Repetition_time": 4.8e-3},
    }
    save(path := tmp_path / "d.mat", {"DataStruct": structure})
    convert(path, tmp_path / "s.h5", **GEOMETRY)
    found = read(tmp_path / "s.h5")
    np.testing.assert_allclose(found.whitener @ COVARIANCE @ found.whitener.conj().T, np.eye(2), atol=1e-4)
    np.testing.assert_allclose(found.spokes.samples, found.whitener @ base.spokes.samples, atol=1e-5)
    np.testing.assert_allclose(found.spokes.k, base.spokes.k, atol=1e-7)
    np.testing.assert_allclose(found.spokes.time_s, base.spokes.time_s)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cannot be read as a MATLAB file"):
        convert(path, tmp_path / "s.h5", **GEOMETRY)
    save(path, {"image": np.ones((2, 2))})
    with pytest.raises(InputError, match="it holds image"):
        convert(path, tmp_path / "s.h5", **GEOMETRY)


@pytest.mark.parametrize(
    ("samples", "k", "changes", "message"),
    [
        (SAMPLES[:60], K, {}, "does not fit the trajectory"),
        (SAMPLES.transpose(0, 2, 1), K, {"trajectory": None}, "echo runs along the axis of length 16"),
        (np.stack([SAMPLES.transpose(2, 0, 1)[None, ..., None]] * 2, -1), K, {}, "2 echoes"),
        (SAMPLES.real, K, {}, "not complex"),
        (SAMPLES, K[..., :2], {}, "3D trajectory"),
        (SAMPLES, K * np.nan, {}, "NaN"),
        (SAMPLES, K / 3, {}, "ambiguous.*--trajectory-unit"),
        (SAMPLES, K, {"tr_ms": None}, "--tr-ms"),
        (SAMPLES, K, {"matrix": None}, "--matrix"),
        (SAMPLES, K, {"matrix": 1000}, "512"),
        (SAMPLES.repeat(65, axis=1), K, {}, "130 coils"),
    ],
)
def test_refusals_write_nothing(tmp_path, samples, k, changes, message):
    np.save(tmp_path / "d.npy", samples)
    np.save(tmp_path / "k.npy", k)
    options = GEOMETRY | {"trajectory": tmp_path / "k.npy", "matrix": 16, "tr_ms": 4.8} | changes
    with pytest.raises(InputError, match=message):
        convert(tmp_path / "d.npy", tmp_path / "s.h5", **options)
    assert len(list(tmp_path.iterdir())) == 2


def test_an_input_is_never_replaced(tmp_path):
    write_cfl(tmp_path / "ksp", SAMPLES.transpose(2, 0, 1)[None])
    with pytest.raises(InputError, match="also an input"):
        convert(tmp_path / "ksp", tmp_path / "ksp.hdr", matrix=16, tr_ms=4.8, **GEOMETRY)
