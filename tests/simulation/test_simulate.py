"""Whole scans, read back with the ``ismrmrd`` library."""

import hashlib

import h5py
import ismrmrd
import numpy as np
import pytest
import SimpleITK as sitk

from gpmotion.artifacts.truth import load_truth
from gpmotion.core.errors import InputError
from gpmotion.simulation.scanner import readouts
from gpmotion.simulation.settings import Settings
from gpmotion.simulation.subject import make_subject
from gpmotion.stages.simulate import simulate
from tests.support import PUBLIC_DATA, needs_public_data, run

SMALL = {"matrix": 16, "coils": 2, "duration_s": 0.6}


def read(path):
    """Heads, trajectories and samples of the readouts that are not noise, and the noise samples."""
    with h5py.File(path) as file:
        rows = file["dataset/data"][:]
    n = rows["head"]["number_of_samples"][0]
    samples = np.stack(rows["data"]).view(np.complex64).reshape(len(rows), -1, n)
    signal = rows["head"]["flags"] & 1 << 18 == 0
    return (
        rows["head"][signal],
        np.stack(rows["traj"][signal]).reshape(-1, n, 3),
        samples[signal],
        samples[~signal],
    )


def test_the_command_writes_a_scan_that_the_ismrmrd_library_reads(tmp_path):
    options = (
        "--matrix 16,20,18 --voxel-mm 15 --coils 3 --duration 0.6 --switch-at 0.29 --centre-mm 10 -20 30"
    )
    run("simulate", "-o", tmp_path / "new", "--orientation", "coronal", *options.split())
    dataset = ismrmrd.Dataset(tmp_path / "new/scan.h5", mode="r")
    header = ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header())
    noise, feet_head = dataset.read_acquisition(0), dataset.read_acquisition(128)
    dataset.close()
    assert header.sequenceParameters.TR == [4.8]
    assert header.encoding[0].reconSpace.fieldOfView_mm.y == 300
    assert noise.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    assert feet_head.data.shape == (3, 40)
    assert (list(feet_head.position), list(feet_head.phase_dir)) == ([10, -20, 30], [0, 0, -1])
    np.testing.assert_allclose(feet_head.traj, np.outer(np.arange(-10, 10, 0.5), [0, 1, 0]), atol=1e-5)
    heads = read(tmp_path / "new/scan.h5")[0]
    assert np.flatnonzero(heads["flags"]).tolist() == [0, 1, 2, 31, 32, 33, *range(62, 125)]
    measurement = hashlib.sha256(header.measurementInformation.measurementID.encode()).hexdigest()
    assert load_truth(tmp_path / "new/truth.h5").timeline.measurement == measurement


@pytest.mark.parametrize(("orientation", "left_handed"), [("sagittal", False), ("oblique", True)])
def test_a_bulk_shift_moves_the_projections_in_its_patient_direction(tmp_path, orientation, left_handed):
    """Coils and slab stay put, so only the projections' fine detail follows the body."""
    shift_mm = np.array([9.0, -6.0, 12.0])
    result = simulate(
        tmp_path, matrix=(32, 28, 24), coils=4, snr=1e4, duration_s=0.2, mode="navigators", pattern="bulk",
        shift_mm=tuple(shift_mm), orientation=orientation, left_handed=left_handed, centre_mm=(40, 5, -70),
    )  # fmt: skip
    heads, k, samples, _ = read(result.scan)
    axes = np.array([heads[name][0] for name in ("read_dir", "phase_dir", "slice_dir")])
    assert np.linalg.det(axes) == pytest.approx(-1 if left_handed else 1)
    position_mm = np.arange(-150, 150, 0.5)
    for before in (18, 19, 20):  # the triplets on either side of the shift
        k_mm = k[before] / 300 @ axes
        along = k_mm[-1] / np.linalg.norm(k_mm[-1])
        waves = np.hanning(len(k_mm))[:, None] * np.exp(2j * np.pi * np.outer(k_mm @ along, position_mm))
        edges = np.diff(np.linalg.norm(samples[[before, before + 3]] @ waves, axis=1), 2)
        edges *= np.abs(position_mm[2:]) < (85 if abs(along[2]) > 0.9 else 150)
        match = np.correlate(edges[1], edges[0], "full")
        assert 0.5 * (match.argmax() + 1 - edges.shape[1]) == pytest.approx(shift_mm @ along, abs=2.5)


def test_snr_is_that_of_the_liver_in_a_cartesian_image(tmp_path):
    options = {"matrix": 32, "coils": 4, "duration_s": 0.2, "mode": "navigators", "snr": 15}
    noise = read(simulate(tmp_path, **options).scan)[3].swapaxes(0, 1).reshape(4, -1)
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(noise) / 2))
    subject = make_subject(Settings(**options))
    renderer = subject.renderer()
    image = renderer.image(readouts.State(0, 0))
    # The Cartesian samples, then their inverse transform along a line of liver just behind the lesion.
    k = (np.arange(32) - 16) / 300
    line_mm = subject.anatomy.lesion_mm + np.outer(np.linspace(-15, 15, 7), [0, 0, 1]) + [0, 20, 0]
    pairs = zip(line_mm.T, renderer.axes_mm, strict=True)
    kernels = [np.exp(2j * np.pi * (x[:, None, None] - fine[:, None]) * k).sum(-1) for x, fine in pairs]
    coils = [
        np.einsum("xyz,nx,ny,nz->n", image * renderer.sensitivity(c), *kernels, optimize=True)
        for c in range(4)
    ]
    snr = np.linalg.norm(whitener @ coils, axis=0) / np.sqrt(32**3)
    assert np.median(snr) == pytest.approx(15, rel=0.15)


def test_results_depend_on_neither_threads_nor_blocks(tmp_path, monkeypatch):
    options = SMALL | {"coils": 9, "heartbeat": True}
    first = read(simulate(tmp_path / "a", **options).scan)[2]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(readouts, "_BLOCK_VALUES", 70 * 8 * 32)
    monkeypatch.setattr(readouts, "_WRITE_VALUES", 20 * 9 * 32)
    assert np.array_equal(read(simulate(tmp_path / "b", **options).scan)[2], first)


def test_heartbeat_and_phase_drift_do_what_they_say(tmp_path):
    options = SMALL | {"mode": "navigators", "duration_s": 8, "snr": 1e6}
    plain, beating, drifting = (
        read(simulate(tmp_path, **options, **extra).scan)[2]
        for extra in ({}, {"heartbeat": True}, {"phase_drift_deg": 30})
    )
    change = np.abs(beating - plain)[::3].sum(axis=(1, 2))
    assert (
        0.95
        < np.fft.rfftfreq(len(change), 0.0144)[np.abs(np.fft.rfft(change - change.mean())).argmax()]
        < 1.3
    )
    drift_deg = np.degrees(np.angle(drifting[:, 0, 16] / plain[:, 0, 16]))
    assert drift_deg[-1] - drift_deg[0] == pytest.approx(4, abs=0.01)


def test_a_test_scan_knows_its_subjects_training_scan(tmp_path):
    def truth(**options):
        return load_truth(simulate(tmp_path, **SMALL | options).truth)

    training, test, other = truth(), truth(mode="navigators", pattern="drift", snr=5), truth(seed=1)
    assert test.training.measurement == training.timeline.measurement != test.timeline.measurement
    assert np.array_equal(test.training.waveforms[:100], training.timeline.waveforms[:100])
    assert np.array_equal(test.image, training.image)
    assert other.timeline.measurement != training.timeline.measurement
    assert np.linalg.norm(other.lesion_mm - training.lesion_mm) > 2


def test_a_volume_gives_the_same_subject_however_it_is_stored(tmp_path):
    z, y, x = np.ogrid[-180:181:6, -120:121:6, -162:163:6]
    body = np.hypot(x / 150, y / 105) + 0 * z < 1
    ct = np.where(body, 60, -1000)
    ct[body & (np.hypot(x / 125, y / 80) < 1) & (z > 90)] = -820
    ct[np.sqrt((x - 70) ** 2 + (y + 20) ** 2 + (z + 20) ** 2) < 30] = -100  # fat, on the left
    image = sitk.GetImageFromArray(ct.astype(np.int16))
    image.SetSpacing((6, 6, 6))
    truths = []
    for order in ("LPS", "AIR"):
        sitk.WriteImage(sitk.DICOMOrient(image, order), tmp_path / "ct.mha")
        truths.append(
            load_truth(simulate(tmp_path, **SMALL, mode="navigators", anatomy=tmp_path / "ct.mha").truth)
        )
    np.testing.assert_allclose(truths[0].image, truths[1].image, atol=1e-3)
    fat_mm = truths[0].grid.positions_mm()[truths[0].image > 1.15].mean(axis=0)
    np.testing.assert_allclose(fat_mm, [70, -20, -20 - 90 + 55], atol=9)  # the diaphragm is put at 55 mm


@needs_public_data
def test_the_patient_ct_breathes(tmp_path):
    ct = PUBLIC_DATA / "anatomy/example_ct.nii.gz"
    truth = load_truth(simulate(tmp_path, **SMALL, mode="navigators", anatomy=ct).truth)
    assert 0.3 < truth.moving.sum() / truth.solid.sum() < 0.7
    assert truth.moving[*np.round(truth.grid.to_index(truth.lesion_mm)).astype(int)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pattern": "calm"}, "--pattern.*'normal'"),
        ({"matrix": "32,32"}, "--matrix: give one number or three"),
        ({"matrix": 4096}, "--matrix.*256"),
        ({"snr": float("nan")}, "--snr"),
        ({"duration_s": -1}, "--duration"),
        ({"shift_mm": (1, 2, 3)}, "needs --pattern bulk"),
        ({"switch_at_s": 50, "duration_s": 40}, "before the end"),
        ({"voxel_mm": 30}, "field of view"),
        ({"anatomy": __file__}, "cannot read it as an image"),
        ({"trace": "absent.csv"}, "absent.csv"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path, **options)
    assert not list(tmp_path.iterdir())
