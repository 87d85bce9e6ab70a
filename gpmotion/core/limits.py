"""The numbers that decide a verdict. A model stores its own, so that no later release judges it otherwise."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Limits:
    """The defaults are those of a new model."""

    tissue_margin: float = 1.6
    """On the expected error over the moving tissue, which scatters less than a point's."""
    point_margin: float = 1.7
    """On a point's 3D standard deviation. A normal error stays within 1.61 of it 95% of the time if it is
    the same in all directions, and within 1.73 if it lies in a plane."""
    shift_margin: float = 1.3
    """On the shift that is not followed yet, which is an estimate itself."""
    misfit_margin: float = 1.0
    """On the misfit, as millimetres of breathing."""
    shift_per_misfit: float = 3.0
    """A feet-head shift leaves about a third of its size unexplained, until it is followed."""
    shifted_mm: float = 1.5
    """A shift of this size that is not followed yet closes the gate, whatever the tolerance."""
    sudden_misfit: float = 0.45
    """Breathing does not raise the misfit this much within ``sudden_s``."""
    sudden_s: float = 0.2
    lowest_alarm: float = 0.8
    """Of ``sudden_misfit``: after a sudden rise, the limit of the misfit never drops below this."""
    pose_jump: float = 0.3
    """Millimetres or degrees from one pose to the next: a new position has been found."""
    typical_share: float = 0.8
    """Quantile of the tissue's standard deviations, above which they lie on the sliding surface."""
    hidden_drift: float = 0.55
    """Of the drift's size, along each axis: too fine, or in tissue too uniform, to show at all."""
    unknown_drift_mm: float = 2.0
    """Along each axis: what a misfit of 1 may mean, until the first search has ended."""
    pose_bias: float = 0.008
    """Of a move: its error."""
    height_margin: float = 2.0
    """On a feet-head shift's standard deviation, since tissue beyond the images moves too."""
    coil_gains: tuple[float, float] = (0.7, 1.4)
    """Breathing and shifts leave a coil's total signal well within this, against the median coil's."""
    range_mm: float = 12.0
    """From the baseline. Further out, the coils see the body too differently to compute."""
    roll_deg: float = 4.0
    """Likewise. The response to a turn is a parabola through ±2.5°."""
    tilt_deg: float = 2.0
    """Likewise, for pitch and yaw, which also turn the direction of breathing."""


RUNS = replace(Limits(), sudden_misfit=1.0)
"""For runs of spokes, whose misfit changes with their direction, and which show a movement by themselves."""
FORMAT_1 = replace(Limits(), point_margin=2.0, misfit_margin=1.3)
