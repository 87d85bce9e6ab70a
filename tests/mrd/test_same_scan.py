"""However a scan was written, it is read as the same scan."""

import h5py
import numpy as np
import pytest
from ismrmrd.hdf5 import acquisition_dtype, acquisition_header_dtype
from scipy.spatial.transform import Rotation

from tests.mrd.scans import (
    FOV_MM,
    HEADER,
    NAVIGATORS,
    TR_S,
    assert_same,
    dynamics,
    flag,
    noise_readout,
    read,
    scan,
    signal,
    with_space,
    write,
)  # fmt: skip


def assert_same_dynamics(found, expected):
    np.testing.assert_allclose(found[0], expected.time_s, atol=1e-9)
    np.testing.assert_allclose(found[1], expected.samples, atol=1e-5)
    assert not found[2].any()


def test_samples_times_and_k_are_those_written(base):
    readouts = scan()
    np.testing.assert_allclose(base.dynamics.time_s, [TR_S, 32 * TR_S])
    np.testing.assert_allclose(base.dynamics.samples[1], [each.data for each in readouts[31:34]], atol=1e-6)
    np.testing.assert_allclose(base.spokes.k[-28:] * FOV_MM, [each.k for each in readouts[34:]], atol=1e-5)
    np.testing.assert_allclose(base.spokes.samples[-28:], [each.data for each in readouts[34:]], atol=1e-6)
    np.testing.assert_array_equal(base.setup.grid.centre_mm, [5, -10, 20])


def test_any_container(fresh, tmp_path, base):
    head = np.dtype(
        [(name, acquisition_header_dtype[name]) for name in acquisition_header_dtype.names], align=True
    )
    padded = np.dtype(
        [("head", head), ("traj", acquisition_dtype["traj"]), ("data", acquisition_dtype["data"])]
    )
    assert head.itemsize > 340
    assert_same(read(write(fresh(), scan(), dtype=padded)), base)
    assert_same(read(write(fresh(), scan(), compression="gzip", shuffle=True, chunks=(5,))), base)
    path = write(tmp_path / "ü $(x) 100%s.cfl", scan(), group="Messung 1/ü")
    with h5py.File(path, "a") as file:
        file["Messung 1/ü/waveforms"] = np.zeros(3, [("head", "u4"), ("data", "u4")])
    assert_same(read(path), base)


@pytest.mark.parametrize("flags", [flag(23), flag(23, 28), flag(24), flag(26)])
def test_navigators_with_any_flags(fresh, base, flags):
    path = write(
        fresh(), [each.but(flags=flags if each.is_navigator else flag(20, 21, 29)) for each in scan()]
    )
    assert_same(read(path), base)
    assert_same_dynamics(dynamics(path, base.setup), base.dynamics)


def test_correction_readouts_of_other_shapes_are_passed_over(fresh, base):
    body_coil, phase_line = noise_readout(4, flags=flag(29)), scan()[2]
    phase_line = phase_line.but(flags=flag(24), data=phase_line.data[:, 4:12], k=phase_line.k[4:12])
    readouts = [
        each.but(acquisition_time_stamp=0, scan_counter=0) for each in [body_coil, phase_line, *scan()]
    ]
    path = write(fresh(), readouts)
    assert_same(read(path), base, later_s=2 * TR_S)
    np.testing.assert_array_equal(dynamics(path, base.setup)[1], base.dynamics.samples)


@pytest.mark.parametrize("start", [1, 2])
@pytest.mark.parametrize("between", [0, 28])
@pytest.mark.parametrize("traced", [True, False])
def test_a_scan_that_starts_and_stops_in_mid_triplet(fresh, long, start, between, traced):
    readouts = [each if traced else each.but(k=None) for each in scan(4 * (between + 3) + 2, between=between)]
    time_s, samples, _ = dynamics(write(fresh(), readouts), long.setup)
    cut = dynamics(write(fresh(), readouts[start:]), long.setup)
    assert len(time_s) == 4
    np.testing.assert_allclose(cut[0], time_s[1:] - start * TR_S)
    np.testing.assert_array_equal(cut[1], samples[1:])


@pytest.mark.parametrize("blind", [{}, {"scan_counter": 0}, {"acquisition_time_stamp": 0}])
@pytest.mark.parametrize("lost", [[30], [31], [32], [31, 32, 33], list(range(30, 60))])
def test_dropped_readouts_cost_only_their_own_dynamics(fresh, base, blind, lost):
    readouts = [each.but(**blind) for each in scan(90, between=0)]
    time_s, samples, _ = dynamics(write(fresh(), readouts), base.setup)
    found = dynamics(write(fresh(), [each for i, each in enumerate(readouts) if i not in lost]), base.setup)
    whole = np.setdiff1d(np.arange(30), np.array(lost) // 3)
    np.testing.assert_allclose(found[0], time_s[whole])
    np.testing.assert_array_equal(found[1], samples[whole])


@pytest.mark.parametrize("at", [1, 2, 40])
def test_a_pause_shows_in_the_times(fresh, base, at):
    readouts = scan(93)
    later = [
        each.but(acquisition_time_stamp=each.head["acquisition_time_stamp"] + 1920) for each in readouts[at:]
    ]
    assert dynamics(write(fresh(), readouts[:at] + later), base.setup)[0][-1] == pytest.approx(
        63 * TR_S + 4.8
    )


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0)])
@pytest.mark.parametrize("between", [0, 28])
def test_navigators_in_another_order_than_in_training(fresh, base, order, between):
    path = write(fresh(), scan(124, between=between, navigators=NAVIGATORS[list(order)], noise=0))
    time_s, samples, _ = dynamics(path, base.setup)
    assert len(time_s) >= 124 // (between + 3) - 1
    truth = signal(base.setup.navigator_k * FOV_MM, np.full(3, time_s[-1]), 2)
    np.testing.assert_allclose(samples[-1], truth, atol=0.01)


def test_navigators_of_the_other_polarity(fresh, base):
    samples = dynamics(write(fresh(), scan(navigators=-NAVIGATORS)), base.setup)[1]
    np.testing.assert_allclose(samples[..., 1:], base.dynamics.samples[..., 1:], atol=0.01)
    assert not samples[..., 0].any()  # the outermost sample was acquired at the other end


@pytest.mark.parametrize("along_patient", [False, True])
def test_an_oblique_scan(fresh, along_patient):
    direction = Rotation.from_euler("xz", [110, 25], degrees=True).as_matrix()
    navigators = NAVIGATORS @ direction.T if along_patient else NAVIGATORS
    path = write(fresh(), scan(direction=direction, navigators=navigators, noise=0))
    found = read(path)
    patient_k = found.setup.navigator_k @ direction * FOV_MM
    cosines = np.sum((patient_k[:, -1] - patient_k[:, 0]) / 15 * NAVIGATORS, axis=1)
    assert cosines.min() > (0.9999 if along_patient else 0.8)
    np.testing.assert_allclose(found.dynamics.samples[0], signal(patient_k, np.full(3, TR_S), 2), atol=0.01)
    assert_same_dynamics(dynamics(path, found.setup), found.dynamics)


@pytest.mark.parametrize("with_trajectory", [True, False])
def test_reversed_readouts(fresh, short, short_readouts, with_trajectory):
    readouts = [
        each.but(flags=flag(22), data=each.data[:, ::-1], k=each.k[:: -1 if with_trajectory else 1])
        if i % 2
        else each
        for i, each in enumerate(short_readouts)
    ]
    path = write(fresh(), readouts)
    assert_same(read(path), short)
    assert_same_dynamics(dynamics(path, short.setup), short.dynamics)


@pytest.mark.parametrize(
    "steps",
    [np.arange(-16, 16) / 2, np.arange(-6, 16) / 2, 8 * np.sin(np.linspace(-1, 1, 32)) / np.sin(1)],
    ids=["oversampled", "asymmetric", "on the ramps"],
)
def test_navigators_hold_the_signal_at_their_k(fresh, steps):
    found = read(write(fresh(), scan(steps=steps, noise=0)))
    k = found.setup.navigator_k * FOV_MM
    np.testing.assert_allclose(np.diff(k, 2, axis=1), 0, atol=1e-6)
    np.testing.assert_allclose(
        found.dynamics.samples[0], signal(k, np.arange(3) * TR_S, 2), atol=0.15
    )  # 2% of the peak


@pytest.mark.parametrize("gain", [1e-9, 3e7j])
@pytest.mark.parametrize("traced", [True, False])
def test_another_gain_and_phase_than_in_training(fresh, long, long_readouts, gain, traced):
    path = write(
        fresh(),
        [each.but(data=gain * each.data, k=each.k if traced else None) for each in long_readouts[:124]],
    )
    _, samples, fault = dynamics(path, long.setup)
    np.testing.assert_allclose(samples / gain, long.dynamics.samples[:4], atol=1e-5)
    assert not fault.any()


def test_every_second_readout_negated(fresh, short, short_readouts):
    found = read(
        write(fresh(), [each.but(data=each.data * (-1) ** i) for i, each in enumerate(short_readouts)])
    )
    np.testing.assert_array_equal(found.spokes.samples, short.spokes.samples)


def test_the_approach_to_steady_state_is_left_out_of_training(fresh):
    readouts = scan(31 * 20, tr_s=0.05)
    xml = HEADER.replace("4.8", "50")
    assert read(write(fresh(), readouts, xml)).dynamics.time_s[0] == pytest.approx(0.05)
    found = read(
        write(
            fresh(),
            [each.but(data=each.data * (1 + 2 * np.exp(-i / 20))) for i, each in enumerate(readouts)],
            xml,
        )
    )
    for time_s in (found.dynamics.time_s, found.spokes.time_s):
        assert 2 * np.exp(-time_s[0]) < 0.005
        assert time_s[0] < 11


def test_a_scan_that_switches_to_navigators(fresh):
    path = write(fresh(), scan(124, switch_at=62))
    found = read(path)
    np.testing.assert_allclose(found.dynamics.time_s / TR_S, [1, 32, *range(63, 123, 3)])
    assert found.spokes.time_s.max() < 62 * TR_S
    assert_same_dynamics(dynamics(path, found.setup), found.dynamics)
    np.testing.assert_allclose(dynamics(path, found.setup, 32 * TR_S, 69 * TR_S)[0] / TR_S, [32, 63, 66])
    assert read(path, 0.1, 0.2).spokes.time_s[[0, -1]] / TR_S == pytest.approx([21, 41])


def test_the_configuration_supplies_what_a_philips_file_lacks(fresh, base):
    zero = dict.fromkeys(("position", "read_dir", "phase_dir", "slice_dir"), (0, 0, 0))
    path = write(fresh(), [each.but(acquisition_time_stamp=0, **zero) for each in scan()], "<ismrmrdHeader/>")
    options = {
        "fov_mm": 300,
        "matrix": 16,
        "tr_ms": 4.8,
        "orientation": "transverse",
        "centre_mm": (5, -10, 20),
    }
    assert_same(read(path, **options), base)
    assert_same_dynamics(dynamics(path, base.setup, **options), base.dynamics)


def test_a_configured_orientation_leaves_the_files_centre(fresh, base):
    path = write(fresh(), [each.but(read_dir=(0, 0, 0)) for each in scan()])
    assert_same(read(path, orientation="transverse"), base)
    assert_same_dynamics(dynamics(path, base.setup, orientation="transverse"), base.dynamics)


def test_a_configured_matrix_corrects_the_header_or_changes_the_resolution(fresh, base):
    normalised = [each.but(k=each.k / 16) for each in scan()]
    assert_same(read(write(fresh(), normalised, HEADER.replace(">16<", ">64<")), matrix=16), base)
    coarse = read(write(fresh(), normalised), matrix=12)
    assert coarse.setup.grid.shape == (12, 12, 12)
    np.testing.assert_allclose(coarse.spokes.k, base.spokes.k, atol=1e-7)


@pytest.mark.parametrize(
    ("matrix", "fov_mm", "factor"),
    [
        ((32, 16, 16), (600, 300, 300), 1),
        ((32, 16, 16), (600, 300, 300), 2),
        ((32, 16, 16), (600, 300, 300), [2, 1, 1]),
        ((32, 16, 16), (600, 300, 300), 1 / 16),
        ((32, 62, 1), (600, 300, 300), 1),
        ((32, 32, 32), (600, 600, 600), 2),
        ((32, 32, 32), (300, 300, 300), 1 / 16),
        ((16, 16, 16), (300, 300, 300), 2e3 * np.pi / FOV_MM),
    ],
)
def test_oversampling_as_the_encoded_space_tells_it(fresh, matrix, fov_mm, factor):
    readouts = scan(steps=np.arange(-16, 16) / 2)
    plain = read(write(fresh(), readouts))
    xml = with_space("encodedSpace", matrix, fov_mm)
    path = write(fresh(), [each.but(k=each.k * factor) for each in readouts], xml)
    assert_same(read(path), plain)
    assert_same_dynamics(dynamics(path, plain.setup), plain.dynamics)


@pytest.mark.parametrize("factor", [1, 1 / 16])
@pytest.mark.parametrize("matrix", [12, 20, 32])
def test_an_image_matrix_other_than_the_acquired_one(fresh, matrix, factor):
    readouts = scan(steps=np.arange(-16, 16) / 2)
    xml = with_space("reconSpace", (matrix,) * 3, (300,) * 3)
    path = write(fresh(), [each.but(k=each.k * factor) for each in readouts], xml)
    found = read(path)
    assert found.setup.grid.shape == (matrix,) * 3
    np.testing.assert_allclose(found.spokes.k[-1] * FOV_MM, readouts[-1].k, atol=1e-5)
    assert_same_dynamics(dynamics(path, found.setup), found.dynamics)


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize(
    "steps", [np.arange(-7.0, 8), np.arange(-6, 16) / 2], ids=["less oversampled", "asymmetric"]
)
def test_a_later_scan_that_holds_the_training_scans_samples_and_more(fresh, steps, polarity):
    trained = read(write(fresh(), scan(steps=steps, noise=0)))
    later = scan(steps=np.arange(-16, 16) / 2, noise=0, navigators=polarity * NAVIGATORS)
    assert_same_dynamics(dynamics(write(fresh(), later), trained.setup), trained.dynamics)


def test_a_phase_ramp_in_the_image_is_no_misplaced_echo(fresh, long_readouts):
    k = np.array([each.k for each in long_readouts]) - [1.5, 1, 1]
    data = signal(k, np.arange(len(k)) * TR_S, 2)
    readouts = [each.but(data=row) for each, row in zip(long_readouts, data, strict=True)]
    assert len(read(write(fresh(), readouts)).spokes.k) > 800


def test_another_tr_than_in_training_is_told(fresh, base, caplog):
    dynamics(write(fresh(), scan()), base.setup)
    assert not caplog.records
    dynamics(write(fresh(), scan(), HEADER.replace("4.8", "14.4")), base.setup)
    assert "TR is 14.4 ms where the training scan's is 4.8 ms" in caplog.text


def test_tr_from_siemens_stamps(fresh, long_readouts):
    xml = HEADER.replace("<TR>4.8</TR>", "<TR/>").replace(">Test<", ">SIEMENS<")
    assert read(write(fresh(), long_readouts, xml)).setup.tr_s == pytest.approx(TR_S)


def test_gradient_delays(fresh):
    delays = (0.4, -0.3, 0.8)
    found = read(write(fresh(), scan(delays=np.array(delays), noise=0)), gradient_delays_samples=delays)
    np.testing.assert_allclose(
        found.spokes.samples, signal(found.spokes.k * FOV_MM, found.spokes.time_s, 2), atol=1e-4
    )
    np.testing.assert_allclose(
        found.dynamics.samples[0], signal(found.setup.navigator_k * FOV_MM, np.arange(3) * TR_S, 2), atol=1e-4
    )


@pytest.mark.parametrize("group", ["dataset", "adjustment"])
def test_whitening(fresh, group):
    mixing = np.array([[2, 0], [1j, 0.5]])
    noise = [noise_readout(n_samples=256, seed=seed, sample_time_us=10) for seed in range(40)]
    noise = [each.but(data=mixing @ each.data) for each in noise]
    noise[3].data[0, 7], noise[4].data[1, 9], noise[5].data[:] = np.nan, 1e4, 0
    readouts, path = [each.but(sample_time_us=2.5) for each in scan()], fresh()
    if group != "dataset":
        write(path, noise, group=group)
    whitener = read(write(path, noise + readouts if group == "dataset" else readouts)).whitener
    covariance = 2 * mixing @ mixing.conj().T * 10 / 2.5  # a shorter dwell lets in more noise
    np.testing.assert_allclose(whitener @ covariance @ whitener.conj().T, np.eye(2), atol=0.05)


def test_whitening_survives_a_dead_coil(fresh):
    readouts = [each.but(data=each.data * [[1], [0]]) for each in [noise_readout(), *scan()]]
    assert np.abs(read(write(fresh(), readouts)).whitener).max() < 2
