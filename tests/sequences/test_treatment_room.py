"""What a linac and its room do to the data, and the reader must let pass."""

import numpy as np
import pytest

from tests.mrd.scans import GOLDEN, TR_S, noise_readout, read, scan, untraced, write
from tests.sequences.scans import XML, phyllotaxis, played, radial, stack, tracked

STEPS = np.arange(-16, 16, 0.5)
NOISE_SD = 0.01  # of the complex noise, which is all that the outer third of a readout holds
MAKERS = {
    "triplets": lambda n_coils: scan(31 * 12, steps=STEPS, n_coils=n_coils, first_spoke=1),
    "one-navigator": lambda n_coils: played(phyllotaxis(steps=STEPS), n_coils=n_coils),
    "stack-of-stars": lambda n_coils: played(stack(24, STEPS), n_coils=n_coils),
    "radial": lambda n_coils: played(radial(steps=STEPS), n_coils=n_coils),
}


def noise(rng, shape, sd=NOISE_SD):
    return sd / 2**0.5 * rng.normal(size=(*shape, 2)).view(complex)[..., 0]


def changed(readouts, change):
    data = change(np.array([each.data for each in readouts]), np.random.default_rng(0))
    return [each.but(data=row) for each, row in zip(readouts, data, strict=True)]


def noisy(data, rng):
    return data + noise(rng, data.shape)


def pulsed(data, rng):
    data, rows = noisy(data, rng), np.arange(len(data))
    spikes = 10 * NOISE_SD * np.exp(2j * np.pi * rng.random(data.shape[:2]))
    data[rows, :, rng.integers(data.shape[2], size=len(rows))] += spikes
    return data


def failing(sd):
    def change(data, rng):
        late = data[len(data) // 2 :, np.linalg.norm(data, axis=(0, 2)).argmax()]
        late[...] = noise(rng, late.shape, sd)
        return data

    return change


def prepared_anew(data, rng):
    gains = rng.choice([0.8, 1.2], data.shape[1]) * np.exp(2j * np.pi * np.arange(data.shape[1]) / 3)
    return data * gains[:, None]


def off_resonant(data, _):
    return data * np.exp(2j * np.pi * 400 * np.linspace(1e-3, 3e-3, data.shape[2]))


def assert_whole(found, plain):
    time_s, fault, runs = found
    np.testing.assert_array_equal(time_s, plain.dynamics.time_s)
    assert not fault.any()
    assert [len(run.k) for run in runs] == [len(run.k) for run in plain.dynamics.runs]


@pytest.mark.parametrize("n_coils", [1, 4])
@pytest.mark.parametrize("name", MAKERS)
def test_small_spikes_cost_nothing(fresh, caplog, name, n_coils):
    readouts = MAKERS[name](n_coils)
    plain = read(write(fresh(), changed(readouts, noisy), XML))
    noise_scan = changed([noise_readout(n_coils, 64)] * 8, lambda data, rng: pulsed(0 * data, rng))
    found = read(path := write(fresh(), noise_scan + changed(readouts, pulsed), XML))
    assert len(found.spokes.k) == len(plain.spokes.k) and "spike" not in caplog.text
    assert_whole((found.dynamics.time_s, found.dynamics.fault, found.dynamics.runs), plain)
    assert_whole(tracked(path, plain.setup), plain)


@pytest.mark.parametrize("name", MAKERS)
def test_a_failed_coil_is_no_fault(fresh, name):
    readouts = changed(MAKERS[name](4), noisy)
    plain = read(write(fresh(), readouts, XML))
    for sd in (0, NOISE_SD, 100 * NOISE_SD):
        assert_whole(tracked(write(fresh(), changed(readouts, failing(sd)), XML), plain.setup), plain)
    found = read(write(fresh(), changed(readouts, failing(NOISE_SD)), XML))
    assert len(found.spokes.k) == len(plain.spokes.k) and not found.dynamics.fault.any()


@pytest.mark.parametrize("n_coils", [2, 6])
def test_navigators_are_known_without_a_trajectory(fresh, n_coils):
    readouts = changed(MAKERS["triplets"](n_coils), noisy)
    plain = read(write(fresh(), readouts, XML))
    later = untraced(changed(changed(readouts, prepared_anew), off_resonant))
    for each in (later, *(changed(later, failing(sd)) for sd in (0, NOISE_SD, 100 * NOISE_SD))):
        time_s, fault, _ = tracked(write(fresh(), each, XML), plain.setup)
        np.testing.assert_array_equal(time_s, plain.dynamics.time_s)
        assert not fault.any()


def test_a_supplied_trajectory_is_confirmed_under_new_coil_phases(fresh):
    readouts = untraced(MAKERS["radial"](4))
    options = {"trajectory": GOLDEN["trajectory"]}
    plain = read(write(fresh(), readouts, XML), **options)
    later = changed(changed(readouts, prepared_anew), off_resonant)
    assert_whole(tracked(write(fresh(), later, XML), plain.setup, **options), plain)


@pytest.mark.parametrize("tr_s", [2e-3, 2.33e-3])
def test_a_tr_shorter_than_a_tick(fresh, tr_s):
    xml = XML.replace(f"<TR>{1e3 * TR_S:g}", f"<TR>{1e3 * tr_s:g}")
    readouts = scan(124 + 300, switch_at=124, steps=2 * STEPS[16:48], tr_s=tr_s, first_spoke=1)
    del readouts[244:274]
    found = read(path := write(fresh(), readouts, xml))
    slots = np.r_[1:124:31, 125:244:3, 275:424:3]
    for time_s in (found.dynamics.time_s, tracked(path, found.setup)[0]):
        np.testing.assert_allclose(time_s, slots * tr_s)
    np.testing.assert_allclose(found.dynamics.runs[1].offset_s, np.arange(-29, -1) * tr_s)
