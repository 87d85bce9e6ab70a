"""The planned dose, from a DICOM RT Dose (PS3.3 C.8.8.3) or any other volume."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from scipy.interpolate import make_interp_spline

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.files.dicom import reading_dicom
from gpmotion.files.kinds import kind_of
from gpmotion.files.volumes import read_volume
from gpmotion.targets.frame import check_frame, check_placed

_REMEDY = "Give the planned dose as a DICOM RTDOSE, or as a 3D volume in Gy"
_UNDERSHOOT = 0.05  # of the peak: what cubic resampling may leave below zero
_EVEN_MM = 0.02  # slices this near to even steps are even
_SAME_SLICE_MM = 0.1  # positions and offsets may be rounded differently
_FINEST_SLICE_MM = 0.5
_SPLIT = 4  # even slices to the thinnest uneven one: they miss its planes, and fewer would blur a penumbra
_HOT = 0.5  # of the peak; some of this must lie in the model's field of view


@dataclass(frozen=True, eq=False)
class PlannedDose:
    """A dose cloud in the scanner's frame."""

    grid: Grid
    values: Array
    """(*grid.shape) float32."""
    unit: str = "Gy"
    """``Gy`` or ``relative``."""
    dicom: Dataset | None = None
    """The RT Dose that it came from, which names the patient and the plan."""

    @property
    def peak(self) -> float:
        return float(self.values.max())


def load_planned(path: Path, model: Model) -> PlannedDose:
    """Read a dose, and refuse one that cannot belong to the model's anatomy."""
    if kind_of(path) == "dicom":
        planned, uid = _read_rt_dose(path)
    else:
        volume, uid = read_volume(path, _REMEDY), ""
        planned = PlannedDose(volume.grid, volume.scalar(path, _REMEDY).astype(np.float32))
        check_placed(path, volume.grid, volume.doubt, model)
    low, peak = planned.values.min(), planned.peak
    if not (0 < peak < np.inf and low >= -_UNDERSHOOT * peak):
        raise InputError(path, f"it is no dose: its values run from {low:g} to {peak:g}", _REMEDY)
    if min(planned.grid.shape) < 2:
        raise InputError(path, "it is a single plane", _REMEDY)
    check_frame(path, uid, model)
    hot_mm = planned.grid.to_patient(np.argwhere(planned.values >= _HOT * peak))
    if not model.motion.grid.contains(hot_mm).any():
        where = ", ".join(f"{x:.0f}" for x in hot_mm.mean(axis=0))
        cause = f"its high dose, around ({where}) mm, lies outside the model's field of view"
        raise InputError(path, cause, "Give the dose in the frame of the model's reference image")
    return planned


def _read_rt_dose(path: Path) -> tuple[PlannedDose, str]:
    """The dose and its frame of reference."""
    with reading_dicom(path, "RTDOSE", _REMEDY) as data:
        data.decode()
        if data.get("DoseType") == "ERROR":
            raise InputError(path, "it holds a difference of doses", _REMEDY)
        if "PixelData" not in data or int(data.get("NumberOfFrames") or 1) < 2:
            raise InputError(path, "it holds no 3D dose grid", "Export the dose as a volume")
        values = (data.pixel_array.T * float(data.DoseGridScaling)).astype(np.float32, order="C")
        row, column = np.array(data.ImageOrientationPatient, float).reshape(2, 3)
        corner_mm = np.array(data.ImagePositionPatient, float)
        # From the first slice along the normal or, only if that is z, from the origin (C.8.8.3.2).
        offsets_mm = np.array(data.GridFrameOffsetVector, float).reshape(values.shape[2])
        along_z = np.allclose(np.cross(row, column), [0, 0, 1], atol=1e-3)
        if min(abs(offsets_mm[0]), abs(offsets_mm[0] - corner_mm[2] * along_z)) > _SAME_SLICE_MM:
            cause = f"its GridFrameOffsetVector starts at {offsets_mm[0]:g}, so its slices' places are unsure"
            raise InputError(path, cause, "Export it with offsets that start at 0")
        sense = np.sign(offsets_mm[-1] - offsets_mm[0])
        values, step_mm = _even_slices(values, sense * (offsets_mm - offsets_mm[0]))
        direction = np.c_[row, column, sense * np.cross(row, column)]
        spacing_mm = np.array([data.PixelSpacing[1], data.PixelSpacing[0], step_mm], float)
        if not (np.allclose(direction.T @ direction, np.eye(3), atol=0.01) and np.all(spacing_mm > 0)):
            raise ValueError("its orientation or pixel spacing is impossible")
        centre_mm = corner_mm + direction @ (spacing_mm * (np.array(values.shape) // 2))
        grid, unit = Grid(values.shape, spacing_mm, centre_mm, direction), data.DoseUnits
        planned = PlannedDose(grid, values, "Gy" if unit == "GY" else "relative", data)
        return planned, str(data.get("FrameOfReferenceUID") or "")


def _even_slices(values: Array, heights_mm: Array) -> tuple[Array, float]:
    """The volume on even slices from the first to the last of ``heights_mm``, and their step."""
    if not np.all(np.diff(heights_mm) > 0):
        raise ValueError("its slices are out of order")
    even_mm, step_mm = np.linspace(0, heights_mm[-1], len(heights_mm), retstep=True)
    if np.abs(even_mm - heights_mm).max() > _EVEN_MM:
        count = round(heights_mm[-1] / max(np.diff(heights_mm).min() / _SPLIT, _FINEST_SLICE_MM)) + 1
        even_mm, step_mm = np.linspace(0, heights_mm[-1], count, retstep=True)
        values = make_interp_spline(heights_mm, values, k=1, axis=2)(even_mm).astype(np.float32, order="C")
    return values, float(step_mm)
