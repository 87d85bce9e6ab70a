"""The body in motion: the warped anatomy under its field, and the uncertainty map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from scipy import ndimage, signal

from gpmotion.arrays import Array
from gpmotion.artifacts.model import Breathing, Model
from gpmotion.motion.warp import inverse_field, pull_back
from gpmotion.report.planes import Plane, anatomical_planes, image_row, place

_TISSUE = 0.2  # of the reference image, whose tissue is about 1
_ARROWS = 17  # along the longest side
_ARROW_COLOURS = LinearSegmentedColormap.from_list("arrows", ["#2f8fe0", "#27d3e6", "#c8f55a", "#ffe41f"])


class Scene:
    """Where to cut a model's anatomy, and how bright to show it."""

    def __init__(self, model: Model) -> None:
        self.model, self.grid, self.image = model, model.motion.grid, model.reference.image
        self.body = _body(self.image, int(np.argmax(np.abs(self.grid.direction[2]))))
        self.white = float(np.percentile(self.image[self.body], 99.5)) or 1.0
        travel = np.linalg.norm(model.motion.basis[0], axis=-1) * model.motion.moving
        busiest = np.argmax(ndimage.gaussian_filter(travel, 20 / self.grid.spacing_mm, mode="constant"))
        self.through_mm = self.grid.to_patient(np.array(np.unravel_index(busiest, self.grid.shape)))
        self.planes = anatomical_planes(self.grid, self.through_mm, ndimage.binary_dilation(self.body))

    def grey(self, plane: Plane, volume: Array) -> Array:
        """(n_up, n_right) cut through an image on the reference's scale, from 0 to 1."""
        return np.clip(np.nan_to_num(plane.cut(volume)) / self.white, 0, 1)

    def in_body(self, plane: Plane, volume: Array) -> Array:
        """(n_up, n_right) cut that is NaN outside the body, where no field means anything."""
        return np.where(plane.cut(self.body) > 0.5, plane.cut(volume), np.nan)


class MotionPanels:
    """Two rows of planes, field above and uncertainty below, that show one dynamic after another."""

    def __init__(
        self, scene: Scene, figure: Figure, planes: list[Plane], corner_in: tuple[float, float],
        height_in: float, gap_in: float, extreme: tuple[Array, Array],
    ) -> None:  # fmt: skip
        """``extreme`` is the mean and variance that set the colour scales."""
        self._scene, self._planes = scene, planes
        field_mm, sd_mm = (
            np.linalg.norm(x[scene.body], axis=-1) for x in scene.model.motion.expand(*extreme)
        )
        travel, spread = (Normalize(0, max(np.percentile(x, 99.5), 1e-3)) for x in (field_mm, sd_mm))
        left_in, top_in = corner_in
        self.upper = image_row(figure, planes, left_in, top_in, height_in)
        self.lower = image_row(figure, planes, left_in, top_in + height_in + gap_in, height_in)
        step = max(max(plane.inside.shape) for plane in planes) // _ARROWS
        self._sparse = (slice(step // 2, None, step),) * 2
        self._images, self._arrows, self._maps = [], [], []
        for plane, upper, lower in zip(planes, self.upper, self.lower, strict=True):
            anatomy = scene.grey(plane, scene.image)
            self._images.append(plane.show(upper, anatomy, vmin=0, vmax=1.1))
            x, y = (each[self._sparse] for each in np.meshgrid(plane.right_mm, plane.up_mm))
            shaft_mm = 0.13 * step * (plane.right_mm[1] - plane.right_mm[0])
            arrows = upper.quiver(
                x, y, 0 * x, 0 * x, 0 * x, cmap=_ARROW_COLOURS, norm=travel, angles="xy", scale_units="xy",
                scale=1, units="xy", width=shaft_mm, headwidth=3, headlength=3, headaxislength=2.7,
                minlength=0, edgecolor="black", linewidth=0.25,
            )  # fmt: skip
            self._arrows.append(arrows)
            self._maps.append(plane.show(lower, anatomy, cmap="magma", norm=spread))
            outline = np.zeros((*anatomy.shape, 4))
            outline[..., :3], outline[..., 3] = 1, 0.22 * anatomy
            plane.show(lower, outline)
            plane.label(upper)
            plane.label(lower)
        colour_bar(self.upper[-1], self._arrows[0], "displacement (mm)")
        colour_bar(self.lower[-1], self._maps[0], "standard deviation (mm)")

    @property
    def artists(self) -> Sequence[Artist]:
        """What :meth:`show` changes."""
        return self.upper + self.lower

    def show(self, mean: Array, variance: Array) -> None:
        """Show the dynamic with these (rank,) coefficients."""
        scene = self._scene
        field_mm, sd_mm = scene.model.motion.expand(mean, variance)
        warped = pull_back(scene.grid, scene.image, inverse_field(scene.grid, field_mm))
        spread_mm = np.sqrt(np.einsum("...i,...i", sd_mm, sd_mm))
        for plane, image, arrows, shade in zip(
            self._planes, self._images, self._arrows, self._maps, strict=True
        ):
            image.set_data(scene.grey(plane, warped))
            spread = scene.in_body(plane, spread_mm)
            shade.set_data(spread)
            vectors = np.where(np.isnan(spread)[..., None], 0, plane.cut_vectors(field_mm))[self._sparse]
            arrows.set_UVC(vectors @ plane.axes[0], vectors @ plane.axes[1], np.linalg.norm(vectors, axis=-1))


def colour_bar(beside: Axes, colours: ScalarMappable, label: str) -> None:
    """A colour bar to the right of hand-placed axes; it takes 0.75 inch."""
    figure = beside.get_figure()
    assert isinstance(figure, Figure)
    box, (width, height) = beside.get_position(), figure.get_size_inches()
    axes = place(figure, box.x1 * width + 0.07, (1 - box.y1) * height + 0.06, 0.1, box.height * height - 0.12)
    figure.colorbar(colours, cax=axes, label=label).outline.set_visible(False)


def typical_breath(breathing: Breathing, inhaling: Array) -> slice:
    """The training dynamics of a breath of median depth, from exhale to exhale.

    ``inhaling`` (n,) rises with each breath. Without two exhales, the first five seconds are taken.
    """
    exhales = signal.find_peaks(-inhaling, prominence=np.std(inhaling))[0]
    if len(exhales) < 2:
        return slice(0, int(np.searchsorted(breathing.time_s, breathing.time_s[0] + 5)))
    depths = np.maximum.reduceat(inhaling, exhales)[:-1]
    chosen = np.argsort(depths)[len(depths) // 2]
    return slice(exhales[chosen], exhales[chosen + 1] + 1)


def _body(image: Array, feet_head_axis: int) -> Array:
    """Tissue with the lungs filled in, slice by slice since they may reach the volume's end."""
    tissue = ndimage.gaussian_filter(image, 1) > _TISSUE
    in_slice = np.expand_dims(ndimage.generate_binary_structure(2, 1), feet_head_axis)
    return ndimage.binary_fill_holes(tissue, in_slice) if tissue.any() else ~tissue
