"""Reading a configuration: a shipped one by name, or a user's file laid over one."""

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

from gpmotion.config.schema import Config

SHIPPED = ("default", "paper")


def _shipped(name: str) -> dict[str, Any]:
    return tomllib.loads((files("gpmotion") / "configs" / f"{name}.toml").read_text("utf-8"))


def load_config(source: str | Path = "default") -> Config:
    """Load ``default``, ``paper``, or a TOML file whose keys replace those of its ``base``."""
    if source in SHIPPED:
        return Config(**_shipped(str(source)))
    changes = tomllib.loads(Path(source).read_text("utf-8"))
    tables = _shipped(changes.pop("base", "default"))
    for name, table in changes.items():
        tables[name] = tables.get(name, {}) | table
    return Config(**tables)
