"""The base of every configuration table."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """An immutable table that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
