"""The configuration's schema. Values and their explanations live in ``configs/*.toml``."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.config.section import Section


class NavigatorOptions(Section):
    cardiac_band_hz: tuple[float, float]
    cardiac_fraction: float = Field(gt=0, le=1)
    compression: Literal["pca", "supervised"]

    @model_validator(mode="after")
    def _band_is_in_order(self) -> Self:
        if not 0.2 <= self.cardiac_band_hz[0] < self.cardiac_band_hz[1]:
            raise ValueError("cardiac_band_hz must rise, from 0.2 Hz or more")
        return self


class BinOptions(Section):
    count: int = Field(ge=6, le=100)
    surrogates: Literal[1, 2]


class ReconOptions(Section):
    engine: Literal["auto", "bart", "builtin"]
    calibrate: bool = False  # as in the configurations that files of format 1 hold
    virtual_coils: int = Field(ge=1, le=128)
    regularisation: float = Field(ge=0)
    iterations: int = Field(ge=1, le=1000)
    bart_iterations: int = Field(ge=1, le=1000)
    bart_options: tuple[str, ...]


class MotionOptions(Section):
    refine: bool
    stiffness: float = Field(gt=0)


class GpOptions(Section):
    kernel: Literal["matern", "linear+matern"]


class GateOptions(Section):
    criterion: Literal["percentile", "tolerance"]
    alpha: float = Field(gt=0, lt=1)
    tolerance_mm: float = Field(gt=0)
    window_s: float = Field(ge=0)
    calibration_s: float = Field(gt=0)
    retrain_after_s: float = Field(gt=0)


class Config(Section):
    """Everything that decides what ``train`` makes of a scan."""

    scan: ScanOptions = ScanOptions()
    navigators: NavigatorOptions
    bins: BinOptions
    recon: ReconOptions
    motion: MotionOptions
    gp: GpOptions
    gate: GateOptions

    @model_validator(mode="after")
    def _millimetres_are_true(self) -> Self:
        calibrated = self.motion.refine and self.navigators.compression == "supervised"
        if self.gate.criterion == "tolerance" and not calibrated:
            raise ValueError(
                "the tolerance criterion needs motion.refine = true and navigators.compression = "
                '"supervised", which measure the error and the misfit; else set gate.criterion = "percentile"'
            )
        return self
