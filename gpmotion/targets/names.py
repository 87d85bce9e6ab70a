"""Picking one of a file's structures by name."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from gpmotion.core.errors import InputError

_LISTED = 200  # more than a whole-body segmentation has


def choose(source: Path, names: Sequence[str], wanted: str | None) -> int:
    """The index of the name ``wanted``, in any case if that is clear. A lone structure needs no name."""
    if wanted is None and len(names) == 1:
        return 0
    listed = ", ".join(map(repr, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)
    if wanted is None:
        raise InputError(source, f"it holds {len(names)} structures: {listed}", "Choose with --structure")
    found = [index for index, name in enumerate(names) if name == wanted] or [
        index for index, name in enumerate(names) if _folded(name) == _folded(wanted)
    ]
    if len(found) > 1:
        raise InputError(source, f"{len(found)} structures are called {wanted!r}", "Rename all but one")
    if not found:
        raise InputError(source, f"it holds no {wanted!r}, only {listed}", "Give --structure one of these")
    return found[0]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()
