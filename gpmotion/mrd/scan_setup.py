"""Settling a training scan's geometry, units and sequence from its first readouts."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, groupby

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.scan import Setup
from gpmotion.mrd.acquired_matrix import acquired_grid, check_trajectory_scale
from gpmotion.mrd.acquisition import Acquisition
from gpmotion.mrd.couch import table_mm
from gpmotion.mrd.first_readouts import previews, settle_tr, usual_length, usual_pose, usual_table
from gpmotion.mrd.header import Header
from gpmotion.mrd.placement import settle_grid
from gpmotion.mrd.trajectory_unit import settle_unit
from gpmotion.sequences.known import SEQUENCES
from gpmotion.sequences.radial import PARALLEL, SENSELESS_K, delayed

_FLAT = 0.01  # of the directions' widest spread; less is rounding, and no further dimension
_SAME_COLUMN = 1e-4  # of its largest value: rounding in a column that never changes
_MOST_ASTRAY = 0.08  # of a spoke's length from a line through k = 0; gradient errors give far less
_CHECKED_EVERY = 7  # readouts; prime, so as not to keep meeting navigators
_NEEDS_3D = "gpmotion needs a 3D radial scan with navigators"


@dataclass(frozen=True, eq=False)
class Survey:
    """How to read a scan that has a trajectory."""

    setup: Setup
    """Without a signature."""
    order: tuple[int, ...]
    """As ``Signature.order``."""
    unit: str
    scale: Array
    """(3,) from the stored trajectory to cycles/mm."""
    spoke_length: int | None
    """The kept samples of an imaging spoke, if any was seen."""


def survey_scan(source: str, header: Header, readouts: Iterable[Acquisition], options: ScanOptions) -> Survey:
    """Read on until a sequence is recognised; refuse a scan that is not 3D radial or shows none."""
    for index, preview in enumerate(previews(source, readouts)):
        traced = [each for each in preview if each.trajectory.shape[1] >= 3]
        with np.errstate(invalid="ignore"):
            lines = [each.trajectory[each.kept, :3].astype(float) for each in traced]
            sound = [np.abs(line).max() < SENSELESS_K and (line[0] != line[-1]).any() for line in lines]
        traced, lines = list(compress(traced, sound)), list(compress(lines, sound))
        if index == 0:
            _require_3d_radial(source, header, preview, lines)
        spans = np.reshape([line[-1] - line[0] for line in lines], (-1, 3))
        directions = spans / np.linalg.norm(spans, axis=1, keepdims=True)
        found = [(each, rows) for each in SEQUENCES.values() if (rows := each.recognise(directions))]
        if found:
            break
    else:
        cause = f"it has no navigators: no {' and no '.join(each.pattern for each in SEQUENCES.values())}"
        raise InputError(source, cause, "; or: ".join(each.remedy for each in SEQUENCES.values()))

    sequence, rows = found[0]
    grid = settle_grid(source, header, usual_pose(preview), options)
    tr_s, _ = settle_tr(source, header, preview, options)
    extent = np.abs(np.concatenate([line[[0, -1]] for line in lines])).max(axis=0)
    acquired = acquired_grid(grid, header, usual_length(traced))
    uncut = traced[rows.start].data.shape[1] / traced[rows.start].n_kept
    unit, scale = settle_unit(source, extent, acquired, header, options, uncut)
    navigators = [delayed(line * scale, options) for line in lines[rows]]
    if len({len(line) for line in navigators}) > 1:
        raise InputError(source, "its navigators differ in length", "Acquire them with one readout")
    check_trajectory_scale(source, np.array(navigators), unit, acquired, header, options)
    names, navigator_k = sequence.place(np.array(navigators), grid.direction)

    along = np.abs(directions @ directions[rows].T) > PARALLEL
    axes = np.where(along.any(axis=1), np.array(names)[along.argmax(axis=1)], -1)
    spokes = [each for each, axis in zip(traced, axes, strict=True) if axis < 0 and not each.is_auxiliary]
    setup = Setup(
        grid,
        len(preview[0].data),
        tr_s,
        navigator_k,
        patient_position=header.patient_position,
        table_mm=table_mm(usual_table(preview)),
        relative_table_mm=header.relative_table_mm,
        sequence=sequence.name,
    )
    return Survey(
        setup, _acquired_order(axes.tolist(), names), unit, scale, usual_length(spokes) if spokes else None
    )


def refuse_untraced(source: str, header: Header, preview: list[Acquisition]) -> InputError:
    """Why readouts without a 3D trajectory cannot be read."""
    n_columns = Counter(each.trajectory.shape[1] for each in preview).most_common(1)[0][0]
    if n_columns in (1, 2):
        kind = "2D Cartesian" if header.trajectory == "cartesian" else "2D"
        return InputError(source, f"it holds {kind} data: its trajectory has {n_columns} columns", _NEEDS_3D)
    remedy = 'If it is a 3D radial scan, set scan.trajectory to "golden-means" or to a cfl or npy file'
    if header.trajectory == "cartesian":
        return InputError(
            source, "it holds Cartesian data, by its header, and no trajectory", f"{_NEEDS_3D}. {remedy}"
        )
    return InputError(source, "it holds no trajectory", remedy)


def _require_3d_radial(source: str, header: Header, preview: list[Acquisition], lines: list[Array]) -> None:
    if 2 * len(lines) < len(preview):
        raise refuse_untraced(source, header, preview)
    spans = np.array([line[-1] - line[0] for line in lines])
    spread = np.linalg.svd(spans, compute_uv=False)
    if len(lines) >= 3 and spread[1] < _FLAT * spread[0]:
        raise InputError(source, "it holds Cartesian data: all its readouts are parallel", _NEEDS_3D)
    third = lines[0][:, 2]
    if (
        third.any()
        and len(lines) >= 3
        and all(
            len(line) == len(third)
            and np.allclose(line[:, 2], third, atol=_SAME_COLUMN * np.abs(third).max())
            for line in lines
        )
    ):
        cause = "it holds 2D data: the third trajectory column never changes, as with a density weight"
        raise InputError(source, cause, _NEEDS_3D)
    if len(lines) >= 3 and spread[2] < _FLAT * spread[0]:
        raise InputError(
            source, "it holds 2D data: all its readouts lie in one plane, or in a stack", _NEEDS_3D
        )
    astray = [
        np.linalg.norm(np.cross(line, span), axis=1).max() / (span @ span)
        for line, span in zip(lines[::_CHECKED_EVERY], spans[::_CHECKED_EVERY], strict=True)
    ]
    if np.median(astray) > _MOST_ASTRAY:
        cause = "it is Cartesian, spiral or stacked: its readouts are not lines through k = 0"
        raise InputError(source, cause, _NEEDS_3D)


def _acquired_order(axes: list[int], fallback: tuple[int, ...]) -> tuple[int, ...]:
    """That of the dynamics that stand alone between spokes."""
    runs = (tuple(run) for _, run in groupby(axes, lambda axis: axis < 0))
    orders = Counter(run for run in runs if sorted(run) == sorted(fallback))
    return orders.most_common(1)[0][0] if orders else fallback
