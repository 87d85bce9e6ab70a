"""The room's effects, holds and timing: readouts against direct sums, and sizes against the docs."""

import dataclasses

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.core.progress import silent
from gpmotion.simulation.motion.breathing import make_breathing
from gpmotion.simulation.scanner.coils import make_coils
from gpmotion.simulation.scanner.frequency import Frequency
from gpmotion.simulation.scanner.readouts import Scanner
from gpmotion.simulation.scanner.receiver import Receiver
from gpmotion.simulation.scanner.renderer import State
from gpmotion.simulation.scanner.sequence import plan_sequence
from gpmotion.simulation.settings import Settings
from gpmotion.simulation.subject import make_subject
from gpmotion.simulation.truth import make_timelines, subject_identity
from gpmotion.stages.simulate import simulate
from tests.simulation.test_physics import direct_dft
from tests.simulation.test_simulate import read
from tests.support import run

TINY = {"matrix": (20, 16, 18), "coils": 2, "duration_s": 0.2, "orientation": "oblique", "snr": 1e9}


@pytest.fixture(scope="module")
def subject():
    return make_subject(Settings(**TINY))


def at_rest(settings, subject, folder):
    """The scanner, and its readouts of a subject who holds still."""
    still = dataclasses.replace(make_breathing(settings, None), normal=lambda t: np.zeros((len(t), 2)))
    scanner = Scanner(settings, subject, still)
    _, block = scanner.acquire(folder, silent)
    return scanner, block


def received(subject, signal, **options):
    """The noise readouts, and 10 s of a constant signal under unit noise."""
    receiver = Receiver(Settings(coils=2, **options), subject.coils, 1.0)
    noise, samples = receiver.noise(40), np.full((2083, 2, 40), signal, np.complex64)
    for part in np.array_split(np.arange(len(samples)), 3):
        receiver.receive(part, samples[part[0] : part[-1] + 1])
    return noise, samples


def timelines(**options):
    settings = Settings(**options)
    return make_timelines(settings, "torso", make_breathing(settings, None), None)


@pytest.mark.parametrize(
    ("effect", "start_s", "share", "hz", "tr_ms"),
    [("frequency-step", 179.995, 1, 250, 4.8), ("frequency-ramp", 189, 0.5, 20, 3)],
)
def test_every_spin_precesses_at_its_own_frequency(subject, tmp_path, effect, start_s, share, hz, tr_ms):
    """Navigators of both polarities, and a spoke. The gradient delays reverse with the polarity."""
    settings = Settings(
        **TINY, realism=(effect, "gradient-delay"), start_s=start_s, tr_ms=tr_ms, alternate=True
    )
    scanner, block = at_rest(settings, subject, tmp_path)
    grid, frequency = subject.grid, scanner.hardware.frequency
    image = scanner.renderer.image(State(0, 0)) * scanner.renderer.sensitivity(0)
    tilt = grid.direction @ (frequency.tilt / grid.spacing_mm)
    assert np.linalg.norm(tilt) == pytest.approx(0.2)
    assert frequency.tilt_share(np.array([start_s + 0.005])) == pytest.approx(share, abs=0.01)
    assert np.abs(frequency.offset_hz(np.array([start_s + 0.005]))) == pytest.approx(hz, rel=0.01)
    for readout in (0, 2, 5, 31, 33):
        clock_s = np.array([start_s + readout * tr_ms / 1000])
        hz_map = frequency.offset_hz(clock_s) + frequency.tilt_share(clock_s) * (
            scanner.renderer.grid.positions_mm() @ tilt
        )
        k = block.trajectory[readout] / TINY["matrix"] + scanner.hardware.offsets(np.array([readout]))
        samples = [5, 17, 20, 22, 38]
        exact = [
            direct_dft(image * np.exp(2j * np.pi * hz_map * tr_ms * (0.3 + n / 100) / 1000), k[[n]] / 1.5)[0]
            for n in samples
        ]
        error = np.linalg.norm(block.samples[readout, 0, samples] - exact) / np.linalg.norm(exact)
        assert error < (1e-4 if block.navigator[readout] else 3e-3)


def test_the_frequency_is_steady_in_training_and_ramps_after_it():
    settings = Settings(realism="frequency-ramp,new-scan")
    hz = Frequency(settings, settings.grid).offset_hz(np.array([0, 179.9, 180, 185, 193, 900]))
    np.testing.assert_allclose(np.abs(np.diff(hz)), [0, 20, 0, 40, 0])


def test_a_new_scan_scales_signal_and_noise_alike(subject):
    (noise, plain), (new_noise, new) = (
        received(subject, 3, start_s=180, realism=name) for name in ((), "new-scan")
    )
    gains = new[0, :, :1] / plain[0, :, :1]
    np.testing.assert_allclose(new, gains * plain, rtol=1e-4)
    np.testing.assert_allclose(new_noise, gains * noise, rtol=1e-4)
    assert np.all(np.abs(np.abs(gains) - 1) < 0.2)
    assert abs(gains[0] - gains[1]) > 0.1


def test_spikes_start_with_the_beam_and_hit_single_samples_in_all_coils(subject):
    plain, spiked = (received(subject, 1000, start_s=178, realism=name)[1] for name in ((), "spikes"))
    heights = np.abs(spiked - plain).swapaxes(1, 2)
    hit = heights[..., 0] > 0.01
    assert not hit[:416].any()
    assert hit.sum() == pytest.approx(8 * 275, abs=2)
    rare = heights[hit][:, 0] > 100
    assert 0 < rare.sum() < 10
    np.testing.assert_allclose(heights[hit][rare], 200, rtol=1e-3)
    in_sds = heights[hit][~rare] / plain.real.std(axis=(0, 2))
    np.testing.assert_allclose(np.percentile(in_sds, [0, 100], axis=0).T, [[3, 10]] * 2, rtol=0.02)


def test_a_failed_coil_gives_only_noise(subject):
    noise, failing = (
        received(subject, signal, start_s=180, realism=name)[1]
        for signal, name in ((0, ()), (9, "coil-failure"))
    )
    signal = np.round((failing - noise).real.mean(axis=2), 3)
    assert np.all(signal[:1667] == 9)
    assert np.all(np.sort(signal[1667:]) == [0, 9])


def test_a_hold_is_smooth_sags_a_little_and_leaves_the_other_breaths():
    held, free = (timelines(mode="navigators", holds=holds)[0] for holds in ("185:15:1.8", ()))
    time_s = held.time_s
    outside = (time_s <= 5) | (time_s >= 24)
    assert np.array_equal(held.waveforms[outside], free.waveforms[outside])
    plateau = held.waveforms[(time_s >= 7) & (time_s <= 22)]
    np.testing.assert_allclose(plateau[0], 1.8, atol=1e-3)
    assert np.all(np.diff(plateau, axis=0) < 0)
    assert 1 < 15 * np.ptp(plateau[:, 0]) < 2.5
    assert np.abs(np.diff(held.waveforms, 2, axis=0)).max() / 0.02**2 < 8
    assert held.measurement != free.measurement


def test_a_test_scan_knows_the_holds_that_training_practised_and_its_events_leave_training_alone():
    training, _ = timelines(holds="40:10:0", duration_s=60)
    effects = "frequency-step,frequency-ramp,new-scan,spikes,coil-failure"
    _, known = timelines(holds=("190:8", "40:10:0"), mode="navigators", realism=effects)
    assert known.measurement == training.measurement != timelines()[0].measurement
    assert np.array_equal(known.waveforms[:3000], training.waveforms[:3000])
    assert np.abs(known.waveforms_at(np.arange(42.0, 52))).max() < 0.03
    assert np.ptp(known.waveforms_at(np.arange(192.0, 200))) > 0.5


def test_the_command_stores_the_tr_and_the_true_polarity(tmp_path):
    options = (
        "--matrix 16 --coils 1 --duration 0.2 --switch-at 0.1 --tr-ms 2 --alternate --hold 0:1 --snr 1e9"
    )
    run("simulate", "-o", tmp_path, *options.split())
    heads, k, samples, _ = read(tmp_path / "scan.h5")
    assert len(heads) == 100
    assert np.ptp(heads["acquisition_time_stamp"]) == pytest.approx(99 * 2 / 2.5, abs=1)
    np.testing.assert_allclose(heads["sample_time_us"], 800 / 32)
    assert k[[0, 31, 62, 65, 68], -1, 2].tolist() == [7.5, -7.5, 7.5, -7.5, 7.5]
    forward, backward = samples[62, 0, 1:], samples[65, 0, :0:-1]
    assert np.linalg.norm(forward - backward) < 5e-3 * np.linalg.norm(forward)


@pytest.mark.parametrize("name", ["one-navigator", "phyllotaxis"])
def test_single_navigators_alternate_and_spokes_do_not(name):
    settings = [Settings(sequence=name, alternate=each, tr_ms=10) for each in (False, True)]
    plain, alternating = (plan_sequence(each, each.grid, 3) for each in settings)
    readouts = np.arange(plain.n_readouts)
    same = np.sum(plain.directions(readouts) * alternating.directions(readouts), axis=1)
    assert np.array_equal(np.flatnonzero(same < 0.99), readouts[plain.navigator_axis(readouts) >= 0][1::2])
    assert same.min() == -1
    assert plain.echo_s == 2.4e-3


def test_only_a_living_stack_has_a_rough_profile_and_its_subject_stays_the_same(subject, tmp_path):
    stack = Settings(sequence="stack-of-stars", realism="living")
    assert set(stack.realism) - set(Settings(sequence="radial", realism="living").realism) == {
        "stack-profile"
    }
    assert subject_identity(stack, "torso") == subject_identity(Settings(realism="living"), "torso")
    coils = make_coils(subject.anatomy, 8, np.random.default_rng(0), coupled=True)
    noise = np.hstack(coils.noise(np.random.default_rng(0), 100, 100))
    assert np.abs(np.corrcoef(noise) - np.eye(8)).max() == pytest.approx(0.69, abs=0.04)

    settings = Settings(**TINY, sequence="stack-of-stars", realism="stack-profile", tr_ms=2)
    scanner, block = at_rest(settings, subject, tmp_path)
    image = scanner.renderer.image(State(0, 0)) * scanner.renderer.sensitivity(0)
    centres = np.arange(9, 90, 18)
    offsets = scanner.hardware.offsets(centres)
    exact = direct_dft(image, offsets / 1.5)
    assert np.linalg.norm(block.samples[centres, 0, 20] - exact) < 5e-3 * np.linalg.norm(exact)
    cycles = offsets * TINY["matrix"]
    np.testing.assert_allclose(2 * np.hypot(*cycles.T[:2]), 0.6, atol=0.12)
    assert 0.15 < cycles[:, 2].std() < 0.3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"holds": "190"}, "--hold: '190' is not S:SECONDS"),
        ({"holds": "190:10:4"}, "0 to 3 usual breaths"),
        ({"holds": "190:nan"}, "up to 300 s"),
        ({"holds": ["190:10", "203:5"]}, "the next cannot start sooner"),
        ({"realism": "stack-profile"}, "needs --sequence stack-of-stars"),
        ({"tr_ms": 1.9}, "--tr-ms"),
        ({"sequence": "radial", "alternate": True}, "--alternate needs navigators"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        simulate(tmp_path, **options)
