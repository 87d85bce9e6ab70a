"""The ``[scan]`` table: what a raw file does not say, or says wrongly."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from gpmotion.core.config.section import Section

GOLDEN_MEANS, PHYLLOTAXIS, STACK_OF_STARS = NAMED_TRAJECTORIES = (
    "golden-means",
    "phyllotaxis",
    "stack-of-stars",
)
MAX_MATRIX = 512
ORIENTATIONS = {
    "transverse": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "coronal": ((1, 0, 0), (0, 0, -1), (0, 1, 0)),
    "sagittal": ((0, 1, 0), (0, 0, -1), (-1, 0, 0)),
}

Vector = tuple[float, float, float]
Length = Annotated[float, Field(gt=0, le=10_000)]
Count = Annotated[int, Field(ge=2, le=MAX_MATRIX)]
Delay = Annotated[float, Field(ge=-10, le=10)]
TrajectoryUnit = Literal["cycles/voxel", "cycles/fov", "rad/voxel", "1/m", "rad/m", "1/mm"]
Axis = Literal["read", "phase", "slice", "x", "y", "z", "-read", "-phase", "-slice", "-x", "-y", "-z"]


class ScanOptions(Section):
    """Overrides for the reader. An unset key is taken from the file. See docs/how-to/your-data.md."""

    group: str | None = None
    echo: int | None = Field(default=None, ge=0, le=65_535)
    """The ``idx.contrast`` to read; by default the lowest."""
    fov_mm: tuple[Length, Length, Length] | None = None
    matrix: tuple[Count, Count, Count] | None = None
    tr_ms: float | None = Field(default=None, ge=0.1, le=1000)
    orientation: tuple[Vector, Vector, Vector] | None = None
    """The read, phase and slice directions in LPS."""
    centre_mm: Vector | None = None
    conjugate: bool = False
    trajectory: str | None = Field(default=None, min_length=1)
    """One of ``NAMED_TRAJECTORIES``, or the path of a cfl or npy file."""
    trajectory_unit: TrajectoryUnit | None = None
    gradient_delays_samples: tuple[Delay, Delay, Delay] | None = None
    spokes_per_triplet: int | None = Field(default=None, ge=1, le=1000)
    first_spoke: int = Field(default=0, ge=0, le=10**9)
    count_navigators: bool = False
    navigator_axes: tuple[Axis, Axis, Axis] | None = None
    shots: int | None = Field(default=None, ge=1, le=10**7)
    centre_partition: int | None = Field(default=None, ge=0, le=65_535)

    @field_validator("fov_mm", "matrix", "gradient_delays_samples", mode="before")
    @classmethod
    def _one_for_all_axes(cls, value: Any) -> Any:
        return (value,) * 3 if isinstance(value, int | float) else value

    @field_validator("orientation", mode="before")
    @classmethod
    def _named_orientation(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value.lower() not in ORIENTATIONS:
            raise ValueError(f"should be {', '.join(ORIENTATIONS)} or three direction vectors")
        return ORIENTATIONS[value.lower()]

    @model_validator(mode="after")
    def _triplets_are_possible(self) -> Self:
        if self.trajectory in (PHYLLOTAXIS, STACK_OF_STARS) and self.spokes_per_triplet is not None:
            raise ValueError(f"a {self.trajectory} scan has no triplets, so leave spokes_per_triplet out")
        return self
