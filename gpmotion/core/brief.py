"""A ``repr`` for records of large arrays, which a notebook would otherwise print in full."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def brief(record: Any) -> str:
    """A dataclass's fields by name: an array as its type and shape, and another record as its class."""

    def shown(value: Any) -> str:
        if isinstance(value, np.ndarray):
            return f"{value.dtype}{list(value.shape)}"
        return type(value).__name__ if is_dataclass(value) else repr(value)

    parts = (f"{field.name}={shown(getattr(record, field.name))}" for field in fields(record))
    return f"<{type(record).__name__}: {', '.join(parts)}>"
