"""Reading a whole training scan: its dynamics, and its imaging spokes made ready for reconstruction."""

import hashlib
import logging
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np

from gpmotion.core.config.scan import GOLDEN_MEANS, NAMED_TRAJECTORIES, ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.progress import Progress
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Dynamics, Scan, Setup, Spokes
from gpmotion.files.spool import view
from gpmotion.mrd.assembly.assembler import Assembler, OtherSequenceError
from gpmotion.mrd.assembly.dynamic_store import DynamicStore
from gpmotion.mrd.assembly.scan_setup import Survey, survey_scan
from gpmotion.mrd.assembly.spoke_store import Budget, SpokeStore
from gpmotion.mrd.assembly.spokes import tidy_spokes
from gpmotion.mrd.assembly.training_runs import central_spokes, centre_levels, settle_runs
from gpmotion.mrd.assembly.whitening import NoiseReadouts
from gpmotion.mrd.checks.centre_samples import steady_from_s
from gpmotion.mrd.checks.faults import DynamicCheck, cycles_per_fov
from gpmotion.mrd.checks.trajectory_check import measure_fit
from gpmotion.mrd.io.acquisition import REVERSE, Acquisition
from gpmotion.mrd.io.echoes import OneEcho
from gpmotion.mrd.io.header import parse_header
from gpmotion.mrd.io.source import Source
from gpmotion.mrd.io.span import Span
from gpmotion.mrd.trajectory.acquired_matrix import check_body_size, is_per_voxel
from gpmotion.mrd.trajectory.likeness import measure_signature
from gpmotion.mrd.trajectory.partitions import with_partitions
from gpmotion.mrd.trajectory.supplied_trajectory import SuppliedScan, turned_forward
from gpmotion.numerics.threads import ahead
from gpmotion.sequences.known import sequence_of

_SIGNATURE_SPOKES = 8192  # enough to meet those in a row that look most like navigators
_SIGNATURE_DYNAMICS = 300  # spread over the scan, for a steady median
_PROGRESS_READOUTS = 2048
_HASHED_SPOKES = 1024  # at a time
_MUCH_LONGER = 1.2

log = logging.getLogger(__name__)


class _MisfitError(InputError):
    pass


@dataclass
class Reading:
    """How a scan is being read, as far as the reader got."""

    survey: Survey | None = None
    assumptions: list[str] = field(default_factory=list)
    any_reversed: bool = False
    doubts_reversed: bool = False
    run_up: str = ""
    """The name of a sequence that turned out only to lead up to the scan's own."""
    budget: Budget = field(default_factory=Budget)
    most_dynamic_bytes: float = math.inf
    """Reading stops early at so many, if the scan is only being tried."""
    read_s: float = 0.0


def read_training_scan(
    source: Source, options: ScanOptions, span: Span, reading: Reading, progress: Progress
) -> Scan:
    """See ``read_scan``. ``reading`` is filled in along the way, also when the scan is refused."""
    # A stored trajectory should follow the stored samples and a supplied one the nominal direction; where
    # the data deny that, reversed readouts are read the other way.
    flip, source = options.trajectory is not None, OneEcho(source, options.echo)
    read, refusal = partial(_read, source, options, span, reading, progress), None
    try:
        try:
            scan = read(flip)
        except OtherSequenceError:
            assert reading.survey is not None
            reading.run_up = sequence_of(reading.survey.setup).name
            scan = read(flip)
        if not reading.doubts_reversed:
            return scan
        del scan  # two would not fit in memory
    except _MisfitError as error:
        if not reading.any_reversed:
            raise
        refusal = error.with_traceback(None)
    with suppress(_MisfitError):
        scan = read(not flip)
        if refusal or not reading.doubts_reversed:
            return scan
        del scan
    if refusal:
        raise refusal from None
    return read(flip)


def _read(
    source: Source, options: ScanOptions, span: Span, reading: Reading, progress: Progress, flip: bool
) -> Scan:
    header = parse_header(source.xml, source.name)
    supplied = SuppliedScan(source, header, options, flip=flip) if options.trajectory else None
    reading.assumptions = supplied.assumptions if supplied else []
    traced = (
        options.model_copy(update={"trajectory": None, "trajectory_unit": "1/mm"}) if supplied else options
    )

    def readouts() -> Iterable[Acquisition]:
        return supplied or (turned_forward(source) if flip else source)

    reading.survey = survey = survey_scan(source.name, header, readouts(), traced, reading.run_up)
    noise, centre = NoiseReadouts(survey.setup.n_coils), survey.centre_partition
    placed = readouts() if centre is None else with_partitions(readouts(), centre)
    dynamics, store, delay_s = _collect(source, placed, traced, survey, span, noise, reading, progress, flip)
    if not noise.readouts:
        for acquisition in source.other_noise():
            noise.add(acquisition)
    if noise.n_faulty:
        log.warning(
            "%s: left out %d noise readouts with NaN, a spike or only zeros", source.name, noise.n_faulty
        )
    if not noise.readouts:
        reading.assumptions.append("There are no noise readouts, so the coils are not whitened")
    whitener = noise.whitener(store.dwell_us, header.noise_bandwidth)

    setup, dynamics, steady_s = _settle_dynamics(source.name, survey, dynamics, store, options, reading)
    if setup.layout:
        turns = flip and reading.any_reversed and not supplied
        ordering = supplied.ordering() if supplied else None
        layout = replace(setup.layout, turns_reversed=turns, delay_s=delay_s, ordering=ordering)
        setup = replace(setup, layout=layout)
    reading.survey = survey = replace(survey, setup=setup)
    spokes = tidy_spokes(
        source.name, store, survey, options, whitener, steady_s, dynamics, reading.assumptions
    )
    identity = ahead(lambda: _identity(setup, dynamics, spokes))
    assert setup.signature is not None
    central, problem = central_spokes(setup, spokes)
    is_reversed = np.isin(central.time_s, store.reversed_s)
    fit = None if problem else measure_fit(setup, central, whitener @ setup.signature.mean, is_reversed)
    if problem := problem or (fit.problem if fit else None):
        cause = f"the data do not fit the trajectory: {problem}"
        raise _MisfitError(source.name, cause, _misfit_remedy(options))
    if supplied.is_per_voxel if supplied else is_per_voxel(survey.unit):
        check_body_size(source.name, setup, central, header, options)
    reading.doubts_reversed = bool(fit and fit.doubts_reversed)
    if fit:
        reading.assumptions.append(
            f"The data fit the trajectory: neighbouring spokes differ {fit.neighbours:.1%} as much as any two"
        )
    if reading.any_reversed:
        how = "turned round" if flip else "taken in the order of their trajectory"
        reading.assumptions.append(f"The samples of readouts flagged as reversed are {how}")
    uid = header.frame_of_reference_uid
    return Scan(setup, dynamics, spokes, whitener, identity(), header.measurement, uid)


def _collect(
    source: Source, readouts: Iterable[Acquisition], options: ScanOptions, survey: Survey, span: Span,
    noise: NoiseReadouts, reading: Reading, progress: Progress, flip: bool,
) -> tuple[Dynamics, SpokeStore, float]:  # fmt: skip
    """Sort the readouts in ``span`` into dynamics and spokes. The last is ``Setup.delay_s``."""
    setup = survey.setup
    assembler = Assembler(source.name, source.xml, options, setup, order=survey.order, is_turned=flip)
    n_samples = survey.spoke_length or setup.navigator_k.shape[1]
    total = source.capacity(8 * setup.n_coils * n_samples)
    most = int(min(total, span.length_s / setup.tr_s + 2))
    store = SpokeStore(source.name, most, setup.n_coils, n_samples, setup.tr_s, reading.budget)
    dynamics = DynamicStore(setup.n_coils, has_runs=sequence_of(setup).has_runs)
    n_unusual, delays_s = 0, []
    is_long = (
        span.stop_s == math.inf and total * setup.tr_s - span.start_s > _MUCH_LONGER * reading.budget.read_s
    )
    enough_s = span.start_s + reading.budget.read_s if is_long else math.inf
    for place, acquisition in enumerate(readouts):
        if place % _PROGRESS_READOUTS == 0:
            progress("Reading the scan", min(place, total - 1), total)
            if len(store.time_s) < store.n_offered:
                dynamics.thin(store.time_s)
        if acquisition.is_noise:
            noise.add(acquisition)
        dynamic = assembler.push(acquisition)
        time_s = assembler.time_s
        if dynamic and dynamic.time_s in span:
            dynamics.add(dynamic)
            delays_s.append(time_s - dynamic.time_s)
        if span.is_over(assembler.settled_s, setup.tr_s) or dynamics.n_bytes > reading.most_dynamic_bytes:
            break
        if time_s > enough_s:
            if store.fills_k_space(survey.scale, setup.layout.stack_axis if setup.layout else None):
                cause = f"reading stops at {enough_s:.0f} s, since a longer scan gives no better model"
                log.warning("%s: %s. Choose another part with --from and --to", source.name, cause)
                break
            enough_s += reading.budget.read_s / 4
        if assembler.fits and time_s in span:
            reading.any_reversed |= bool(acquisition.flags & REVERSE)
            if assembler.is_spoke(acquisition):
                if acquisition.n_kept == n_samples:
                    store.add(acquisition, time_s)
                else:
                    n_unusual += 1
    progress("Reading the scan", total, total)
    reading.read_s = assembler.time_s
    if not delays_s:
        raise span.empty(source.name, assembler.time_s)
    if n_unusual:
        log.warning(
            "%s: left out %d readouts that have not the spokes' %d samples", source.name, n_unusual, n_samples
        )
    assembler.warn()
    if not store.time_s:
        where = span.qualifier if span.start_s or assembler.time_s > span.stop_s else ""
        raise InputError(
            source.name,
            f"it has no imaging spokes{where}, only navigators",
            "Give an interleaved scan; this one suits gpmotion infer",
        )
    store.finish()
    if is_thinned := len(store.time_s) < store.n_offered:
        dynamics.thin(store.time_s)
    if is_thinned and reading.most_dynamic_bytes == math.inf:
        reading.assumptions.append(
            f"To save memory, the images use {len(store.time_s)} of its {store.n_offered} imaging spokes, in "
            "stretches from all over the scan"
        )
    return dynamics.finish(), store, float(np.median(delays_s))


def _settle_dynamics(
    source: str,
    survey: Survey,
    dynamics: Dynamics,
    store: SpokeStore,
    options: ScanOptions,
    reading: Reading,
) -> tuple[Setup, Dynamics, float]:
    """The set-up with its signature, the dynamics checked against that, and when the steady state starts."""
    called = sequence_of(survey.setup).dynamic
    if dynamics.fault.all():
        raise InputError(source, f"every {called} holds NaN or only zeros", "Convert the scan again")
    if (n_repeated := np.count_nonzero(dynamics.fault == Reason.REPEATED)) > len(dynamics.fault) / 2:
        cause = f"{n_repeated} of its {len(dynamics.fault)} dynamics repeat earlier ones, noise and all"
        remedy = "Choose the part that does not with --from and --to; if the scan is simulated, add noise"
        raise InputError(source, cause, remedy)
    setup = survey.setup
    if survey.order:
        spokes = view(store.samples, slice(min(len(store.time_s), _SIGNATURE_SPOKES)))
        sound = np.flatnonzero(dynamics.fault == 0)
        some = dynamics.samples[sound[:: math.ceil(len(sound) / _SIGNATURE_DYNAMICS)]]
        signature = measure_signature(setup, survey.order, some, spokes, conjugate=options.conjugate)
        setup = replace(setup, signature=signature)
        check = DynamicCheck(setup)
        for row in sound:
            if fault := check(dynamics.samples[row]):
                dynamics.fault[row], dynamics.samples[row] = fault, 0
    if setup.layout:
        setup, dynamics = settle_runs(setup, dynamics, store, options)
    if n_faulty := np.count_nonzero(dynamics.fault):
        log.warning(
            "%s: %d of %d dynamics hold NaN, a spike or only zeros, or are repeats",
            source,
            n_faulty,
            len(dynamics.fault),
        )

    sound = np.flatnonzero(dynamics.fault == 0)
    if survey.order:
        centre = cycles_per_fov(setup).argmin(axis=1)
        echoes = dynamics.samples[sound[:, None], range(len(centre)), :, centre]
        level = np.linalg.norm(echoes.astype(complex), axis=(1, 2))
    else:
        level = centre_levels(setup, [dynamics.runs[row] for row in sound])
        sound, level = sound[np.isfinite(level)], level[np.isfinite(level)]
    steady_s = steady_from_s(dynamics.time_s[sound], level) if len(sound) else -np.inf
    if first := np.searchsorted(dynamics.time_s, steady_s):
        reading.assumptions.append(
            f"The signal is steady from {steady_s:.1f} s; training leaves out what is earlier"
        )
    steady = Dynamics(*(getattr(dynamics, each.name)[first:] for each in fields(Dynamics)))
    return setup, steady, steady_s


def _misfit_remedy(options: ScanOptions) -> str:
    if options.trajectory == GOLDEN_MEANS:
        return (
            "Check scan.spokes_per_triplet, scan.first_spoke, scan.count_navigators and scan.navigator_axes, "
            "or give a trajectory file"
        )
    if options.trajectory in NAMED_TRAJECTORIES:
        return "Check scan.first_spoke, scan.shots and scan.centre_partition, or give a trajectory file"
    if options.trajectory:
        return f"Check that {options.trajectory} belongs to this scan and is in the order of acquisition"
    return "Check how the trajectory was written and scan.gradient_delays_samples, or set scan.trajectory"


def _identity(setup: Setup, dynamics: Dynamics, spokes: Spokes) -> str:
    grid = setup.grid
    digest = hashlib.sha256(repr(grid.shape).encode())
    for array in (
        grid.spacing_mm,
        grid.centre_mm,
        grid.direction,
        setup.navigator_k,
        dynamics.time_s,
        dynamics.samples,
        dynamics.fault,
        spokes.time_s,
        spokes.k,
    ):
        digest.update(np.ascontiguousarray(array).ravel().data)
    for at in range(0, len(spokes.k), _HASHED_SPOKES):
        digest.update(np.ascontiguousarray(spokes.samples[at : at + _HASHED_SPOKES]).ravel().data)
    return digest.hexdigest()
