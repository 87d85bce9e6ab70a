"""The array type, and the declarations that artifacts read from a dataclass: units and format versions."""

import copy
import dataclasses
import statistics
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]


class Unit(NamedTuple):
    """Annotates an array of a dataclass; artifacts store the name with the dataset."""

    name: str


def since(version: int, default: Any) -> Any:
    """A dataclass field that files before format ``version`` lack; ``default`` is what they meant."""
    return dataclasses.field(default_factory=lambda: copy.copy(default), metadata={"since": version})


def usual_step(values: Array) -> float:
    """The median step along (n,) values, such as times. NumPy's median would import its masked arrays."""
    return statistics.median((values[1:] - values[:-1]).tolist())


class Rows(Protocol):
    """An array that may lie in a file, so that only what is indexed takes memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any, /) -> Array: ...

    def __setitem__(self, index: Any, values: Array, /) -> None: ...
