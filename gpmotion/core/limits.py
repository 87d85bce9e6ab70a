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
    coil_gains: tuple[float, float] = (0.7, 1.4)
    """Breathing and shifts leave a coil's total signal well within this, against the median coil's."""
    range_mm: float = 12.0
    """From the baseline. Further out, the coils see the body too differently to compute."""
    roll_deg: float = 4.0
    """Likewise. The response to a turn is a parabola through ±2.5°."""
    tilt_deg: float = 2.0
    """Likewise, for pitch and yaw, which also turn the direction of breathing."""


FORMAT_1 = replace(Limits(), point_margin=2.0, misfit_margin=1.3)
