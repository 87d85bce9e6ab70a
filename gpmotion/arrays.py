"""Array types, and the declaration of an array's unit."""

from dataclasses import field
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def unit(name: str) -> Any:
    """Declare the unit of a dataclass field; artifacts store it with the dataset."""
    return field(metadata={"unit": name})
