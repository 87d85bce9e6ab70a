"""Small scans of the further sequences, without gpmotion's own code. k is in cycles per field of view."""

import ismrmrd
import numpy as np

from gpmotion.core.config.scan import ScanOptions
from gpmotion.mrd.reader import DynamicsReader
from tests.mrd.scans import FOV_MM, HEADER, TR_S, Readout, golden_means, signal

STEPS = np.arange(-16.0, 16)
XML = HEADER.replace(">16<", ">32<")
SHOT = 22
PARTITIONS = np.arange(-10, 12)
CENTRAL = 19
"""Partitions within 1/32 cycles/mm."""


def played(k, *, direction=None, fov_mm=FOV_MM, n_coils=2):
    """Readouts at (n, n_samples, 3) ``k``, whose gain varies with their angle as a real scanner's does."""
    direction = np.eye(3) if direction is None else np.array(direction, float)
    data = signal(k * FOV_MM / np.array(fov_mm) @ direction, np.arange(len(k)) * TR_S, n_coils)
    span = k[:, -1] - k[:, 0]
    data *= (1 + 0.15 * (span[:, 0] + span[:, 1] / 2) / np.linalg.norm(span, axis=1))[:, None, None]
    data += 1e-3 * np.random.default_rng(2).normal(size=(*data.shape, 2)).view(complex)[..., 0]
    pose = dict(zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, direction), strict=True))
    pose["center_sample"] = int(np.linalg.norm(k[0], axis=1).argmin())
    stamps = (1000.3 + np.arange(len(k)) * TR_S / 2.5e-3).astype(int).tolist()
    return [
        Readout(data[i], k[i], pose | {"scan_counter": i + 1, "acquisition_time_stamp": stamps[i]})
        for i in range(len(k))
    ]


def phyllotaxis(n_shots=21, steps=STEPS, shot=SHOT):
    """Each shot starts with a spoke along the third axis."""
    n = np.arange(n_shots)[:, None] + 1 + n_shots * np.arange(shot - 1)
    polar, azimuth = np.pi / 2 * np.sqrt(n / n.max()), np.radians(137.50776405 * n)
    spokes = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1)
    directions = np.concatenate([np.tile([0.0, 0, 1], (n_shots, 1, 1)), spokes], axis=1)
    return steps[:, None] * directions.reshape(-1, 1, 3)


def radial(n=465, steps=STEPS):
    return steps[:, None] * golden_means(np.arange(n))[:, None]


def centre_out(n=465):
    return radial(n, np.arange(16.0)) * np.where(np.arange(n) % 2, -1, 1)[:, None, None]


def stack(n_angles=40, steps=STEPS, partitions=PARTITIONS):
    """``partitions`` are the same for each angle, or (n_angles, n_partitions)."""
    angle = np.radians(111.2461180 * np.arange(n_angles))
    star = steps[:, None] * np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=-1)[:, None]
    heights = np.broadcast_to(partitions, (n_angles, np.shape(partitions)[-1]))
    return (star[:, None] + heights[..., None, None] * np.array([0, 0, 1])).reshape(-1, len(steps), 3)


def with_limits(n_partitions, centre, xml=XML):
    limits = f"<minimum>0</minimum><maximum>{n_partitions - 1}</maximum><center>{centre}</center>"
    step = f"<kspace_encoding_step_2>{limits}</kspace_encoding_step_2>"
    return xml.replace("<encodingLimits/>", f"<encodingLimits>{step}</encodingLimits>")


def tracked(path, setup, start_s=None, stop_s=None, **options):
    """Times, faults and runs as inference reads them."""
    blocks = list(DynamicsReader(path, ScanOptions(**options), setup, start_s, stop_s))
    time_s, fault = (np.concatenate([getattr(each, name) for each in blocks]) for name in ("time_s", "fault"))
    return time_s, fault, [run for each in blocks for run in each.runs]


def assert_same_runs(found, expected):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        for name in ("k", "samples", "inside", "offset_s"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)


def counted(readouts, first=PARTITIONS[0]):
    """A stack's readouts with their partition in its counter."""
    return [
        each.but(idx=ismrmrd.EncodingCounters(kspace_encode_step_2=round(each.k[0, 2]) - first))
        for each in readouts
    ]
