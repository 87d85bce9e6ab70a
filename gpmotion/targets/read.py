"""The one way in for targets. Each kind of file loads its libraries only when it is met."""

from dataclasses import replace
from pathlib import Path

from gpmotion.artifacts.model import Model
from gpmotion.core.errors import InputError
from gpmotion.files.kinds import kind_of
from gpmotion.files.markups import read_markups
from gpmotion.files.tables import Points, read_points
from gpmotion.targets.contour import Contour
from gpmotion.targets.frame import check_frame, check_inside
from gpmotion.targets.names import choose


def target_file(points: str | Path | None, mask: str | Path | None, structure: str | None) -> Path | None:
    """The file that the three options name, if any."""
    if points and mask:
        raise InputError("--points, --mask", "exactly one of them names the target", "Give points or a mask")
    source = points or mask
    if structure is not None and not source:
        raise InputError("--structure", "there is no file to pick it from", "Give --mask too")
    return Path(source) if source else None


def load_points(path: Path, model: Model, structure: str | None = None) -> Points:
    """A file's points on the model's reference image: all of them, or the one called ``structure``."""
    kind, uid = kind_of(path), ""
    if kind == "volume":
        raise InputError(path, "it is an image, not a list of points", "Give it as --mask")
    if kind == "dicom":
        from gpmotion.targets.rtstruct import read_rt_points

        points, uid = read_rt_points(path)
    else:
        points = read_markups(path) if kind == "markups" else read_points(path)
    if structure is not None:
        index = choose(path, points.names, structure)
        points = Points((points.names[index],), points.positions_mm[[index]])
    check_frame(path, uid, model)
    check_inside(path, model.motion.grid, points.positions_mm, points.names)
    return points


def load_contour(path: Path, model: Model, structure: str | None = None, *, crop: bool = False) -> Contour:
    """One structure of a mask, label map, Slicer segmentation or RTSTRUCT, on the model's reference image.

    One that reaches beyond the model's field of view is refused, or with ``crop`` loses that part.
    """
    kind, uid = kind_of(path), ""
    if kind == "markups" or path.suffix.lower() in (".csv", ".fcsv", ".tsv"):
        raise InputError(path, "it is a list of points, not a contour", "Give a mask, or use --points")
    if kind == "dicom":
        from gpmotion.targets.rtstruct import read_rt_contour

        contour, uid = read_rt_contour(path, structure, model.motion.grid)
    else:
        from gpmotion.targets.masks import read_mask

        contour = read_mask(path, structure, model)
    check_frame(path, uid, model)
    positions_mm = contour.grid.to_patient(contour.voxels)
    if crop and (inside := model.motion.grid.contains(positions_mm)).any():
        return replace(contour, voxels=contour.voxels[inside], share_cropped=float(1 - inside.mean()))
    check_inside(path, model.motion.grid, positions_mm)
    return contour
