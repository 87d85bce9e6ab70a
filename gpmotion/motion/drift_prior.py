"""The drifts of the organs that the filter allows for."""

from dataclasses import dataclass
from typing import Annotated

from gpmotion.core.arrays import Array, Unit


@dataclass(frozen=True, eq=False)
class DriftPrior:
    """Drifts are independent and of unit variance if organs move by 1 mm RMS along each axis."""

    sizes_mm: Annotated[Array, Unit("mm")]
    """(n_modes,) of the first drifts, which are the motion model's drift modes."""
    parts: Annotated[Array, Unit("1")]
    """(n_parts, n_drifts, n_drifts) their covariance if organs drift all about alike, if they deform, and if
    one region does. Format 2 knew only the second."""
    rough: Annotated[Array, Unit("1")]
    """(n_parts,) bool: those that go on into waves too short for the drifts."""
    spread: Annotated[Array, Unit("1")]
    """(3 n_regions + 1, n, n) mean products of the displacements by the fields, the pose and the drifts:
    in each region along L, then along P and along S, and last in the body wall along a typical axis."""
