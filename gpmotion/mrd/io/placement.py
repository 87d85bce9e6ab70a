"""Where a scan lies in the patient: its grid from header, readouts and configuration."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.scan import MAX_MATRIX, ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.mrd.io.header import Header

_POSITION_TOLERANCE_MM = 0.1  # more than a converter's rounding
_DIRECTION_TOLERANCE = 2e-3  # 0.3 mm at the edge of a 300 mm field of view
_ORTHOGONAL_TOLERANCE = 0.02  # in a dot product; directions typed to two decimals pass
SAME_FOV = 1e-3  # a share: a header's rounding
_FOV_RANGE_MM = (10, 10_000)
_THINNEST_SLAB = 0.1  # of the widest side; a header that says less gives one slice's thickness, as GE's does


def listed(values: Array | tuple[float, ...], separator: str = ", ") -> str:
    """Numbers for a message."""
    return separator.join(f"{round(float(value), 3) + 0:g}" for value in values)


def settle_grid(
    source: str, header: Header, pose: bytes, options: ScanOptions, fallback: Grid | None = None
) -> Grid:
    """The configuration outranks the file; ``fallback`` supplies what neither says."""
    fov_mm = options.fov_mm or header.fov_mm
    matrix = options.matrix or (header.matrix if header.matrix and min(header.matrix) >= 2 else None)
    stored = np.frombuffer(pose, "<f4").astype(float)
    centre_mm = np.array(options.centre_mm or stored[:3], float)
    direction = np.array(options.orientation or stored[3:], float).reshape(3, 3).T
    if fallback is not None:
        fov_mm, matrix = fov_mm or tuple(fallback.fov_mm), matrix or fallback.shape
        if not direction.any():
            direction, centre_mm = fallback.direction, centre_mm if centre_mm.any() else fallback.centre_mm
    missing = {"fov_mm": not fov_mm, "matrix": not matrix, "orientation": not direction.any()}
    if not (fov_mm and matrix) or missing["orientation"]:
        keys = [key for key, absent in missing.items() if absent]
        names = {"fov_mm": "field of view", "matrix": "3D matrix", "orientation": "orientation"}
        cause = "the file gives no " + " and no ".join(names[key] for key in keys)
        raise InputError(
            source, cause, f"Set {' and '.join(f'scan.{key}' for key in keys)} in the configuration"
        )
    if max(matrix) > MAX_MATRIX:
        cause = f"its matrix {listed(matrix, '×')} is past the limit of {MAX_MATRIX} along each axis"
        raise InputError(source, cause, "Set a smaller scan.matrix in the configuration")
    is_one_slice = fov_mm is header.fov_mm and min(fov_mm) < _THINNEST_SLAB * max(fov_mm)
    if is_one_slice or not _FOV_RANGE_MM[0] <= min(fov_mm) <= max(fov_mm) <= _FOV_RANGE_MM[1]:
        cause = f"a field of view of {listed(fov_mm, '×')} mm is not that of a 3D scan of a person"
        raise InputError(source, cause, "Set scan.fov_mm in the configuration")
    if not (np.abs(centre_mm) < _FOV_RANGE_MM[1]).all():
        raise InputError(source, "its position is senseless", "Set scan.centre_mm in the configuration")
    if not (
        (np.abs(direction) < 2).all()
        and np.allclose(direction.T @ direction, np.eye(3), atol=_ORTHOGONAL_TOLERANCE)
    ):
        cause = "its read, phase and slice directions are not orthogonal unit vectors"
        raise InputError(source, cause, "Set scan.orientation in the configuration")
    if not np.allclose(direction.T @ direction, np.eye(3), atol=1e-12):
        left, _, right = np.linalg.svd(direction)
        direction = left @ right
    shape = tuple(round(count) for count in matrix)
    return Grid(shape, np.array(fov_mm) / shape, centre_mm, direction)


def grid_difference(found: Grid, expected: Grid) -> str | None:
    """How a scan's placement differs from the model's, as the cause of a refusal."""
    if not np.allclose(found.fov_mm, expected.fov_mm, rtol=SAME_FOV):
        name, ours, theirs = (
            "field of view",
            *(f"{listed(each.fov_mm, '×')} mm" for each in (found, expected)),
        )
    elif np.abs(found.centre_mm - expected.centre_mm).max() > _POSITION_TOLERANCE_MM:
        name, ours, theirs = "centre", *(f"({listed(each.centre_mm)}) mm" for each in (found, expected))
    elif np.abs(found.direction - expected.direction).max() > _DIRECTION_TOLERANCE:
        name, ours, theirs = "orientation", *map(describe_orientation, (found, expected))
    else:
        return None
    return f"its {name} is {ours} where the training scan's is {theirs}"


def describe_orientation(grid: Grid) -> str:
    pairs = zip(("read", "phase", "slice"), grid.direction.T, strict=True)
    return ", ".join(f"{name} ({listed(vector)})" for name, vector in pairs)
