"""The forecast against waveforms whose future is known."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from gpmotion.artifacts.model import Breathing
from gpmotion.simulation.motion.traces import RecordedBreathing
from gpmotion.tracking.forecast import Forecaster
from tests.support import PUBLIC_DATA, needs_public_data

SLOW_S, FAST_S, NOISE_MM = 0.1488, 0.0144, 0.05
_BREATH_STARTS_S = np.cumsum(np.random.default_rng(0).normal(4, 0.4, 100)) - 8


def waveform(time_s):
    """Diaphragm and late chest wall, as cos⁴ with varying periods."""
    phase = np.interp(time_s[:, None] - [0, 0.3], _BREATH_STARTS_S, np.arange(100))
    return [15, 5] * np.cos(np.pi * phase) ** 4


def observe(truth, time_s):
    return truth(time_s) + np.random.default_rng(1).normal(0, NOISE_MM, (len(time_s), 2))


def forecast(time_s, mean, horizon_s=0.2, trained_on=waveform, training_s=None, variance=NOISE_MM**2):
    training_s = np.arange(0, 180, SLOW_S) if training_s is None else training_s
    seen = observe(trained_on, training_s)
    forecaster = Forecaster(Breathing(training_s, seen, np.full_like(seen, variance)), horizon_s)
    rows = [forecaster.update(t, y, np.full(2, variance)) for t, y in zip(time_s, mean, strict=True)]
    return np.array(rows).transpose(1, 0, 2)


def score(truth, time_s, horizon_s=0.2, **options):
    """The error over that of holding; the share of errors in the 95% interval; and its width over them."""
    seen, future = observe(truth, time_s), truth(time_s + horizon_s)
    mean, variance = forecast(time_s, seen, horizon_s, **options)
    error, held = (np.linalg.norm(future - each, axis=1).mean() for each in (mean, seen))
    width = np.sqrt(np.median(variance, axis=0) / np.mean((future - mean) ** 2, axis=0)).max()
    return error / held, np.mean(np.abs(future - mean) < 1.96 * np.sqrt(variance)), width


CLOCKS = {
    "fast": np.arange(180, 220, FAST_S),
    "slow": np.arange(180, 300, SLOW_S),
    "switching": np.r_[
        np.arange(180, 200, SLOW_S), np.arange(200.1, 220, FAST_S), np.arange(220, 240, SLOW_S)
    ],
    "dropping": np.sort(np.random.default_rng(2).permutation(np.arange(180, 220, FAST_S))[:1500]),
}


@pytest.mark.parametrize("horizon_s", [0.05, 0.2, 1.0])
@pytest.mark.parametrize("clock", CLOCKS)
def test_beats_holding_with_honest_intervals(clock, horizon_s):
    ratio, coverage, width = score(waveform, CLOCKS[clock], horizon_s)
    assert ratio < 0.3
    assert coverage >= 0.95
    assert width < 2.5


@pytest.mark.parametrize(("gains", "speed"), [([1, 0], 1), ([0, 1], 1), ([1, 1], 1.4), ([1.6, 1.6], 0.8)])
def test_survives_a_new_breathing_pattern(gains, speed):
    ratio, coverage, _ = score(lambda t: waveform(t * speed) * gains, np.arange(180, 210, FAST_S))
    assert ratio < 0.5
    assert coverage >= 0.85


def test_admits_ignorance_at_the_start_and_after_a_gap():
    time_s = np.r_[np.arange(180, 185, FAST_S), np.arange(186, 190, FAST_S)]
    _, variance = forecast(time_s, observe(waveform, time_s))
    blind = (time_s < 180.28) | ((time_s >= 186) & (time_s < 186.28))
    assert np.sqrt(variance[blind, 0]).min() > 5
    assert np.sqrt(variance[(time_s > 181) & (time_s < 185) | (time_s > 187)]).max() < 0.6


def test_includes_the_variance_of_the_estimate():
    time_s = CLOCKS["slow"][:50]
    sure, unsure = (forecast(time_s, observe(waveform, time_s), variance=v)[1] for v in (0, 4))
    np.testing.assert_allclose(unsure - sure, 4)


def test_grows_unsure_when_breathing_turns_erratic():
    time_s = np.arange(180, 200, FAST_S)
    seen = observe(waveform, time_s) + np.where(time_s > 190, 2 * np.sin(11 * time_s), 0)[:, None]
    _, variance = forecast(time_s, seen)
    assert np.all(variance[time_s > 191].min(axis=0) > 10 * np.median(variance[time_s < 190], axis=0))


def test_gaps_and_faults_in_training_do_no_harm():
    training_s = np.arange(0, 180, SLOW_S)
    training_s = training_s[training_s % 20 > 3]

    def faulty(time_s):
        return np.where(np.arange(len(time_s))[:, None] % 50 == 7, np.nan, waveform(time_s))

    assert score(waveform, CLOCKS["slow"], trained_on=faulty, training_s=training_s)[0] < 0.2


def test_too_little_training_holds_the_estimate_and_says_so():
    time_s = CLOCKS["slow"][:40]
    mean, variance = forecast(time_s, waveform(time_s), training_s=np.arange(0, 5, SLOW_S))
    np.testing.assert_array_equal(mean, waveform(time_s))
    assert variance[:, 0].min() > 25


def jerking(at_s):
    """The waveform, with the diaphragm thrown 6 mm for a third of a second at each of these times."""

    def truth(time_s):
        jerks = np.exp(-(((time_s[:, None] - at_s) / 0.15) ** 2)).sum(axis=1)
        return waveform(time_s) + np.outer(jerks, [6, 0])

    return truth


def gated(truth, time_s, **options):
    """The first coefficient's errors, and whether a tolerance of 2 mm accepts each."""
    mean, variance = forecast(time_s, observe(truth, time_s), **options)
    return np.abs(truth(time_s + 0.2) - mean)[:, 0], 2 * np.sqrt(variance[:, 0]) < 2


def test_a_patient_who_jerked_in_training_is_not_trusted_until_long_calm():
    truth = jerking(np.r_[10:170:15, 215])
    time_s = np.arange(180, 385, SLOW_S)
    error, accepted = gated(truth, time_s, trained_on=truth)
    assert error.max() > 4
    assert not accepted[time_s < 220].any()
    assert accepted[time_s > 360].mean() > 0.95


def test_a_gap_may_hide_a_jerk_in_a_patient_who_has_had_one():
    time_s = np.r_[np.arange(180, 185, FAST_S), np.arange(186, 190, FAST_S)]
    _, accepted = gated(waveform, time_s, trained_on=jerking(90))
    assert not accepted[(time_s > 186) & (time_s < 187.2)].any()
    assert accepted[(time_s > 183) & (time_s < 185) | (time_s > 189)].all()


def test_a_first_jerk_closes_the_gate_as_it_shows_and_costs_only_seconds():
    time_s = np.arange(180, 197, FAST_S)
    error, accepted = gated(jerking(190), time_s)
    assert np.sum(accepted & (error > 2)) * FAST_S < 0.21  # the horizon: nothing shows any sooner
    assert not accepted[(time_s > 189.9) & (time_s < 191)].any()
    assert accepted[(time_s > 181) & (time_s < 189.5) | (time_s > 194)].all()


@pytest.mark.parametrize("period_s", [SLOW_S, FAST_S])
def test_heartbeat_noise_and_constant_coefficients(period_s):
    def series(time_s, noise_mm):
        beats = np.sin(2 * np.pi * (np.outer(time_s, [0.9, 2.3]) + 0.2 * np.sin(time_s / 2)[:, None]))
        noise = np.random.default_rng(len(time_s)).normal(0, noise_mm, (len(time_s), 3))
        return np.c_[np.c_[beats, 0 * time_s] + noise, np.full((len(time_s), 2), [0, 3.3])]

    training_s, time_s = np.arange(0, 180, SLOW_S), np.arange(180, 180 + 1000 * period_s, period_s)
    seen = series(training_s, NOISE_MM)
    forecaster = Forecaster(Breathing(training_s, seen, 0 * seen), 0.2)
    rows = [
        forecaster.update(t, y, np.zeros(5)) for t, y in zip(time_s, series(time_s, NOISE_MM), strict=True)
    ]
    mean, variance = np.array(rows)[100:].transpose(1, 0, 2)
    error = (series(time_s + 0.2, 0)[100:] - mean) ** 2
    assert np.all(error.mean(axis=0) < np.array([0.15, 0.15, NOISE_MM, 1e-9, 1e-9]) ** 2)
    assert np.mean(error <= 1.96**2 * variance, axis=0).min() > 0.95
    assert np.all(np.median(variance, axis=0) < np.array([0.3, 0.4, 0.12, 1e-6, 1e-6]) ** 2)


def marker(recording, name, range_mm):
    text = next((PUBLIC_DATA / "traces").glob(f"{recording}-{name}-*")).read_text()
    table = np.loadtxt(text.replace(",", ".").splitlines(), delimiter=";", skiprows=1)
    frame, height = table[table[:, 4] != 0][:, [0, 4]].T
    return CubicSpline(frame / 60, height * range_mm / np.ptp(np.percentile(height, [5, 95])))


@needs_public_data
@pytest.mark.parametrize("period_s", [SLOW_S, FAST_S])
@pytest.mark.parametrize(
    ("recording", "limit"),
    [("201205181211", 0.4), ("201205101522", 0.5), ("201205101541", 0.55), ("201205101519", 0.75)],
)
def test_recorded_breathing(recording, limit, period_s):
    """The last two have erratic stretches, where the error is not halved but the intervals still hold."""
    abdomen, chest = marker(recording, "UAC", 15), marker(recording, "UCC", 5)
    end_s = abdomen.x[-1] - 1
    split_s = min(180, 0.6 * end_s)

    def truth(time_s):
        return np.c_[abdomen(time_s), chest(time_s)]

    training_s, time_s = np.arange(0, split_s, SLOW_S), np.arange(split_s, end_s, period_s)
    ratio, coverage, width = score(truth, time_s, trained_on=truth, training_s=training_s)
    assert ratio < limit
    assert coverage >= 0.95
    assert width < 2.5


@needs_public_data
@pytest.mark.parametrize(
    ("recording", "training_s", "period_s", "least_duty"),
    [
        ("201205181211", 180, SLOW_S, 0.95),
        ("201205101522", 95, FAST_S, 0.95),
        ("201205101541", 90, FAST_S, 0.5),
        ("201205101519", 150, SLOW_S, 0),
    ],
)
def test_recorded_breathing_is_seldom_accepted_when_wrong(recording, training_s, period_s, least_duty):
    breathing = RecordedBreathing(sorted((PUBLIC_DATA / "traces").glob(f"{recording}-*")))

    def truth(time_s):
        return breathing(time_s) * [15, 5]

    time_s = np.arange(training_s, breathing.duration_s - 1, period_s)
    error, accepted = gated(truth, time_s, trained_on=truth, training_s=np.arange(0, training_s, SLOW_S))
    assert np.mean(accepted & (error > 2)) <= 0.002
    assert accepted.mean() >= least_duty
