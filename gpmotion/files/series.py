"""A volume from a folder of DICOM slices."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom.errors import InvalidDicomError

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.files.itk import from_itk

_SLACK = 0.1  # of the slice spacing, by which a slice may lie off an even stack: positions are rounded
_SAME_MM = 0.01
_ONE_EACH = "Put each breathing phase's slices in a folder of their own"


class _Slice(NamedTuple):
    path: Path
    series: str
    position_mm: Array
    normal: Array


def read_series(folder: Path) -> tuple[Grid, Array]:
    """The grid and values of the one series in ``folder``. Other files, and RT objects, are passed over.

    ITK would stack repeated or missing slices evenly and only warn, so the stack is checked here.
    """
    try:
        slices = [each for path in sorted(folder.iterdir()) if path.is_file() and (each := _header(path))]
    except OSError as error:
        raise InputError(folder, f"cannot read it ({error.strerror})", "Check its permissions") from error
    if len(slices) < 2:
        remedy = "Give the folder that holds the slices themselves, or a file that holds a whole volume"
        raise InputError(folder, "it holds no stack of DICOM slices", remedy)
    if (count := len({each.series for each in slices})) > 1:
        raise InputError(folder, f"it holds {count} DICOM series", _ONE_EACH)
    normal = slices[0].normal
    slices.sort(key=lambda each: float(each.position_mm @ normal))
    position_mm = np.array([each.position_mm for each in slices])
    gaps_mm = np.diff(position_mm @ normal)
    if gaps_mm.min() < _SAME_MM:
        raise InputError(folder, "it holds several slices at one position, as all phases would", _ONE_EACH)
    even_mm = position_mm[0] + np.outer(np.arange(len(slices)) * gaps_mm.mean(), normal)
    if np.abs(position_mm - even_mm).max() > _SLACK * gaps_mm.mean():
        cause = f"its slices, {gaps_mm.min():.3g} to {gaps_mm.max():.3g} mm apart, are no even, upright stack"
        raise InputError(folder, cause, "Add any missing slices, or resample the series into one file")
    try:
        image = sitk.ReadImage([str(each.path).encode().decode() for each in slices], sitk.sitkFloat32)
    except (RuntimeError, UnicodeError) as error:
        raise InputError(
            folder, "SimpleITK cannot read its slices as one volume", "Export it again"
        ) from error
    return from_itk(image)


def _header(path: Path) -> _Slice | None:
    """``None`` for a file that is no image slice."""
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # anonymisers leave values that break the standard
        try:
            data = pydicom.dcmread(file, stop_before_pixels=True)
            if str(data.get("Modality", "")).startswith("RT") or "ImagePositionPatient" not in data:
                return None
            row, column = np.array(data.ImageOrientationPatient, float).reshape(2, 3)
            position_mm = np.array(data.ImagePositionPatient, float).reshape(3)
            return _Slice(path, str(data.get("SeriesInstanceUID")), position_mm, np.cross(row, column))
        except InvalidDicomError:
            return None
        except Exception as error:  # pydicom raises many kinds for a damaged file
            raise InputError(path, "its DICOM header is damaged", "Export it again") from error
