"""3D Slicer's markups, as ``.mrk.json``."""

import json
from pathlib import Path

import numpy as np

from gpmotion.core.errors import InputError
from gpmotion.core.text import read_text
from gpmotion.files.axes import TO_LPS, declared_axes
from gpmotion.files.tables import Points, check_count, numbered, unplaced

_MM_PER_UNIT = {"mm": 1.0, "um": 1e-3}
_REMEDY = "Save the point list from 3D Slicer again"


def read_markups(path: Path) -> Points:
    """The control points of all the markups in a file."""
    labels, positions_mm = [], []
    try:
        markups = json.loads(read_text(path))["markups"]
        check_count(path, sum(len(markup.get("controlPoints", ())) for markup in markups))
        for markup in markups:
            # The schema's defaults are LPS and mm. A unit may be a coded term: value, scheme and meaning.
            axes = declared_axes(path, (), [markup.get("coordinateSystem", "LPS")]) or "LPS"
            unit = np.ravel(markup.get("coordinateUnits", "mm"))[0]
            if unit not in _MM_PER_UNIT:
                raise InputError(path, f"its unit is {str(unit)[:40]!r}", "Give millimetres")
            for point in markup.get("controlPoints", ()):
                labels.append(str(point.get("label", "")))
                if point.get("positionStatus", "defined") != "defined":
                    raise unplaced(path, labels[-1])
                position = np.array(point["position"], float).reshape(3)
                positions_mm.append(position * TO_LPS[axes] * _MM_PER_UNIT[unit])
    except KeyError as error:
        raise InputError(path, f"it is no markups file: it lacks {error}", _REMEDY) from error
    except (ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise InputError(path, f"it is no markups file ({error})", _REMEDY) from error
    if not labels:
        raise InputError(path, "it holds no points", _REMEDY)
    return Points(numbered(labels), np.array(positions_mm))
