"""The gate's margins and ranges. A model stores its own, and the gate uses the stored ones.

They do not fix a verdict. That also depends on the tracker's code and constants, which a release may change.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Limits:
    """The defaults are those of a new model."""

    tissue_margin: float = 1.6
    """On the expected error over the moving tissue, which scatters less than a point's."""
    point_margin: float = 1.7
    """On a point's 3D standard deviation. A normal error stays within 1.61 of it 95% of the time if it is
    the same in all directions, and within 1.73 if it lies in a plane."""
    shift_margin: float = 0.0
    """On the shift that is not followed yet. This and the next two are zero where the filter has put them
    into the variance."""
    misfit_margin: float = 0.0
    """On the misfit, as millimetres of breathing."""
    shift_per_misfit: float = 0.0
    """On the misfit, as a feet-head shift at a point that breathes little."""
    shifted_mm: float = 1.5
    """A shift of this size that is not followed yet closes the gate, whatever the tolerance."""
    sudden_misfit: float = 1.25
    """A rise of the misfit by this much within ``sudden_s`` is a movement. The filter finds those itself."""
    sudden_s: float = 0.2
    lowest_alarm: float = 0.8
    """Of ``sudden_misfit``: after a sudden rise, the limit of the misfit never drops below this."""
    pose_jump: float = 0.3
    """Millimetres or degrees from one pose to the next: a new position has been found."""
    typical_share: float = 0.8
    """Quantile of the tissue's standard deviations, above which they lie on the sliding surface."""
    coil_gains: tuple[float, float] = (0.5, 2.0)
    """Against the median coil's. Breathing, shifts and a new preparation leave a coil well within this."""
    range_mm: float = 12.0
    """From the baseline. Further out, the coils see the body too differently to compute."""
    roll_deg: float = 4.0
    """Likewise. The response to a turn is a parabola through ±2.5°."""
    tilt_deg: float = 2.0
    """Likewise, for pitch and yaw, which also turn the direction of breathing."""


UNFOLLOWED = replace(
    Limits(),
    shift_margin=1.3,
    misfit_margin=1.0,
    shift_per_misfit=3.0,
    sudden_misfit=0.45,
    coil_gains=(0.7, 1.4),
)
"""For a model without slow modes, which has no filter. A feet-head shift then shows only as a third of its
size in the misfit, and breathing does not raise that by 0.45 at once."""
FORMAT_1 = replace(UNFOLLOWED, point_margin=2.0, misfit_margin=1.3)
