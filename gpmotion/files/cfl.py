"""BART's file format: a text header with the dimensions beside column-major complex64 values."""

import math
from pathlib import Path

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError

_VALUE = np.dtype("<c8")
_HEADER_BYTES = 1 << 20
_MAX_DIMENSIONS = 32
_REMEDY = "Give a .cfl file and its .hdr file as BART writes them"


def cfl_pair(path: str | Path) -> tuple[Path, Path]:
    """The header and the data file of ``name``, ``name.cfl`` or ``name.hdr``."""
    stem = Path(path).with_suffix("") if Path(path).suffix in (".cfl", ".hdr") else path
    return Path(f"{stem}.hdr"), Path(f"{stem}.cfl")


def read_cfl(path: str | Path, *, mapped: bool = False) -> Array:
    """A complex64 array indexed as in BART, without its trailing dimensions of length 1.

    ``mapped`` gives a read-only view of the file, for an array that need not fit in memory.
    """
    header, data = cfl_pair(path)
    try:
        shape = _read_shape(header)
        found, expected = data.stat().st_size, math.prod(shape) * _VALUE.itemsize
        if found != expected:
            cause = f"it holds {found} bytes, but the dimensions {shape} in its header need {expected}"
            raise InputError(data, cause, _REMEDY)
        values = np.memmap(data, _VALUE, "r") if mapped else np.fromfile(data, _VALUE)
    except OSError as error:
        raise InputError(error.filename or data, f"cannot be read ({error.strerror})", _REMEDY) from error
    return values.reshape(shape, order="F")


def write_cfl(path: str | Path, array: Array) -> None:
    """Write an array whose axes are BART's dimensions."""
    header, data = cfl_pair(path)
    with data.open("wb") as file:
        file.write(np.asarray(array, _VALUE, order="F").ravel(order="F").data)
    header.write_text(f"# Dimensions\n{' '.join(map(str, array.shape or (1,)))}\n", "ascii", newline="\n")


def _read_shape(header: Path) -> tuple[int, ...]:
    with header.open("rb") as file:
        lines = [line.strip() for line in file.read(_HEADER_BYTES).splitlines() if line.strip()]
    try:
        shape = [int(length) for length in lines[lines.index(b"# Dimensions") + 1].split()]
    except (ValueError, IndexError) as error:
        raise InputError(header, "no whole numbers follow a line '# Dimensions'", _REMEDY) from error
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    if min(shape) < 1 or len(shape) > _MAX_DIMENSIONS:
        raise InputError(header, f"the dimensions {shape[:_MAX_DIMENSIONS]} describe no array", _REMEDY)
    return tuple(shape)
