"""The filter on breathing, against a textbook Kalman filter and a known breath."""

import numpy as np

from gpmotion.artifacts.model import Breathing
from gpmotion.tracking.trend import Trend

TRAINING_S, GAP_S = np.arange(400) * 0.15, 0.0144
TIME_S = np.arange(800) * GAP_S
NOISE_MM2 = np.array([0.01, 0.04])
NOISE = np.random.default_rng(0).normal(size=(len(TIME_S), 2)) * NOISE_MM2**0.5


def breath(time_s):
    return np.c_[10 * np.cos(np.pi * time_s / 4) ** 4, 0.5 * np.sin(np.pi * time_s / 2)]


def followed(readings, gap_s=GAP_S):
    trend = Trend(Breathing(TRAINING_S, breath(TRAINING_S), 0 * breath(TRAINING_S)))
    return np.array(
        [trend.follow(each, NOISE_MM2, gap_s if n else np.inf) for n, each in enumerate(readings)]
    )


def test_it_is_the_kalman_filter_of_a_random_acceleration():
    readings = breath(TIME_S) * [0, 1] + NOISE / 3  # too little noise for the limit on the lag to act
    density = 1.5 * np.mean(np.diff(breath(TRAINING_S)[:, 1], 2) ** 2) / 0.15**3
    forward, kick = np.array([[1, GAP_S], [0, 1]]), np.array([GAP_S**2 / 2, GAP_S])
    mean, covariance, expected = np.zeros(2), np.eye(2), []
    for reading in readings[:, 1]:
        mean = forward @ mean
        covariance = forward @ covariance @ forward.T + density / GAP_S * np.outer(kick, kick)
        gain = covariance[0] / (covariance[0, 0] + NOISE_MM2[1])
        mean, covariance = mean + gain * (reading - mean[0]), covariance - np.outer(gain, covariance[0])
        expected.append(mean[0])
    np.testing.assert_allclose(followed(readings)[500:, 1], expected[500:], atol=1e-4)


def test_it_lowers_the_error_of_a_large_and_of_a_faint_signal():
    errors = followed(breath(TIME_S) + NOISE) - breath(TIME_S)
    assert np.all(np.sqrt(np.mean(errors**2, axis=0) / NOISE_MM2) < [0.75, 0.55])


def test_a_jerk_is_followed_at_once_to_within_the_noise():
    readings = breath(TIME_S) + 5 * (TIME_S > 6)[:, None]
    assert np.all(np.abs(followed(readings) - readings) < 2.51 * NOISE_MM2**0.5)


def test_triplets_far_apart_are_taken_as_they_are():
    np.testing.assert_array_equal(followed(NOISE, gap_s=0.15), NOISE)
