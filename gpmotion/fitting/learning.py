"""The second half of training: from bin images to fields, and from navigators to their coefficients."""

from dataclasses import replace

import numpy as np

from gpmotion.artifacts.model import Breathing
from gpmotion.core.arrays import Array
from gpmotion.core.config.schema import Config
from gpmotion.core.geometry import Grid
from gpmotion.core.progress import Progress
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Scan
from gpmotion.fitting.binned import BinnedScan
from gpmotion.fitting.lowrank import LowRank
from gpmotion.fitting.registration import Demons
from gpmotion.gp.fit import fit
from gpmotion.gp.posterior import GaussianProcesses, Posterior
from gpmotion.motion.model import MotionModel
from gpmotion.navigators.bins import Bins
from gpmotion.navigators.compression import principal_encoder, supervised_encoder
from gpmotion.navigators.encoder import Encoder
from gpmotion.navigators.surrogate import Surrogates
from gpmotion.numerics.threads import parallel_imap
from gpmotion.recon.preparation import Prepared

_GUIDES = 4  # bins registered for the first guess


def register_bins(grid: Grid, images: list[Array], progress: Progress) -> Array:
    """(n_bins, *shape, 3) LPS millimetres from end-exhale to each bin."""
    demons = Demons(grid, np.abs(images[0]), coarse=False)
    fields_mm = np.zeros((len(images), *grid.shape, 3), np.float32)
    for index, field_mm in enumerate(parallel_imap(demons, map(np.abs, images[1:])), start=1):
        fields_mm[index] = field_mm
        progress("registration", index, len(images) - 1)
    return fields_mm


def first_guess(grid: Grid, images: list[Array], bins: Bins, progress: Progress) -> Array:
    """(*shape, 3) LPS millimetres per standard deviation of the amplitude: where the joint fit starts.

    It is a line through a few coarse registrations, of the bins that say most about its slope.
    """
    amplitude = bins.states[:, 0] - bins.states[0, 0]
    amplitude /= np.sqrt(np.cov(amplitude, aweights=bins.sizes, ddof=0))
    leverage = np.cumsum(bins.sizes * amplitude**2)
    chosen = np.unique(np.searchsorted(leverage, (np.arange(_GUIDES) + 0.5) / _GUIDES * leverage[-1]))
    demons = Demons(grid, np.abs(images[0]), coarse=True)
    slope_mm = np.zeros((*grid.shape, 3), np.float32)
    for done, field_mm in enumerate(parallel_imap(demons, (np.abs(images[index]) for index in chosen))):
        slope_mm += np.float32(amplitude[chosen[done]] / np.sum(amplitude[chosen] ** 2)) * field_mm
        progress("registration", done + 1, len(chosen))
    return slope_mm


def nominal_model(prepared: Prepared, fitted: LowRank, moving: Array) -> MotionModel:
    """The fitted fields, moved from the working grid to the scan's own."""

    def placed(field: Array) -> Array:
        return prepared.on_nominal_grid(field, repeat_edges=True).astype(np.float32)

    return MotionModel(
        prepared.nominal,
        np.array([placed(field) for field in fitted.basis]),
        np.array([placed(field) for field in fitted.basis_variance]),
        placed(fitted.floor_variance),
        np.linalg.norm(fitted.coefficients, axis=0),
        prepared.on_nominal_grid(moving),
    )


def fit_encoder(
    scan: Scan, binned: BinnedScan, fitted: LowRank, moving: Array, config: Config
) -> tuple[Encoder, Array]:
    """The encoder, and the (n, n_inputs) inputs that it makes of the fault-free training dynamics."""
    samples = scan.dynamics.samples[scan.dynamics.fault == Reason.OK]
    coefficients = fitted.coefficients
    if config.navigators.compression == "pca":
        time_s, rank = binned.surrogates.time_s, coefficients.shape[1]
        encoder = principal_encoder(scan.setup, samples, time_s, binned.bins, rank, config.navigators)
    else:
        spread = np.sqrt(np.cov(coefficients[:, 0], aweights=binned.bins.sizes, ddof=0))
        motion_mm = float(spread * np.linalg.norm(fitted.basis[0, moving], axis=-1).mean())
        encoder = supervised_encoder(
            scan.setup, samples, binned.surrogates, binned.bins, coefficients, motion_mm
        )
    inputs = [encoder.encode(encoder.features(encoder.projections(each))).inputs for each in samples]
    return encoder, np.array(inputs)


def fit_gp(bin_inputs: Array, coefficients: Array, config: Config) -> GaussianProcesses:
    """One GP per coefficient, trained on the bins.

    The paper's noise makes the 95% interval about span the neighbouring bins' targets. Beside a linear
    term, the noise is what a straight line leaves unexplained.
    """
    linear = config.gp.kernel == "linear+matern"
    if linear:
        design = np.c_[np.ones(len(bin_inputs)), bin_inputs]
        residual = coefficients - design @ np.linalg.lstsq(design, coefficients)[0]
        noise = np.sqrt(np.sum(residual**2, axis=0) / max(len(design) - design.shape[1], 1))
    else:
        noise = np.sqrt(np.mean(np.diff(coefficients, axis=0) ** 2, axis=0)) / 1.96
    return fit(bin_inputs, coefficients, np.maximum(noise, 1e-3 * np.ptp(coefficients)), linear=linear)


def training_breathing(gp: GaussianProcesses, time_s: Array, inputs: Array) -> Breathing:
    """The posterior at each training dynamic."""
    mean, variance = np.moveaxis(np.array(list(map(Posterior(gp), inputs))), 1, 0)
    return Breathing(time_s, mean.copy(), variance.copy())


def with_scatter(
    fitted: LowRank, surrogates: Surrogates, breathing: Breathing, gp: GaussianProcesses
) -> LowRank:
    """``fitted`` with the errors of a single dynamic's coefficients, which a GP fitted to bins does not see.

    They are the noise and heartbeat that bins average away, and the error of the bins' own coefficients,
    which counts twice because fields start from the reference bin's.
    """
    scatter = np.mean(surrogates.unexplained(breathing.mean) ** 2, axis=0) + 2 * gp.noise**2
    floor = fitted.floor_variance + np.tensordot(scatter.astype(np.float32), fitted.basis**2, 1)
    return replace(fitted, floor_variance=floor)
