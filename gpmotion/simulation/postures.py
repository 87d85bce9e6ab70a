"""Which postures to render for a set of readouts, and how much of each a readout takes.

Every readout sees the subject in a posture of its own. Rendering each would take hours, so the subject is
rendered on a lattice of the two breathing waveforms, and a readout is a Lagrange interpolation between the
lattice's k-spaces. Each further waveform adds the difference between truly displaced renderings, on a coarser
lattice that follows the breath.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.simulation.breathing import Breathing
from gpmotion.simulation.deformation import CHEST_WALL_MM, DIAPHRAGM_MM
from gpmotion.simulation.interpolation import lagrange_stencil
from gpmotion.simulation.physiology import SLOW_KNOT_S, Physiology
from gpmotion.simulation.renderer import State
from gpmotion.simulation.settings import Settings

EPOCH_S = 2 * SLOW_KNOT_S
"""For this long the lattice holds the slow waveforms at their values in its middle."""
_CHEST_SLACK = (
    0.5  # of a breath: the coarse lattice lets the chest follow the abdomen, unless they differ more
)

Blend = tuple[tuple[State, float], ...]
"""An image that is a weighted sum of postures."""


class Share(NamedTuple):
    """An image, the readouts that draw on it, and their weights."""

    blend: Blend
    rows: Array
    weights: Array


class _Term(NamedTuple):
    """One term of the image's change with a waveform."""

    coefficients: dict[float, float]
    """Of the renderings at these values of the waveform."""
    weight: Callable[[Array], Array] = lambda value: value
    stride: int = 1
    """Of the coarse lattice; 2 for small terms, and for motion far from the target."""


_CHORD, _SLOPE = {1.0: 1.0, 0.0: -1.0}, {1.0: 0.5, -1.0: -0.5}
_PARABOLA = [  # through −1.5, 0 and 1.5, which span most breaths
    _Term({1.5: 1 / 3, -1.5: -1 / 3}),
    _Term({1.5: 2 / 9, 0.0: -4 / 9, -1.5: 2 / 9}, np.square, 2),
]
_TERMS = {
    "systole": [
        _Term(_CHORD),
        _Term({0.5: 1.0, 0.0: -0.5, 1.0: -0.5}, lambda value: 4 * value * (1 - value), 2),
    ],
    "pulse": [_Term(_CHORD)],
    "wave-cos": [_Term(_SLOPE, stride=2)],
    "wave-sin": [_Term(_SLOPE, stride=2)],
    "breath-3": _PARABOLA,
    "breath-4": _PARABOLA,
}


class Postures:
    """Plans the renderings of one scan. Times count from its start."""

    def __init__(self, settings: Settings, breathing: Breathing) -> None:
        self._settings, self._breathing = settings, breathing
        self._physiology = Physiology(settings, breathing)
        self._has_slow = bool(self._physiology.slow(np.zeros(1)))

    def epochs(self, time_s: Array) -> Array:
        """(n,) integers. Readouts of different epochs share no rendering."""
        return ((self._settings.clock_s + time_s) // EPOCH_S).astype(int) * self._has_slow

    def breathing(self, time_s: Array, step_voxels: float, negligible: float) -> list[Share]:
        """Cubic in both waveforms, between postures ``step_voxels`` apart; linear for ``--heartbeat``."""
        steps = self._steps(step_voxels)
        shares = self._fine(time_s, steps, 4, negligible)
        if self._settings.heartbeat:
            systole = self._breathing.systole(time_s).astype(np.float32)
            for ((state, _),), rows, weights in self._fine(time_s, 2 * steps, 2, negligible):
                shares.append(Share(((state._replace(systole=True), 1.0),), rows, weights * systole[rows]))
        return shares

    def changes(self, time_s: Array, order: int) -> list[Share]:
        """What the other waveforms add, with this many coarse postures to a readout, sorted by posture."""
        changes = []
        for name, values in self._physiology.fast(time_s).items():
            for coefficients, weight, stride in _TERMS[name]:
                for ((state, _),), rows, weights in self.coarse(time_s, order, stride):
                    blend = tuple((state.but({name: value}), each) for value, each in coefficients.items())
                    changes.append((state, Share(blend, rows, weights * weight(values[rows]))))
        if self._has_slow:
            knots = (self._settings.clock_s + time_s) / SLOW_KNOT_S
            for ((state, _),), rows, weights in self.coarse(time_s, order):
                middle = 2 * self.epochs(time_s[rows[:1]])[0] + 1
                for side in (-1, 1):
                    blend = ((state.but(self._slow(middle + side)), 1.0), (state, -1.0))
                    changes.append(
                        (state, Share(blend, rows, weights * np.maximum(side * (knots[rows] - middle), 0)))
                    )
        return [
            Share(blend, rows[weights != 0], weights[weights != 0].astype(np.float32))
            for _, (blend, rows, weights) in sorted(changes, key=lambda change: change[0])
            if np.any(weights)
        ]

    def coarse(self, time_s: Array, order: int, stride: int = 1) -> list[Share]:
        """The subject on a lattice that follows the breath, ``stride`` voxels apart at the diaphragm."""
        step = self._steps(1.0)[0]
        abdomen, chest = self._breathing.waveforms(time_s).T
        lead = chest - abdomen
        lead *= np.clip(np.abs(lead) / _CHEST_SLACK - 1, 0, 1)
        stencils = lagrange_stencil(abdomen / (stride * step), order), lagrange_stencil(lead, 2)
        return self._gather(time_s, *stencils, 1e-9, lambda a, c: (a * stride * step, a * stride * step + c))

    def _steps(self, voxels: float) -> Array:
        """(2,) the change of each breathing waveform that moves tissue so far."""
        spacing_mm = self._settings.grid.spacing_mm.min()
        return np.minimum(voxels * spacing_mm / np.array([DIAPHRAGM_MM, CHEST_WALL_MM]), 1)

    def _slow(self, knot: int) -> dict[str, float]:
        values = self._physiology.slow(np.array([knot * SLOW_KNOT_S]))
        return {name: float(value[0]) for name, value in values.items()}

    def _fine(self, time_s: Array, steps: Array, order: int, negligible: float) -> list[Share]:
        abdomen, chest = (self._breathing.waveforms(time_s) / steps).T
        stencils = lagrange_stencil(abdomen, order), lagrange_stencil(chest, order)
        return self._gather(time_s, *stencils, negligible, lambda a, c: (a * steps[0], c * steps[1]))

    def _gather(
        self,
        time_s: Array,
        first: tuple[Array, Array],
        second: tuple[Array, Array],
        negligible: float,
        waveforms: Callable[[int, int], tuple[float, float]],
    ) -> list[Share]:
        """A share for each node of two stencils' product; ``waveforms`` gives its abdomen and chest."""
        (a, a_weights), (c, c_weights), breathing = first, second, self._breathing
        weights = a_weights[:, :, None] * c_weights[:, None]
        weights[np.abs(weights) <= negligible] = 0
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        rows, i, j = np.nonzero(weights)
        weights = weights[rows, i, j].astype(np.float32)
        shifted = (time_s >= breathing.shift_time_s) & any(breathing.shift_mm)
        settled = self._physiology.settled(time_s).get("settled", 0 * time_s).astype(int)
        nodes = np.column_stack(
            [self.epochs(time_s)[rows], settled[rows], a[rows, i], c[rows, j], shifted[rows]]
        )
        _, which = np.unique(nodes @ [2**41, 2**40, 2**20, 2, 1], return_inverse=True)
        shares = []
        for members in np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which)))[:-1]:
            epoch, has_settled, *node, has_shifted = nodes[members[0]].tolist()
            abdomen, chest = waveforms(*node)
            state = State(
                float(abdomen), float(chest), breathing.shift_mm if has_shifted else (0.0, 0.0, 0.0)
            )
            state = state.but(self._slow(2 * epoch + 1) | {"settled": float(has_settled)})
            shares.append(Share(((state, 1.0),), rows[members], weights[members]))
        return shares
