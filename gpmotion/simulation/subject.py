"""One subject in one scanner: everything that the seed and the geometry fix."""

from dataclasses import dataclass

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.files.hdf5 import content_identity
from gpmotion.simulation.anatomy import Anatomy
from gpmotion.simulation.body import Body, make_body
from gpmotion.simulation.coils import CoilArray, make_coils
from gpmotion.simulation.deformation import Deformation, make_deformation
from gpmotion.simulation.realism import BODY
from gpmotion.simulation.renderer import FINENESS, Renderer
from gpmotion.simulation.settings import Settings
from gpmotion.simulation.torso import make_torso

CANVAS_SHARE = 0.8
"""Of a rendered voxel: the finest detail that an anatomy keeps."""
PHASE_RAD, PHASE_SCALE_MM = 0.5, 70
"""The size and smoothness of the tissue's phase."""
_CANVAS_MM = (1.2, 5.0)  # a finer canvas costs too much memory, and a coarser one loses the vessels


@dataclass(frozen=True, eq=False)
class Subject:
    """The subject lies at the centre of ``grid``, wherever that is."""

    identity: str
    """Of anatomy, seed and grid. The truth adds the realism."""
    grid: Grid
    anatomy: Anatomy
    phase: Array
    """(*anatomy.canvas.shape) rad; it moves with the tissue."""
    deformation: Deformation
    coils: CoilArray
    body: Body | None = None
    """With any of the effects in ``realism.BODY``; it then moves the subject in place of the deformation."""

    @property
    def liver_signal(self) -> float:
        """The coils' mean combined gain in a 40 mm cube of liver around the lesion."""
        cube_mm = np.array(list(np.ndindex(5, 5, 5))) * 10.0 - 20
        return float(self.coils.combined_gain(self.anatomy.lesion_mm + cube_mm).mean())

    def renderer(self, shift_mm: float = 0.0) -> Renderer:
        """A renderer with room for a bulk shift of this length."""
        room_mm = shift_mm + (self.body.settling_mm if self.body else 0.0)
        return Renderer(self.grid, self.anatomy, self.phase, self.deformation, self.coils, room_mm, self.body)


def make_subject(settings: Settings) -> Subject:
    """Draw the subject of a seed."""
    body, breath, phase, coils = np.random.default_rng([settings.seed, 0]).spawn(4)
    grid = settings.grid
    spacing_mm = float(np.clip(CANVAS_SHARE * grid.spacing_mm.min() / FINENESS, *_CANVAS_MM))
    if settings.anatomy:
        from gpmotion.simulation.volume import fit_anatomy, read_volume  # SimpleITK is slow to import

        volume = read_volume(settings.anatomy)
        anatomy, identity = (
            fit_anatomy(settings.anatomy, *volume, body, spacing_mm),
            content_identity(*volume),
        )
    else:
        anatomy, identity = make_torso(body, spacing_mm), "torso"
    deformation = make_deformation(anatomy, breath)
    return Subject(
        content_identity(identity, settings.seed, grid),
        grid,
        anatomy,
        PHASE_RAD * anatomy.canvas.noise(phase, PHASE_SCALE_MM),
        deformation,
        make_coils(anatomy, settings.coils, coils),
        make_body(settings, anatomy, deformation) if set(BODY) & set(settings.realism) else None,
    )
