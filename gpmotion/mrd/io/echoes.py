"""Choosing one echo where each excitation has several, told apart by ``idx.contrast``."""

from collections.abc import Iterator

from gpmotion.core.errors import InputError
from gpmotion.mrd.io.acquisition import NAVIGATION, OTHER_ECHO, Acquisition
from gpmotion.mrd.io.source import Source


class EchoChoice:
    """Marks the readouts of every echo but the wanted one, which by default is the lowest so far."""

    def __init__(self, source: str, wanted: int | None) -> None:
        self._source, self._wanted = source, wanted
        self._lowest: dict[tuple[bool, bool, int], int] = {}  # each kind of readout may have its own numbers
        self._passed: tuple[object, ...] = ()  # all that mattered of the last readout, if it was wanted
        self.seen: set[int] = set()

    def __call__(self, acquisition: Acquisition) -> Acquisition:
        traits = acquisition.flags, acquisition.echo, acquisition.data.shape, acquisition.n_kept
        if traits == self._passed or acquisition.is_noise:
            return acquisition
        echo, wanted = acquisition.echo, self._wanted
        self.seen.add(echo)
        if wanted is None:
            kind = acquisition.is_signal, acquisition.is_auxiliary, acquisition.flags & NAVIGATION
            wanted = self._lowest[kind] = min(self._lowest.get(kind, echo), echo)
        self._passed = traits if echo == wanted else ()
        return acquisition if echo == wanted else acquisition._replace(flags=acquisition.flags | OTHER_ECHO)

    def finish(self) -> None:
        """Refuse a scan that lacked the wanted echo."""
        if self.seen and self._wanted is not None and self._wanted not in self.seen:
            cause = (
                f"it has no echo {self._wanted}: idx.contrast runs from {min(self.seen)} to {max(self.seen)}"
            )
            raise InputError(self._source, cause, "Correct scan.echo")


class OneEcho:
    """A ``Source`` in which the other echoes are marked."""

    def __init__(self, source: Source, wanted: int | None) -> None:
        self.name, self.format, self.xml = source.name, source.format, source.xml
        self._source, self._wanted = source, wanted

    def __iter__(self) -> Iterator[Acquisition]:
        choice = EchoChoice(self.name, self._wanted)
        yield from map(choice, self._source)
        choice.finish()

    def capacity(self, readout_bytes: int) -> int:
        return self._source.capacity(readout_bytes)

    def other_noise(self) -> Iterator[Acquisition]:
        return self._source.other_noise()
