"""A stack of stars as fastMRI's breast scans hold it: ``kspace`` [2, angles, samples, coils, partitions]."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.mrd.convert.bare_arrays import check_echo_axis, is_npy, read_array

_NAME = "kspace"
_LAYOUT = "[2, angles, samples, coils, partitions], with the real and the imaginary part first"
_LOOKED_AT = 8  # angles, which tell the brightest partition


class StackedArray:
    """Gives one angle at a time, without partitions that are only padding."""

    def __init__(self, source: Path, array: Array | h5py.Dataset) -> None:
        self._source, self._array = source, array
        if array.ndim != 5 or array.shape[0] != 2 or array.dtype.kind not in "if" or not array.size:
            cause = f"its {_NAME} is {list(array.shape)} of {array.dtype}"
            raise InputError(source, cause, f"Give a stack of stars as {_LAYOUT}")
        self.n_angles, self.n_samples, self.n_coils = array.shape[1:4]
        self._kept = slice(None)
        some = np.array([self.angle(int(each)) for each in np.linspace(0, self.n_angles - 1, _LOOKED_AT)])
        level = np.median(np.nan_to_num(np.abs(some)).sum(axis=(2, 3), dtype=float), axis=0)
        if len(filled := np.flatnonzero(level)) < 2:
            raise InputError(source, "fewer than two of its partitions hold samples", f"Give {_LAYOUT}")
        check_echo_axis(source, some[:, level.argmax()])
        self._kept = slice(filled[0], filled[-1] + 1)
        self.n_partitions, self.centre = int(np.ptp(filled)) + 1, int(level.argmax() - filled[0])

    def angle(self, index: int) -> Array:
        """(n_partitions, n_coils, n_samples) complex."""
        try:
            real, imaginary = self._array[:, index]
        except OSError as error:
            raise InputError(self._source, f"the file is damaged ({error})", "Copy it again") from error
        return (real + np.complex64(1j) * imaginary).T[self._kept]


@contextmanager
def open_stack(path: Path) -> Iterator[StackedArray | None]:
    """The stack in an HDF5 or npy file; ``None`` if the file is of another kind."""
    if is_npy(path):
        array = read_array(path)
        yield StackedArray(path, array) if array.ndim == 5 and array.dtype.kind != "c" else None
    elif path.is_file() and h5py.is_hdf5(path) and path.suffix.lower() != ".mat":
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError as error:
            raise InputError(path, f"the HDF5 file is damaged ({error})", "Copy it again") from error
        with file:
            if isinstance(table := file.get(_NAME), h5py.Dataset):
                yield StackedArray(path, table)
            elif file.userblock_size:  # MATLAB's
                yield None
            else:
                raise InputError(
                    path, f"this HDF5 file has no {_NAME}", "An ISMRMRD file needs no conversion"
                )
    else:
        yield None
