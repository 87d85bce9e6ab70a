"""A field as a DICOM Deformable Spatial Registration object (PS3.3 A.39.2 and C.20.3).

The object maps registered coordinates to source coordinates, x -> x + d(x), which is how our fields point.
Both lie in one frame of reference, since the patient breathes and the scanner stays.
"""

import io
import logging
import re
import uuid
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import RE_VALID_UID, DeformableSpatialRegistrationStorage, ExplicitVRLittleEndian
from pydicom.valuerep import format_number_as_ds

from gpmotion import __version__
from gpmotion.artifacts.model import Model
from gpmotion.artifacts.motion import Motion
from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.export.label import MEANINGS, Content, Label
from gpmotion.files.atomic import writing

log = logging.getLogger(__name__)

_PRESENT_BUT_EMPTY = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID",
    "AccessionNumber", "ReferringPhysicianName", "Laterality", "PositionReferenceIndicator",
    "ContentCreatorName",
)  # fmt: skip


def frame_of_reference(model: Model) -> str:
    """The training scan's frame of reference or, with a warning, one made up for the model."""
    uid = model.reference.frame_of_reference_uid
    if len(uid) <= 64 and re.fullmatch(RE_VALID_UID, uid):
        return uid
    log.warning(
        "The training scan's header gives no valid DICOM frame of reference, so the export has one of its "
        "own, which a planning system will not link to the scan's images."
    )
    return _uid("frame", model.provenance.identity)


def write_registration(
    path: Path, grid: Grid, field_mm: Array, frame_uid: str, motion: Motion, content: Content, label: Label
) -> None:
    """Replace ``path`` with the (*grid.shape, 3) field of one of ``motion``'s dynamics."""
    data, now = Dataset(), datetime.now()
    for keyword in _PRESENT_BUT_EMPTY:
        setattr(data, keyword, "")
    data.SOPClassUID = DeformableSpatialRegistrationStorage
    data.StudyInstanceUID = _uid("study", motion.provenance.inputs["model"])
    # Planning systems list series by description, so each dynamic is a series that shows its own verdict.
    data.SeriesInstanceUID = _uid("series", motion.provenance.identity, content, label.dynamic)
    data.SOPInstanceUID = _uid("instance", data.SeriesInstanceUID)
    data.FrameOfReferenceUID = frame_uid
    data.Modality = "REG"
    data.SeriesNumber = data.InstanceNumber = label.dynamic + 1
    data.SeriesDescription = label.headline(content)[:64]
    data.ContentLabel = label.verdict
    data.ContentDescription = MEANINGS[content]
    data.ContentDate, data.ContentTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    data.Manufacturer = "gpmotion"
    data.ManufacturerModelName = "gpmotion research software, not a medical device"
    data.DeviceSerialNumber = motion.provenance.inputs["model"][:64]
    data.SoftwareVersions = __version__

    registration = Dataset()
    registration.SourceFrameOfReferenceUID = frame_uid
    registration.RegistrationTypeCodeSequence = []
    registration.PreDeformationMatrixRegistrationSequence = [_identity_matrix()]
    registration.PostDeformationMatrixRegistrationSequence = [_identity_matrix()]
    registration.DeformableRegistrationGridSequence = [_vector_grid(grid, field_mm)]
    data.DeformableRegistrationSequence = [registration]

    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    encoded = io.BytesIO()  # pydicom would bury a full disk's error in a traceback of its own
    data.save_as(encoded, enforce_file_format=True)
    with writing(path) as file:
        file.write(encoded.getbuffer())


def _vector_grid(grid: Grid, field_mm: Array) -> Dataset:
    """DICOM's third axis is the cross product of the other two, so a left-handed grid starts at its end."""
    origin_mm = grid.origin_mm
    if np.linalg.det(grid.direction) < 0:
        origin_mm, field_mm = grid.to_patient(np.array([0, 0, grid.shape[2] - 1])), field_mm[:, :, ::-1]
    item = Dataset()
    item.ImagePositionPatient = _decimal_strings(origin_mm)
    item.ImageOrientationPatient = _decimal_strings(grid.direction[:, :2].T.ravel())
    item.GridDimensions = [int(size) for size in grid.shape]
    item.GridResolution = grid.spacing_mm.tolist()
    item.VectorGridData = field_mm.transpose(2, 1, 0, 3).astype("<f4").tobytes()
    return item


def _identity_matrix() -> Dataset:
    """Optional in the standard, but some readers count on it."""
    item = Dataset()
    item.FrameOfReferenceTransformationMatrixType = "RIGID"
    item.FrameOfReferenceTransformationMatrix = _decimal_strings(np.eye(4).ravel())
    return item


def _decimal_strings(values: Array) -> list[str]:
    return [format_number_as_ds(round(float(value), 10)) for value in values]


def _uid(*parts: object) -> str:
    """The same UID for the same content, so that exporting twice does not fill an archive with copies."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, ' '.join(map(str, ('gpmotion', *parts)))).int}"
