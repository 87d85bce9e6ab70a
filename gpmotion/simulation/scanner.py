"""From a breathing subject to readouts.

Every readout sees the subject in a posture of its own. Rendering each would take hours, so the subject is
rendered on a lattice of postures, and a readout is a Lagrange interpolation between the lattice's k-spaces.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.progress import Progress
from gpmotion.mrd.writer import Readouts
from gpmotion.numerics.threads import n_threads, parallel_map
from gpmotion.simulation.breathing import Breathing
from gpmotion.simulation.deformation import CHEST_WALL_MM, DIAPHRAGM_MM
from gpmotion.simulation.interpolation import lagrange_stencil
from gpmotion.simulation.nufft import COIL_GROUP, SpokeTransform
from gpmotion.simulation.renderer import FINENESS, State
from gpmotion.simulation.sequence import TR_S, Sequence
from gpmotion.simulation.settings import Settings
from gpmotion.simulation.subject import Subject

_SPOKE_STEP, _NAVIGATOR_STEP = 1.0, 0.5  # voxels that tissue moves between neighbouring postures
_NEGLIGIBLE = 3e-3  # a spoke leaves out a posture of less weight
_BLOCK_VALUES = 2**26  # samples of one coil group that are in memory at once
_WRITE_VALUES = 2**21
_NOISE_READOUTS = 128

Share = tuple[State, Array, Array]
"""A posture, the readouts that draw on it, and their weights."""


class Scanner:
    """Acquires one scan."""

    def __init__(self, settings: Settings, subject: Subject, breathing: Breathing) -> None:
        self.settings, self.subject, self.breathing = settings, subject, breathing
        self.renderer = subject.renderer(float(np.linalg.norm(breathing.shift_mm)))
        interleaved_s = 0 if settings.mode == "navigators" else settings.switch_at_s or breathing.duration_s
        self.sequence = Sequence.plan(subject.grid, breathing.duration_s, interleaved_s)
        self._navigators: dict[State, Array] = {}

    def acquire(self, scratch: Path, progress: Progress) -> Iterator[Readouts]:
        """Yield the noise readouts, then the scan in blocks. Memory grows with neither duration nor coils."""
        settings, sequence, coils = self.settings, self.sequence, self.subject.coils
        n_samples, shape = len(sequence.radius), np.array(sequence.grid.shape)
        rng = np.random.default_rng([settings.seed, 3, *f"{settings.mode} {settings.pattern}".encode()])
        sd = np.float32(self.subject.liver_signal * np.sqrt(shape.prod()) / settings.snr)
        yield Readouts(sd * coils.noise(rng, _NOISE_READOUTS, n_samples))

        groups = _chunks(np.arange(settings.coils), COIL_GROUP)
        blocks = _chunks(np.arange(sequence.n_readouts), _BLOCK_VALUES // (COIL_GROUP * n_samples))
        for number, block in enumerate(blocks):
            task = "simulating" + (f" part {number + 1} of {len(blocks)}" if len(blocks) > 1 else "")
            is_spoke = sequence.navigator_axis(block) < 0
            self._render_navigators(block[~is_spoke], f"{task}, navigators", progress)
            with tempfile.TemporaryFile(dir=scratch) as file:  # (group, spoke, sample, coil)
                for group in groups if is_spoke.any() else []:
                    name = f"{task}, spokes of coils {group[0] + 1}-{group[-1] + 1}"
                    file.write(self.spokes(block[is_spoke], group, name, progress).data)
                done = 0
                for readouts in _chunks(block, max(1, _WRITE_VALUES // (settings.coils * n_samples))):
                    navigator = sequence.navigator_axis(readouts) >= 0
                    samples = np.empty((len(readouts), settings.coils, n_samples), np.complex64)
                    samples[navigator] = self.navigators(readouts[navigator])
                    spokes = np.empty((int(np.sum(~navigator)), n_samples, COIL_GROUP), np.complex64)
                    for index, group in enumerate(groups if spokes.size else []):
                        file.seek((index * int(is_spoke.sum()) + done) * spokes[0].nbytes)
                        file.readinto(spokes.data)
                        samples[~navigator, group[0] : group[-1] + 1] = spokes[..., : len(group)].swapaxes(
                            1, 2
                        )
                    done += len(spokes)
                    samples *= self._receiver_phase(readouts)[:, None, None]
                    samples += sd * coils.noise(rng, len(readouts), n_samples)
                    trajectory = (sequence.directions(readouts) * shape)[:, None] * sequence.radius[:, None]
                    yield Readouts(samples, trajectory, navigator)

    def navigators(self, readouts: Array) -> Array:
        """(n, n_coils, n_samples) noiseless navigators: the 1D Fourier transforms of exact projections."""
        axis = self.sequence.navigator_axis(readouts)
        samples = np.zeros((len(readouts), self.settings.coils, len(self.sequence.radius)), np.complex64)
        for state, rows, weights in self._shares(readouts, _NAVIGATOR_STEP, 0):
            samples[rows] += weights[:, None, None] * self._triplet(state)[axis[rows]]
        return samples

    def spokes(self, readouts: Array, coils: Array, task: str, progress: Progress) -> Array:
        """(n, n_samples, COIL_GROUP) noiseless imaging spokes of up to a group of coils."""
        samples = np.zeros((len(readouts), len(self.sequence.radius), COIL_GROUP), np.complex64)
        maps = [self.renderer.sensitivity(coil) for coil in coils]
        transform = SpokeTransform(maps, self.sequence.radius / FINENESS)
        directions = self.sequence.directions(readouts)
        shares = self._shares(readouts, _SPOKE_STEP, _NEGLIGIBLE)
        for first in range(0, len(shares), n_threads()):
            batch = shares[first : first + n_threads()]
            images = parallel_map(self.renderer.image, [state for state, _, _ in batch])
            for image, (_, rows, weights) in zip(images, batch, strict=True):
                transform.add(image, directions[rows], weights, rows, samples)
            progress(task, first + len(batch), len(shares))
        return samples

    def _render_navigators(self, readouts: Array, task: str, progress: Progress) -> None:
        states = [state for state, _, _ in self._shares(readouts, _NAVIGATOR_STEP, 0)]
        for first in range(0, len(states), 16):
            parallel_map(self._triplet, states[first : first + 16])
            progress(task, min(first + 16, len(states)), len(states))

    def _triplet(self, state: State) -> Array:
        """(3, n_coils, n_samples) one posture's readouts along the grid's axes."""
        if state not in self._navigators:
            triplet = []
            for projection in self.renderer.projections(self.renderer.image(state)):
                voxels = (np.arange(projection.shape[1]) - projection.shape[1] // 2) / FINENESS
                triplet.append(projection @ np.exp(-2j * np.pi * np.outer(voxels, self.sequence.radius)))
            self._navigators[state] = np.array(triplet, np.complex64)
        return self._navigators[state]

    def _shares(self, readouts: Array, step_voxels: float, negligible: float) -> list[Share]:
        """The postures that make up these readouts: cubic in both waveforms, and linear for the heartbeat."""
        time_s = readouts * TR_S
        steps = step_voxels * self.subject.grid.spacing_mm.min() / np.array([DIAPHRAGM_MM, CHEST_WALL_MM])
        steps = np.minimum(steps, 1)
        shares = self._interpolate(time_s, steps, 4, negligible)
        if self.settings.heartbeat:
            systole = self.breathing.systole(time_s).astype(np.float32)
            for state, rows, weights in self._interpolate(time_s, 2 * steps, 2, negligible):
                shares.append((state._replace(systole=True), rows, weights * systole[rows]))
        return shares

    def _interpolate(self, time_s: Array, steps: Array, order: int, negligible: float) -> list[Share]:
        abdomen, chest = (self.breathing.waveforms(time_s) / steps).T
        (a, a_weights), (c, c_weights) = lagrange_stencil(abdomen, order), lagrange_stencil(chest, order)
        weights = a_weights[:, :, None] * c_weights[:, None]
        weights[np.abs(weights) <= negligible] = 0
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        rows, i, j = np.nonzero(weights)
        weights = weights[rows, i, j].astype(np.float32)
        shifted = (time_s[rows] >= self.breathing.shift_time_s) & any(self.breathing.shift_mm)
        nodes = np.column_stack([a[rows, i], c[rows, j], shifted])
        _, which = np.unique(nodes @ [2**20, 2, 1], return_inverse=True)
        shares = []
        for members in np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which)))[:-1]:
            node = nodes[members[0]]
            state = State(*(node[:2] * steps).tolist())
            state = state._replace(shift_mm=self.breathing.shift_mm) if node[2] else state
            shares.append((state, rows[members], weights[members]))
        return shares

    def _receiver_phase(self, readouts: Array) -> Array:
        """(n,) phasors. A navigator-only scan takes up the drift three minutes in, where training left it."""
        minutes = readouts * TR_S / 60 + (3 if self.settings.mode == "navigators" else 0)
        return np.exp(1j * np.radians(self.settings.phase_drift_deg) * minutes).astype(np.complex64)


def _chunks(values: Array, size: int) -> list[Array]:
    return np.split(values, range(size, len(values), size))
