"""Bare arrays: BART's cfl and NumPy's npy."""

from collections.abc import Collection
from pathlib import Path
from tokenize import TokenError

import numpy as np

from gpmotion.arrays import Array
from gpmotion.errors import InputError
from gpmotion.recon.cfl import read_cfl


def is_npy(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(6) == b"\x93NUMPY"
    except OSError:
        return False


def read_array(path: Path) -> Array:
    """A read-only view of the numbers in an npy file or a cfl pair."""
    if not is_npy(path):
        if path.suffix.lower() == ".npy":
            cause = "this is not an npy file" if path.exists() else "no such file"
            raise InputError(path, cause, "Give an array saved by numpy.save")
        return read_cfl(path, mapped=True)
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError, SyntaxError, TokenError) as error:
        raise InputError(path, f"the npy file is truncated or damaged ({error})", "Save it again") from error
    if array.dtype.kind not in "iufc":
        raise InputError(path, f"it holds {array.dtype}, not numbers", "Save a plain array of numbers")
    return array


def as_trajectory(source: Path, array: Array, lengths: Collection[int] = ()) -> Array:
    """(n_spokes, n_samples, 3) float32 from that layout or BART's; ``lengths`` are the possible n_samples."""
    shape = array.shape
    array = array.squeeze()
    readings = []
    if array.ndim >= 3 and array.shape[0] == 3:
        readings.append(array.reshape(3, array.shape[1], -1, order="F").T)
    if array.ndim == 3 and array.shape[2] == 3:
        readings.append(array)
    readings += [each.swapaxes(0, 1) for each in readings if lengths]
    for k in readings:
        if not lengths or k.shape[1] in lengths:
            if not (np.abs(k) < 1e9).all():
                raise InputError(source, "the trajectory holds NaN or senseless numbers", "Compute it again")
            return np.ascontiguousarray(k.real, np.float32)
    samples = " or ".join(map(str, sorted(lengths))) or "samples"
    remedy = f"Give a 3D trajectory as [3, {samples}, spokes] or [spokes, {samples}, 3]"
    raise InputError(source, f"the trajectory's shape is {list(shape)}", remedy)


def read_trajectory(path: Path, lengths: Collection[int] = ()) -> Array:
    """As :func:`as_trajectory`, from a file."""
    return as_trajectory(path, read_array(path), lengths)
