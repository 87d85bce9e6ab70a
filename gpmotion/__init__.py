"""Real-time 3D respiratory motion and its uncertainty from three MR readouts.

The names in ``__all__`` are the public API; every other module is internal. They load on first use, so
that the command line starts without the numerical libraries.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_HOMES = {
    "InputError": "core.errors",
    "evaluate": "stages.evaluate",
    "infer": "stages.infer",
    "load_model": "artifacts.model",
    "load_motion": "artifacts.motion",
    "reject": "stages.reject",
    "train": "stages.train",
    "update": "stages.update",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpmotion' has no attribute {name!r}")
    return getattr(import_module(f"gpmotion.{_HOMES[name]}"), name)
