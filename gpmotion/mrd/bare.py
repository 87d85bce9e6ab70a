"""Bare arrays: BART's cfl and NumPy's npy."""

from collections.abc import Collection
from pathlib import Path
from tokenize import TokenError

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.files.cfl import read_cfl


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


def as_samples(source: Path, array: Array, k: Array | None, *, bart_order: bool) -> Array:
    """(n_readouts, n_coils, n_samples), from that layout or with samples first and coils last.

    A trajectory ``k`` tells which; without one, ``bart_order`` or a fourth dimension means samples first.
    """
    if array.dtype.kind != "c":
        raise InputError(source, f"it holds {array.dtype}, not complex samples", "Save the raw complex data")
    shape = array.shape
    if array.ndim > 4 and shape[0] == 1:  # BART's further dimensions, such as time, continue the readouts
        array = np.moveaxis(array, 3, -1).reshape(shape[1], -1, shape[3], order="F")
    array, bart_order = array.squeeze(), bart_order or array.ndim > 3
    readings = []
    if array.ndim == 2:
        readings = [array[:, None], array.T[:, None]]
    elif array.ndim == 3:
        readings = [array, array.transpose(1, 2, 0), array.transpose(1, 0, 2), array.transpose(0, 2, 1)]
    if bart_order:
        readings = readings[1:2] + readings
    for samples in readings:
        if samples.size and (k is None or samples.shape[::2] == k.shape[:2]):
            return samples
    n_readouts, n_samples = ("readouts", "samples") if k is None else k.shape[:2]
    remedy = f"Give [1, {n_samples}, {n_readouts}, coils] or [{n_readouts}, coils, {n_samples}]"
    fit = "" if k is None else ", which does not fit the trajectory"
    raise InputError(source, f"its shape is {list(shape)}{fit}", remedy)


def as_noise(source: Path, array: Array, n_coils: int) -> Array:
    """(n_coils, n) from an array of any layout in which one dimension counts the coils."""
    axes = [axis for axis, length in enumerate(array.shape) if length == n_coils]
    if n_coils == 1 and array.size:
        return array.reshape(1, -1)
    if len(axes) != 1 or not array.size:
        cause = f"its shape {list(array.shape)} has not exactly one dimension of {n_coils} coils"
        raise InputError(source, cause, f"Give the noise samples as [{n_coils}, samples]")
    return np.moveaxis(array, axes[0], 0).reshape(n_coils, -1)
