"""Opening an HDF5 file to read, so that a damaged heap is an error and not an endless loop.

Text and a scan's samples lie in global heaps. A heap is a list of objects, and HDF5 steps over each by its
size even if that is, or wraps to, zero. A stretch of zeros, as a broken copy leaves, is enough.
"""

import atexit
import io
import struct
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import h5py

_SIGNATURE = b"GCOL\1\0\0\0"
_HEAD = struct.Struct("<H6xQ")  # an object's number, 0 for the free space, and its size; or a heap's size
_OPENED: WeakValueDictionary[int, h5py.File] = WeakValueDictionary()


def open_hdf5(path: Path) -> h5py.File:
    """Without locking it. Reading raises ``ValueError`` at a broken heap."""
    file = h5py.File(path, "r", locking=False)
    if file.id.get_create_plist().get_sizes()[1] != 8 or file.mode != "r":  # rare sizes, or not on disk yet
        return file
    file.close()
    file = h5py.File(_Watched(path), "r", locking=False)
    _OPENED[id(file)] = file
    return file


@atexit.register
def _close_all() -> None:
    """Or HDF5 would close what an abandoned reader holds after Python has ended, and crash."""
    for file in list(_OPENED.values()):
        file.close()


class _Watched(io.FileIO):
    """HDF5 reads the start of a heap and then any rest, before it steps through it."""

    _begun = b""

    def readinto(self, buffer: Any) -> int:
        content = memoryview(buffer)
        count = super().readinto(content) or 0
        if self._begun:
            heap, self._begun = self._begun + content, b""
            _check(heap)
        elif count >= _HEAD.size and content[:8].tobytes() == _SIGNATURE:
            if _HEAD.unpack_from(content)[1] > count:
                self._begun = content.tobytes()
            else:
                _check(content.tobytes())
        return count

    def __del__(self) -> None:
        self.close()  # h5py only lets go of it


def _check(heap: bytes) -> None:
    position, end = _HEAD.size, min(_HEAD.unpack_from(heap)[1], len(heap))
    while position + _HEAD.size <= end:
        number, size = _HEAD.unpack_from(heap, position)
        if not (number or size) or size >= 1 << 32:
            raise ValueError("its heap is broken")
        position += _HEAD.size + size + -size % 8 if number else size
