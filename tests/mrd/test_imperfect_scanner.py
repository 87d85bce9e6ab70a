"""The reader's checks pass a scanner's ordinary errors, which calibration removes later."""

import numpy as np
import pytest

from tests.mrd.scans import TR_S, read, scan, write


@pytest.mark.parametrize(
    ("n_coils", "delays"),
    [(1, (0.3, 0.4, 0.2)), (1, (1.5, -0.6, 0.9)), (4, (1.5, 1.4, 1.5)), (4, (-1.5, 1, -1.5))],
)
def test_no_spoke_is_refused_dropped_or_negated(fresh, n_coils, delays):
    """Eddy phases of 15° and 3°, a magnitude that varies by 37% with direction, and drifting coils."""
    readouts = scan(31 * 20, n_coils=n_coils, steps=np.arange(-16, 16) / 2, delays=np.array(delays))
    direction = np.array([each.k[18] for each in readouts])
    phase_deg = direction @ [15, -15, 15] + np.roll(direction, 1, axis=0) @ [3, 3, -3]
    drift = np.outer(np.arange(len(readouts)) * TR_S / 180, np.linspace(1, -1, n_coils)) * (0.04 + 0.05j)
    gains = np.exp((0.16 * direction[:, 0] + 1j * np.radians(phase_deg))[:, None] + drift)
    readouts = [each.but(data=each.data * gain[:, None]) for each, gain in zip(readouts, gains, strict=True)]
    found = read(write(fresh(), readouts))
    assert not found.dynamics.fault.any()
    sent = [each.data for each in readouts if not each.is_navigator][1:]  # the first lies along a navigator
    np.testing.assert_allclose(found.spokes.samples, sent, atol=1e-5)
