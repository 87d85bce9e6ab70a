"""Which way the axes of a file of points run. Nothing is guessed: a wrong guess mirrors the patient."""

import re
from collections.abc import Iterable
from pathlib import Path

from gpmotion.core.errors import InputError

TO_LPS = {"LPS": (1.0, 1.0, 1.0), "RAS": (-1.0, -1.0, 1.0)}
_SLICER_CODES = {"0": "RAS", "1": "LPS", "2": "IJK"}
_DECLARATION = re.compile(r"coordinate[ _]?system[\W_]+(\w+)", re.IGNORECASE)
_OTHER_AXES = re.compile(
    r"\b(RAS|LAS|LPI|RAI|IJK|(?i:right\W+anterior\W+superior))\b"
    r"|\b(?i:units?\s*[=:]\s*(?!\s|mm\b|millimet)\w+)"
)
_REMEDY = "Give millimetres, under one line '# CoordinateSystem = LPS' or '# CoordinateSystem = RAS'"


def declared_axes(path: Path, remarks: Iterable[str], others: Iterable[str] = ()) -> str | None:
    """``LPS`` or ``RAS``, if a table's titles and comments or the ``others`` among its contents say so."""
    remarks = list(remarks)
    words = [*others, *(word for line in remarks for word in _DECLARATION.findall(line))]
    systems = sorted({_SLICER_CODES.get(word, word.upper()) for word in words})
    if len(systems) > 1:
        raise InputError(path, f"it declares both {systems[0]} and {systems[1]} coordinates", _REMEDY)
    if systems and systems[0] not in TO_LPS:
        raise InputError(path, f"its coordinate system is {systems[0][:40]!r}", _REMEDY)
    for found in (each for line in remarks for each in _OTHER_AXES.finditer(line)):
        if not (systems and found[1]):
            raise InputError(path, f"a remark says {found[0]!r}, which leaves its axes in doubt", _REMEDY)
    return systems[0] if systems else None
