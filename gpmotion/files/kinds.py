"""What kind of file a user has given, judged without the libraries that read it."""

from pathlib import Path
from typing import Literal

from gpmotion.core.errors import InputError

_VOLUME_SUFFIXES = (".mha", ".mhd", ".nii", ".nii.gz", ".nrrd", ".nhdr")
_DICOM_GROUPS = (b"\x02\x00", b"\x08\x00")  # how a file without a preamble starts


def kind_of(path: Path) -> Literal["dicom", "markups", "volume", "other"]:
    """DICOM is known by its content, since its files often have no suffix."""
    if not path.exists():
        raise InputError(path, "no such file", "Check the file's name")
    start = b""
    try:
        if not path.is_fifo():  # a pipe can be read only once
            with path.open("rb") as file:
                start = file.read(132)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the file's name") from error
    if start[128:] == b"DICM" or start.startswith(_DICOM_GROUPS):
        return "dicom"
    name = path.name.lower()
    if name.endswith(".json"):
        return "markups"
    return "volume" if name.endswith(_VOLUME_SUFFIXES) else "other"
