"""A pipe from a forked process through shared memory. The system's own holds a megabyte at most."""

import io
import mmap
import os
from typing import IO, Any

_SLOTS, _SLOT_BYTES = 64, 1 << 18
_SIZE_BYTES = 4


def deep_pipe() -> tuple[IO[bytes], IO[bytes]]:
    """The ends to read and to write. After forking, each process closes the one that it does not use."""
    memory = memoryview(mmap.mmap(-1, _SLOTS * _SLOT_BYTES))
    (filled, to_filled), (emptied, to_emptied) = os.pipe(), os.pipe()
    # The reader may empty slots after the writer has gone. Holding both ends of that pipe spares it SIGPIPE.
    reading = _Reading(memory, filled, to_emptied, os.dup(emptied))
    return io.BufferedReader(reading), io.BufferedWriter(_Writing(memory, emptied, to_filled))


class _End(io.RawIOBase):
    """Both ends go round the slots. The writer tells how far each is filled, the reader when it is empty."""

    def __init__(self, memory: memoryview, hearing: int, telling: int, *held: int) -> None:
        self._memory, self._hearing, self._telling = memory, hearing, telling
        self._descriptors, self._n_taken = [hearing, telling, *held], 0

    def _next_slot(self, size: int) -> memoryview:
        start = self._n_taken % _SLOTS * _SLOT_BYTES
        self._n_taken += 1
        return self._memory[start : start + min(size, _SLOT_BYTES)]

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.pop())
        super().close()


class _Writing(_End):
    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if self._n_taken >= _SLOTS and not os.read(self._hearing, 1):
            raise BrokenPipeError
        content = memoryview(data).cast("B")
        slot = self._next_slot(len(content))
        slot[:] = content[: len(slot)]
        os.write(self._telling, len(slot).to_bytes(_SIZE_BYTES))
        return len(slot)


class _Reading(_End):
    _unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            self._unread = self._next_slot(int.from_bytes(os.read(self._hearing, _SIZE_BYTES)))
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        if size and not self._unread:
            os.write(self._telling, b"\0")
        return size
