"""Bare arrays to an ISMRMRD file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from gpmotion.core.arrays import Array
from gpmotion.core.config.load import describe_invalid
from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.core.progress import Progress, silent
from gpmotion.files.atomic import check_output
from gpmotion.files.cfl import cfl_pair
from gpmotion.mrd import matlab
from gpmotion.mrd.acquired_matrix import sample_steps
from gpmotion.mrd.acquisition import check_limits
from gpmotion.mrd.bare_arrays import as_noise, as_samples, as_trajectory, check_echo_axis, is_npy, read_array
from gpmotion.mrd.header import parse_header
from gpmotion.mrd.placement import settle_grid
from gpmotion.mrd.trajectory_unit import settle_unit
from gpmotion.mrd.writer import Readouts, write_scan

_BLOCK_BYTES = 16 << 20
_NOISE_SAMPLES = 256  # in each noise readout that is written
_OVERSAMPLING_RANGE = (0.95, 4.2)  # from none to four times, with rounding; another unit falls outside
_EDGE_ROUNDING = 0.05  # cycles per field of view by which a spoke may pass the edge of its matrix
_CHECKED_SPOKES = 512


@dataclass(frozen=True, eq=False)
class Converted:
    """What was written."""

    n_readouts: int
    n_coils: int
    n_samples: int
    grid: Grid
    tr_s: float
    trajectory_unit: str | None
    """That in which the trajectory was read; ``None`` without one."""


def convert(
    data: str | Path,
    output: str | Path,
    *,
    fov_mm: float | Sequence[float],
    orientation: str | Sequence[Sequence[float]],
    trajectory: str | Path | None = None,
    trajectory_unit: str | None = None,
    noise: str | Path | None = None,
    matrix: int | Sequence[int] | None = None,
    tr_ms: float | None = None,
    centre_mm: Sequence[float] | None = None,
    progress: Progress = silent,
) -> Converted:
    """Write a cfl or npy array of readouts, or a MATLAB ``DataStruct``, as ISMRMRD, in the same order."""
    data, output = Path(data), Path(output)
    given = [Path(each) for each in (data, trajectory, noise) if each]
    check_output(output, [*given, *(part for each in given for part in cfl_pair(each))])
    fields = matlab.read_data_struct(data) if matlab.is_matlab(data) else {matlab.SAMPLES: read_array(data)}

    k, is_unit_stated = None, trajectory_unit is not None
    if trajectory:
        k = as_trajectory(Path(trajectory), read_array(Path(trajectory)))
        trajectory_unit = trajectory_unit or (None if is_npy(Path(trajectory)) or matrix else "cycles/fov")
    elif matlab.COORDINATES in fields:  # their largest radius is the matrix size
        k = as_trajectory(data, fields[matlab.COORDINATES]) / (1 if trajectory_unit else 2)
        trajectory_unit = trajectory_unit or "cycles/fov"
    samples = as_samples(data, fields[matlab.SAMPLES], k, bart_order=not is_npy(data))
    n_readouts, n_coils, n_samples = samples.shape
    check_limits(str(data), 0, n_coils, n_samples, 3)
    if k is None:
        check_echo_axis(data, samples)
    elif trajectory_unit and not is_unit_stated:
        _check_assumed_unit(Path(trajectory or data), k)
    if tr_ms is None and matlab.REPETITION_TIME in fields:
        tr_ms = 1e3 * float(fields[matlab.REPETITION_TIME].real.flat[0])
    if tr_ms is None:
        raise InputError(data, "it gives no TR", "Give --tr-ms")
    if matrix is None:
        if k is None or trajectory_unit != "cycles/fov":
            raise InputError(data, "its matrix size is unknown", "Give --matrix")
        matrix = (2 * np.ceil(np.abs(k).max(axis=(0, 1)) - _EDGE_ROUNDING)).astype(int).tolist()

    stated = {"fov_mm": fov_mm, "matrix": matrix, "tr_ms": tr_ms, "orientation": orientation}
    try:
        options = ScanOptions.model_validate(
            stated | {"centre_mm": centre_mm, "trajectory_unit": trajectory_unit}
        )
    except ValidationError as error:
        raise InputError(data, describe_invalid(error), "Correct that option") from None
    header = parse_header(b"", str(data))
    try:
        grid = settle_grid(str(data), header, bytes(48), options)
        if k is not None:
            trajectory_unit, scale = settle_unit(
                str(trajectory or data), np.abs(k).max(axis=(0, 1)), grid, header, options
            )
            k = k * (scale * grid.fov_mm).astype(np.float32)
    except InputError as error:
        raise InputError(
            error.source, error.cause, "Check --fov-mm, --matrix, --orientation and --trajectory-unit"
        ) from None

    noise_samples = None
    if noise:
        noise_samples = as_noise(Path(noise), read_array(Path(noise)), n_coils)
    elif matlab.COVARIANCE in fields:
        noise_samples = matlab.noise_of_covariance(
            data, fields[matlab.COVARIANCE], n_coils, 4 * _NOISE_SAMPLES
        )
    write_scan(output, grid, tr_ms / 1e3, _blocks(samples, k, noise_samples, progress))
    return Converted(
        n_readouts, n_coils, n_samples, grid, tr_ms / 1e3, None if k is None else trajectory_unit
    )


def _check_assumed_unit(source: Path, k: Array) -> None:
    """Refuse (n, n_samples, 3) whose samples are not spaced as in cycles per field of view."""
    step = float(np.median(sample_steps(k[:: len(k) // _CHECKED_SPOKES + 1]))) if k.shape[1] > 1 else 0.0
    if not _OVERSAMPLING_RANGE[0] * step <= 1 <= _OVERSAMPLING_RANGE[1] * step:
        cause = f"in its format's usual unit, the samples are {step:.3g} cycles per field of view apart"
        raise InputError(source, f"{cause}, so distances may be wrong", "Give --trajectory-unit and --matrix")


def _blocks(samples: Array, k: Array | None, noise: Array | None, progress: Progress) -> Iterator[Readouts]:
    if noise is not None:
        for start in range(0, noise.shape[1], _NOISE_SAMPLES):
            yield Readouts(noise[None, :, start : start + _NOISE_SAMPLES], dwell_us=0)
    n_rows = max(_BLOCK_BYTES // (8 * samples[0].size), 1)
    for start in range(0, len(samples), n_rows):
        block = samples[start : start + n_rows]
        trajectory = np.empty((*block.shape[::2], 0)) if k is None else k[start : start + n_rows]
        yield Readouts(block, trajectory, dwell_us=0)
        progress("Writing readouts", start + len(block), len(samples))
