"""The array type, and the declaration of an array's unit."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


class Unit(NamedTuple):
    """Annotates an array of a dataclass; artifacts store the name with the dataset."""

    name: str
