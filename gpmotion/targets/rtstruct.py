"""Contours and points from a DICOM RT Structure Set (PS3.3 C.8.8.5 and C.8.8.6). It needs no images."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.files.dicom import reading_dicom
from gpmotion.files.tables import Points, check_count, numbered
from gpmotion.targets.contour import Contour
from gpmotion.targets.names import choose
from gpmotion.targets.outlines import NotStackedError, fill_outlines

_EXCLUSIVE = "CLOSEDPLANAR_XOR"
_CLOSED = ("CLOSED_PLANAR", _EXCLUSIVE)


class _Structure(NamedTuple):
    name: str
    frame_uid: str
    outlines_mm: list[Array]
    """Each (n, 3) LPS, and closed."""
    points_mm: list[Array]
    """Each (3,) LPS."""
    kinds: set[str]
    """Its contours' geometric types."""


def read_rt_contour(path: Path, structure: str | None, reference: Grid) -> tuple[Contour, str]:
    """A structure and its frame of reference. ``reference`` gives the thickness of a file's only slice."""
    drawn = [each for each in _read(path) if each.outlines_mm]
    if not drawn:
        raise InputError(path, "it holds no closed contours", "Draw one, or give its markers as --points")
    chosen = drawn[choose(path, [each.name for each in drawn], structure)]
    others = [line for each in drawn if each.frame_uid == chosen.frame_uid for line in each.outlines_mm]
    try:
        grid, inside = fill_outlines(chosen.outlines_mm, others, reference, _EXCLUSIVE in chosen.kinds)
    except NotStackedError as error:
        raise InputError(path, f"{chosen.name!r} {error}", "Draw it on the slices of one image") from error
    return Contour(chosen.name, grid, np.argwhere(inside)), chosen.frame_uid


def read_rt_points(path: Path) -> tuple[Points, str]:
    """The markers and other points of interest, and their frame of reference."""
    marked = [(each, point) for each in _read(path) for point in each.points_mm]
    if not marked:
        raise InputError(path, "it holds no points", "Give its contours as --mask")
    check_count(path, len(marked))
    if len(frames := {each.frame_uid for each, _ in marked}) > 1:
        raise InputError(path, "its points lie in several frames of reference", "Export those of one image")
    names = numbered([each.name for each, _ in marked])
    return Points(names, np.array([point for _, point in marked])), frames.pop()


def _read(path: Path) -> list[_Structure]:
    with reading_dicom(path, "RTSTRUCT", "Export the contours as an RT Structure Set") as data:
        structures = {
            int(roi.ROINumber): _Structure(
                str(roi.get("ROIName") or roi.ROINumber),
                str(roi.get("ReferencedFrameOfReferenceUID") or data.get("FrameOfReferenceUID") or ""),
                [],
                [],
                set(),
            )
            for roi in data.StructureSetROISequence
        }
        for roi in data.ROIContourSequence:
            structure = structures[int(roi.ReferencedROINumber)]
            for item in roi.get("ContourSequence") or ():
                # As text: pydicom would make an object of each of a million numbers.
                text = item.get_item("ContourData").value or b""
                vertices_mm = np.array(text.strip(b"\0 ").split(b"\\") if text else [], float).reshape(-1, 3)
                if len(vertices_mm) != item.NumberOfContourPoints or not np.isfinite(vertices_mm).all():
                    raise ValueError(f"a contour of {structure.name!r} lacks some of its points")
                structure.kinds.add(str(item.ContourGeometricType))
                if item.ContourGeometricType == "POINT":
                    structure.points_mm.extend(vertices_mm)
                elif item.ContourGeometricType in _CLOSED and len(vertices_mm) > 2:
                    structure.outlines_mm.append(vertices_mm)
    return list(structures.values())
