"""The slow modes of a new model, and the changes that each would make in the navigators."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.fitting.drift import Drift
from gpmotion.fitting.lowrank import TISSUE
from gpmotion.fitting.responses import Responses
from gpmotion.motion.model import MotionModel
from gpmotion.motion.slow import DOUBT, DRIFT, SHIFT, TURN, TURNED, UPDATE, SlowModes, knots_mm
from gpmotion.navigators.disturbances import Disturbances
from gpmotion.navigators.features import Features
from gpmotion.navigators.slow_changes import SlowChanges
from gpmotion.numerics.principal import principal_axes

_N_MODES, _N_DRIFTS = 30, 72  # that the model follows, and that the follower allows for
_N_AXES, _N_POCKETS = 320, 700  # each step of the follower costs n_axes² (n_axes + n_pockets)
_N_POINTS = 1500  # that stand for a kind of tissue
_WIDER = 2.0  # later breathing may stray this many times as far as in training
_MAIN_COMPONENTS, _FARTHER_MM = 6, 2.0  # and the main components' edges may lie this much elsewhere
_NONLINEARITY = 0.03  # of a feature's variation, which no averaging removes
_TYPICAL_MOVE_MM, _TYPICAL_DRIFT_MM = 5.0, 10.0  # the axes favour changes of this size


class Drifts(NamedTuple):
    """The independent drifts that tracking allows for."""

    mixing: Array
    """(n_drifts, 3 n_waves) makes them of the prior's fields."""
    sizes_mm: Array
    spread: Array
    """As ``SlowChanges.drift_mm`` and ``spread``."""


def with_slow_modes(motion: MotionModel, image: Array, drift: Drift) -> tuple[MotionModel, Drifts]:
    """Complete a ``motion`` that has its cavity. ``image`` is its reference."""
    grid, rng, solid = motion.grid, np.random.default_rng(0), image > TISSUE
    moving_mm, wall_mm, organs_mm = (
        grid.to_patient(rng.choice(np.argwhere(mask if mask.any() else solid), _N_POINTS))
        for mask in (motion.moving, solid & (motion.cavity < 0.5), solid & (motion.cavity >= 0.5))
    )
    sampled = drift.at(np.r_[moving_mm, organs_mm]).reshape(-1, 6 * _N_POINTS).astype(float)
    mixing = principal_axes(sampled.T, _N_DRIFTS).T
    sizes_mm = np.sqrt(3 * np.mean((mixing[:_N_MODES] @ sampled) ** 2, axis=1))
    layers = np.tensordot(
        (mixing[:_N_MODES] / sizes_mm[:, None]).astype("f4"), drift.at(knots_mm(grid).reshape(-1, 3)), 1
    )
    motion = replace(motion, slow=_modes(motion, layers))

    products = []
    for points_mm in (moving_mm, wall_mm):
        cavity = motion.cavity[*np.round(grid.to_index(points_mm)).astype(int).T]
        basis = motion.at(points_mm).basis[: len(motion.fields) + len(SHIFT + TURN)]
        basis = np.r_[basis, np.tensordot(mixing, drift.at(points_mm), 1) * cavity[:, None]]
        products.append(basis.transpose(2, 0, 1) @ basis.transpose(2, 1, 0) / _N_POINTS)
    return motion, Drifts(mixing, sizes_mm, np.r_[products[0], products[1].mean(axis=0, keepdims=True)])


def slow_changes(
    positions_mm: Array,
    computed: Responses,
    drifted: Array,
    allowed: Drifts,
    features: Features,
    disturbances: Disturbances,
) -> SlowChanges:
    """What the slow modes, and all that may be mistaken for them, do to three navigators.

    ``positions_mm`` are those of the projections, and ``drifted`` the ``drift_responses``.
    """
    mixing, sizes_mm, spread = allowed
    mean = features.mean.reshape(computed.pose.shape[1:])
    pose, bend, slide = (each.reshape(len(each), -1) * features.scale for each in computed[:3])
    errors = [each.reshape(len(each), -1) * features.scale.astype(np.float32) for each in computed[3:]]
    drifts = mixing @ drifted * features.scale
    pockets = disturbances.pockets[:_N_POCKETS] * features.scale
    quick = np.r_[
        _breathing(features, mean.shape, positions_mm),
        disturbances.eddy * features.scale,
    ]
    certain = 100 * np.r_[quick, pose, bend, slide]
    likely = [
        _TYPICAL_DRIFT_MM * drifts,
        pockets / np.sqrt(len(pockets)),
        *(_TYPICAL_MOVE_MM * each for each in errors),
    ]
    axes = principal_axes(np.concatenate([certain, *likely], dtype=np.float32), min(_N_AXES, mean.size // 2))

    def covariance(changes: Array) -> Array:
        along = (changes @ axes.astype(changes.dtype)).astype(float)
        return along.T @ along

    nonlinear = axes.T * (_NONLINEARITY**2 * features.scaled[features.usual].var(axis=0)) @ axes
    pose_error = np.array([covariance(each) for each in errors])
    return SlowChanges(
        axes.T.astype(np.float32), pose @ axes, bend @ axes, slide @ axes, pose_error,
        covariance(quick) + nonlinear, (pockets @ axes).astype(np.float32), drifts @ axes, sizes_mm, spread,
    )  # fmt: skip


def _breathing(features: Features, shape: tuple[int, ...], positions_mm: Array) -> Array:
    """(n, n_features) independent changes that span the scaled features of later breathing."""
    usual, axes = features.scaled[features.usual], features.axes
    components = (axes * np.std(usual @ axes, axis=0)).T
    main = (components[:_MAIN_COMPONENTS] / features.scale).reshape(-1, 1, *shape)
    slopes = np.gradient(main, positions_mm, axis=-1) * np.eye(3)[..., None, None]
    return np.r_[_WIDER * components, _FARTHER_MM * slopes.reshape(-1, len(axes)) * features.scale]


def _modes(motion: MotionModel, drifts: Array) -> SlowModes:
    """``drifts`` are (n, n_knots, 3)."""
    grid, names = motion.grid, [*SHIFT, *TURN, *TURNED, *[DRIFT] * len(drifts), *DOUBT, *UPDATE]
    modes, offset_mm = SlowModes.nothing(names, grid), knots_mm(grid) - grid.centre_mm
    first = _layers_of(motion, motion.fields[0])
    for axis, unit in enumerate(np.eye(3)):
        modes.layers[names.index(SHIFT[axis])] = np.tile(unit, 2)
        modes.layers[names.index(TURN[axis])] = np.tile(np.radians(np.cross(unit, offset_mm)), 2)
        modes.variance[names.index(DOUBT[axis]), ..., axis] = 1
    head = np.array([0.0, 0.0, 1.0])
    modes.layers[names.index(TURNED[0])] = np.tile(np.radians(1) ** 2 / 2 * offset_mm * (head - 1), 2)
    modes.layers[names.index(TURNED[1])] = np.concatenate(np.radians(np.cross(head, first)), axis=-1)
    start = names.index(DRIFT)
    modes.layers[start : start + len(drifts), ..., :3] = drifts.reshape(-1, *offset_mm.shape)
    modes.variance[names.index(DOUBT[3]), ..., 3:] = 1
    mistaken = head - first / motion.fields[0, motion.moving, 2].mean()  # a shift that is read as a breath
    modes.variance[names.index(DOUBT[4])] = np.concatenate(np.minimum(mistaken**2, 1), axis=-1)
    return modes


def _layers_of(motion: MotionModel, field: Array) -> Array:
    """(2, *knots, 3) the mean of a (*shape, 3) field around each knot, in the cavity and in the wall."""
    knots = np.moveaxis(motion.grid.to_index(knots_mm(motion.grid)), -1, 0)
    width = [2 * (size // count) + 1 for size, count in zip(motion.grid.shape, knots.shape[1:], strict=True)]

    def local(values: Array) -> Array:
        return ndimage.map_coordinates(ndimage.uniform_filter(values, width), knots, order=1, mode="nearest")

    return np.array([
        np.stack([local(side * field[..., axis]) for axis in range(3)], -1) / (local(side)[..., None] + 1e-3)
        for side in (motion.cavity, 1 - motion.cavity)
    ])  # fmt: skip
