"""The closed-form subject judges trackers, so its own physics is checked here."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mrd.scans import read
from tests.sequences.ellipsoids import _PHASE_SLOPE, _WAVES, CENTRE_MM, Hold, Scanner, Subject, _waves

CLEAN = Scanner("triplets", snr=np.inf, spokes_per_triplet=0, delays_samples=(0, 0, 0), central_share=0)
HELD = Subject(holds=(Hold(-1, 9, 1.4),))


def test_a_rolled_body_with_gas_equals_a_sum_over_voxels():
    subject, time_s = Subject(roll_deg=20, shift_mm=(4, -3, 2), gas=0.9, anatomy=3), np.array([1.0])
    (centres,), (radii,), brightness = subject.ellipsoids(time_s)
    x = np.mgrid[-168:169:8, -168:169:8, -168:169:8].reshape(3, -1).T
    cos, sin = np.cos(np.radians(20)), np.sin(np.radians(20))
    axes = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    inside = np.linalg.norm((x - centres[:, None]) @ axes.T / radii[:, None], axis=-1) < 1
    k = np.random.default_rng(0).normal(0, 0.003, (12, 3))
    summed = 8**3 * (brightness @ inside) @ np.exp(-2j * np.pi * x @ (k - _PHASE_SLOPE - _WAVES[1]).T)
    assert np.abs(_waves(subject, k[None], time_s)[0, 1] - summed).max() < 0.02 * np.abs(summed).max()
    unmoved = replace(subject, roll_deg=0, shift_mm=(0, 0, 0)).positions_mm(time_s)[0] - CENTRE_MM
    np.testing.assert_allclose(centres[:-1], unmoved @ axes + (4, -3, 2), atol=1e-9)


def test_a_frequency_offset_slides_projections_along_their_own_readout():
    scanner = replace(CLEAN, alternates=True)
    (k, plain), (_, offset) = (replace(scanner, offset_hz=hz).scan(HELD, 0.048) for hz in (0, 520))
    np.testing.assert_array_equal(k[3:], -k[:3])
    along = k.sum(axis=-1) / scanner.fov_mm[0] * np.repeat([1, -1], 3)[:, None]
    slid = plain * np.exp(-2j * np.pi * (3 * along + 520 * scanner.te_s))[:, None]
    np.testing.assert_allclose(offset, slid, atol=1e-5 * np.abs(plain).max())


def test_a_held_breath_is_still_until_the_patient_moves():
    subject = replace(HELD, shift_mm=(6, 0, 0), shift_s=3, move_s=1)
    lesion_mm = subject.positions_mm(np.array([0, 3, 3.5, 4, 9]), ["lesion"])[:, 0]
    np.testing.assert_allclose(lesion_mm - lesion_mm[0], np.outer([0, 0, 3, 6, 6], [1, 0, 0]), atol=1e-9)


def test_spikes_and_a_failed_coil_touch_nothing_else():
    scanner = replace(CLEAN, snr=40)
    plain, spiked, failed = (
        replace(scanner, **changes).scan(HELD, 0.4)[1]
        for changes in ({}, {"spike_sd": 5}, {"failed_coil": 2, "failure_s": 0.2})
    )
    spikes = np.abs(spiked - plain)[spiked != plain]
    assert len(spikes) / scanner.n_coils == pytest.approx(0.4 * 275, abs=4)
    np.testing.assert_allclose(spikes, 5 * failed[25:, 2].std(), rtol=0.05)
    assert np.array_equal(np.argwhere((failed != plain).any(axis=2)), [(row, 2) for row in range(25, 50)])


def test_the_reader_finds_the_triplets(tmp_path):
    scanner = Scanner("triplets", matrix=(16, 16, 16), axes=((1, 0, 0), (0, 0, -1), (0, 1, 0)))
    scan = read(scanner.write(tmp_path / "scan.h5", *scanner.scan(Subject(), 40 * 31 * scanner.tr_s)))
    assert len(scan.dynamics.time_s) == 40 and len(scan.spokes.k) == 40 * 28
