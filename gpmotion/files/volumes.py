"""Volumes in files: MetaImage and NIfTI out, anything that SimpleITK reads in."""

import gzip
import io
import math
import shutil
import tempfile
import zlib
from pathlib import Path

import SimpleITK as sitk

from gpmotion.core.arrays import Array
from gpmotion.core.errors import GpmotionError, InputError
from gpmotion.core.geometry import Grid
from gpmotion.files.atomic import writing
from gpmotion.files.itk import from_itk, to_itk

_MAX_VOXELS = 1024**3


def read_scalar_volume(path: Path, remedy: str) -> tuple[Grid, Array]:
    """A real 3D image's grid and values; any other file is an ``InputError`` that ends in ``remedy``."""
    if not path.is_file():
        raise InputError(path, "no such file", remedy)
    reader = sitk.ImageFileReader()
    try:
        reader.SetFileName(str(path).encode().decode())  # ITK may abort on a name that is not UTF-8
        reader.ReadImageInformation()
        size, pixel = reader.GetSize(), sitk.GetPixelIDValueAsString(reader.GetPixelID())
        if len(size) != 3 or reader.GetNumberOfComponents() != 1:
            raise InputError(path, f"it is a {len(size)}D image ({pixel}), not a scalar 3D volume", remedy)
        if math.prod(size) > _MAX_VOXELS:
            raise InputError(
                path, f"its size {size} is over the limit of 1024³ voxels", "Crop or resample it"
            )
        if reader.HasMetaDataKey("vox_offset") and not _nifti_is_whole(path, reader):
            raise InputError(path, "the file is truncated or damaged", "Copy it again")
        return from_itk(reader.Execute())
    except (RuntimeError, UnicodeError) as error:
        raise InputError(path, "SimpleITK cannot read it as an image", remedy) from error


def _nifti_is_whole(path: Path, reader: sitk.ImageFileReader) -> bool:
    """ITK fills in what a NIfTI file lacks, and says nothing."""
    name = path.name.lower()
    if not name.endswith((".nii", ".nii.gz")):
        return True
    header_bytes, bits = (float(reader.GetMetaData(key)) for key in ("vox_offset", "bitpix"))
    try:
        with gzip.open(path) if name.endswith(".gz") else path.open("rb") as file:
            return file.seek(0, io.SEEK_END) >= header_bytes + math.prod(reader.GetSize()) * bits / 8
    except (OSError, EOFError, zlib.error):
        return False


def write_volume(path: Path, grid: Grid, array: Array, headline: str, details: dict[str, str]) -> None:
    """Replace ``path`` (.mha, .nii or .nii.gz) with a (*grid.shape) or (*grid.shape, 3) volume.

    Both formats keep ``headline``, NIfTI as its ``descrip``; only MetaImage has room for ``details``.
    """
    image = to_itk(grid, array)
    if array.ndim == 4:  # the only pixel type that ITK's DisplacementFieldTransform takes
        image = sitk.Cast(image, sitk.sitkVectorFloat64)
    for key, text in ({"ITK_FileNotes": headline} | details).items():
        image.SetMetaData(key, text)
    name = path.name.lower()
    # ITK is particular about file names and may not notice a full disk, so it never sees the real output.
    with tempfile.TemporaryDirectory(prefix="gpmotion-") as folder:
        plain = Path(folder) / ("volume.mha" if name.endswith(".mha") else "volume.nii")
        if not _written_whole(image, plain):
            raise GpmotionError(f"{path}: cannot write a draft in {plain.parents[1]}. Free some space there.")
        with plain.open("rb") as source, writing(path) as target:
            if name.endswith(".gz"):
                with gzip.GzipFile("", "wb", 1, target, mtime=0) as packed:
                    shutil.copyfileobj(source, packed)
            else:
                shutil.copyfileobj(source, target)


def _written_whole(image: sitk.Image, path: Path) -> bool:
    try:
        sitk.WriteImage(image, str(path))
        return bool(sitk.Hash(sitk.ReadImage(str(path))) == sitk.Hash(image))
    except RuntimeError:
        return False
