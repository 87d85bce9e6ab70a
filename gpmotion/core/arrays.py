"""The array type, and the declarations that artifacts read from a dataclass: units and format versions."""

import copy
import dataclasses
from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


class Unit(NamedTuple):
    """Annotates an array of a dataclass; artifacts store the name with the dataset."""

    name: str


def since(version: int, default: Any) -> Any:
    """A dataclass field that files before format ``version`` lack; ``default`` is what they meant."""
    return dataclasses.field(default_factory=lambda: copy.copy(default), metadata={"since": version})
