"""``fat``, ``inflow``, ``contrast-agent`` and ``arms``, against direct sums and closed forms."""

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.simulation.anatomy.tissues import guess_tissue
from gpmotion.simulation.motion.breathing import make_breathing
from gpmotion.simulation.motion.physiology import ENHANCING, Physiology
from gpmotion.simulation.scanner.inflow import Inflow
from gpmotion.simulation.scanner.renderer import State, slab_profile
from gpmotion.simulation.settings import Settings
from gpmotion.simulation.subject import make_subject
from gpmotion.stages.simulate import simulate
from tests.simulation.test_physics import direct_dft
from tests.simulation.test_room import at_rest, timelines

SETTINGS = Settings(
    matrix=16, coils=1, duration_s=0.2, snr=1e9, start_s=200, realism="fat,inflow,contrast-agent,arms"
)


@pytest.fixture(scope="module")
def subject():
    return make_subject(SETTINGS)


def change(subject, waveform):
    total = np.zeros_like(subject.anatomy.image)
    for name, box, values in subject.brightenings:
        total[box] += values * (name == waveform)
    return total


def at(subject, values, position_mm):
    return values[*np.round(subject.anatomy.canvas.to_index(np.array(position_mm))).astype(int)]


def test_readouts_are_the_sum_of_water_and_fat_each_at_its_frequency(subject, tmp_path):
    """In the bolus and the pulse, so that the brightenings take part."""
    scanner, block = at_rest(SETTINGS, subject, tmp_path)
    time_s, coil = 1.44e-3 + 60e-6 * np.arange(32), scanner.renderer.sensitivity(0)
    for readout in (1, 9, 33):
        others = Physiology(SETTINGS, scanner.breathing).fast(np.array([readout * 4.8e-3]))
        state = State(0, 0).but({name: value[0] for name, value in others.items()})
        water, fat = (
            direct_dft(
                coil * scanner.renderer.image(state._replace(fat=each)), block.trajectory[readout] / 24
            )
            for each in (False, True)
        )
        exact = (water + fat * np.exp(-2j * np.pi * 217 * time_s)) * np.exp(2j * np.pi * 33 * time_s)
        assert np.linalg.norm(fat) > 0.2 * np.linalg.norm(water)
        assert np.linalg.norm(block.samples[readout, 0] - exact) < 5e-3 * np.linalg.norm(exact)


def test_arms_lie_beyond_the_field_of_view_and_fat_and_field_leave_the_trunk_as_it_was(subject):
    plain, anatomy = make_subject(Settings(matrix=16, coils=1)), subject.anatomy
    x, cavity = anatomy.canvas.axes[0], anatomy.cavity
    common = np.isin(x, plain.anatomy.canvas.axes[0])
    trunk = plain.anatomy.solid
    np.testing.assert_allclose(anatomy.image[common][trunk], plain.anatomy.image[trunk], atol=0.2)
    for side in (-1, 1):
        area_mm2 = anatomy.solid[side * x > 150, :, 40].sum() * anatomy.canvas.spacing_mm**2
        assert 3000 < area_mm2 < 6200
    assert at(subject, subject.fat, anatomy.lesion_mm) == 0
    assert at(subject, subject.fat, [0, -cavity.half_depth_mm - 17, 0]) > 0.8
    assert 0.15 < subject.fat[x > 150][anatomy.solid[x > 150]].mean() < 0.45
    hz = 33 + (subject.phase[common] - plain.phase)[trunk] / (2 * np.pi * 2.4e-3)
    assert -15 <= hz.min() < -5 < 70 < hz.max() <= 81


def test_fresh_blood_is_19_times_as_bright_and_settles_as_the_pulses_saturate_it():
    grid = Grid((16, 16, 16), np.full(3, 18.75), np.zeros(3), np.eye(3))
    inflow = Inflow(grid, 4.8e-3)
    assert inflow.flowing(np.array([108.0]), -2e4) == pytest.approx(19, rel=0.02)  # at its first pulse
    first, second = inflow.flowing(np.array([100.0, 44.0]), -800) - 1
    assert 0.07 / np.log(first / second) == pytest.approx(0.073, rel=0.02)

    path_mm, longitudinal, decay = np.arange(-170, -140, 0.5 * 4.8e-3), 1.0, np.exp(-4.8 / 586)
    for kept in decay * np.cos(np.radians(20) * slab_profile(grid, 2, path_mm).astype(float)):
        longitudinal = 1 - decay + kept * longitudinal
    gain = longitudinal * (1 - kept) / (1 - decay) - 1
    assert 0.5 * inflow.creeping(path_mm[-1]) == pytest.approx(gain, rel=0.1)


def test_inflow_brightens_what_enters_the_slab(subject):
    anatomy, z = subject.anatomy, subject.anatomy.canvas.axes[2]
    inhaling = change(subject, "breath-rate").sum(axis=(0, 1))
    assert inhaling[z > 0].sum() > 0 > inhaling[z < 0].sum()
    assert not inhaling[np.abs(z) < 125].any()
    aorta_mm = [16, anatomy.cavity.spine_mm - 34, 100]
    assert at(subject, change(subject, "pulse"), aorta_mm) > 5 * at(subject, anatomy.image, aorta_mm)


def test_the_bolus_reaches_the_organs_in_turn_and_leaves_training_and_the_lesion_alone(subject):
    settings, time_s = Settings(realism="contrast-agent", duration_s=300), np.arange(300.0)
    course = Physiology(settings, make_breathing(settings, None)).fast(time_s)
    assert not any(course[name][:180].any() for name in ENHANCING)
    halfway_s = [time_s[np.argmax(course[name] > course[name].max() / 2)] for name in ENHANCING]
    assert 183 < halfway_s[0] < halfway_s[1] - 5 < halfway_s[2] - 10 < 210
    assert all(0.3 < course[name].max() < 0.9 for name in ENHANCING)
    assert timelines(realism="contrast-agent", mode="navigators")[1].measurement == timelines()[0].measurement

    anatomy = subject.anatomy
    assert at(subject, change(subject, "liver"), anatomy.lesion_mm) < 0.05
    for name in ENHANCING:  # a user's volume gets them where the torso has its own
        exact, guess = change(subject, name), guess_tissue(anatomy, name)
        assert np.all(exact <= np.abs(anatomy.image) + 1e-5)
        assert np.minimum(exact, guess).sum() > 0.6 * guess.sum()


def test_real_volumes_refuse_them(tmp_path):
    with pytest.raises(InputError, match="cannot have fat, arms"):
        simulate(tmp_path, volumes=["a.mha", "b.mha"], realism="arms,fat")
