"""What a training scan's sound dynamics look like, and which of them training can use."""

import logging
import math
from dataclasses import fields, replace

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Dynamics, Run, Setup, Signature
from gpmotion.files.spool import view
from gpmotion.mrd.assembly.runs import negate_partitions, no_run, without_spikes
from gpmotion.mrd.assembly.sorting import SortedReadouts
from gpmotion.mrd.assembly.spoke_store import SpokeStore
from gpmotion.mrd.checks.centre_samples import partitions_alternate, steady_from_s
from gpmotion.mrd.checks.faults import DynamicCheck, cycles_per_fov
from gpmotion.mrd.checks.run_faults import RunCheck, measure_envelope, partition_heights, star_coordinates
from gpmotion.mrd.trajectory.likeness import measure_signature
from gpmotion.sequences.known import sequence_of
from gpmotion.sequences.radial import SENSELESS_K, delayed

_SIGNATURE_SPOKES = 8192  # enough to meet those in a row that look most like navigators
_SIGNATURE_DYNAMICS = 300  # spread over the scan, for a steady median
_ENVELOPE_SPOKES = 2000  # spread over the scan
_STACK_SPOKES = 6000  # the same for a stack, whose partitions share them
_PIECES = 24  # in which they are taken, so that they hold whole stacks

log = logging.getLogger(__name__)


def settle_dynamics(
    source: str,
    readouts: SortedReadouts,
    order: tuple[int, ...],
    options: ScanOptions,
    assumptions: list[str],
) -> tuple[Setup, Dynamics, float]:
    """The set-up with its signature, the dynamics checked against that, and when the steady state starts."""
    setup, dynamics, store = readouts.setup, readouts.dynamics, readouts.spokes
    called = sequence_of(setup).dynamic
    if dynamics.fault.all():
        raise InputError(source, f"every {called} holds NaN or only zeros", "Convert the scan again")
    if (n_repeated := np.count_nonzero(dynamics.fault == Reason.REPEATED)) > len(dynamics.fault) / 2:
        cause = f"{n_repeated} of its {len(dynamics.fault)} dynamics repeat earlier ones, noise and all"
        remedy = "Choose the part that does not with --from and --to; if the scan is simulated, add noise"
        raise InputError(source, cause, remedy)
    if order:
        spokes = view(store.samples, slice(min(len(store.time_s), _SIGNATURE_SPOKES)))
        sound = np.flatnonzero(dynamics.fault == 0)
        some = dynamics.samples[sound[:: math.ceil(len(sound) / _SIGNATURE_DYNAMICS)]]
        signature = measure_signature(setup, order, some, spokes, conjugate=options.conjugate)
        setup = replace(setup, signature=signature)
        check = DynamicCheck(setup)
        for row in sound:
            if fault := check(dynamics.samples[row]):
                dynamics.fault[row], dynamics.samples[row] = fault, 0
    if setup.layout:
        setup, dynamics = _settle_runs(setup, dynamics, store, options)
    if n_faulty := np.count_nonzero(dynamics.fault):
        how = "hold NaN, a spike or only zeros, or are repeats"
        log.warning("%s: %d of %d dynamics %s", source, n_faulty, len(dynamics.fault), how)

    sound = np.flatnonzero(dynamics.fault == 0)
    if order:
        centre = cycles_per_fov(setup).argmin(axis=1)
        echoes = dynamics.samples[sound[:, None], range(len(centre)), :, centre]
        level = np.linalg.norm(echoes.astype(complex), axis=(1, 2))
    else:
        level = _centre_levels(setup, [dynamics.runs[row] for row in sound])
        sound, level = sound[np.isfinite(level)], level[np.isfinite(level)]
    steady_s = steady_from_s(dynamics.time_s[sound], level) if len(sound) else -np.inf
    if first := np.searchsorted(dynamics.time_s, steady_s):
        assumptions.append(f"The signal is steady from {steady_s:.1f} s; training leaves out what is earlier")
    steady = Dynamics(*(getattr(dynamics, each.name)[first:] for each in fields(Dynamics)))
    return setup, steady, steady_s


def _settle_runs(
    setup: Setup, dynamics: Dynamics, store: SpokeStore, options: ScanOptions
) -> tuple[Setup, Dynamics]:
    """The set-up with what the spokes show, and the dynamics, whose arrays are brought in line in place."""
    assert setup.layout is not None
    layout, n_spokes = setup.layout, len(store.time_s)
    wanted = min(_ENVELOPE_SPOKES if layout.stack_axis is None else _STACK_SPOKES, n_spokes)
    starts = np.linspace(0, n_spokes - wanted // _PIECES - 1, _PIECES).astype(int)
    rows = np.unique(starts[:, None] + np.arange(wanted // _PIECES + 1))
    rows = rows[(np.abs(store.k[rows]) < SENSELESS_K).all(axis=(1, 2))]

    def nominal(rows: Array) -> Array:
        return delayed((store.k[rows] * layout.scale).astype(np.float32), options)

    k, samples = nominal(rows), store.samples[rows]
    shape = 0, setup.n_coils, setup.navigator_k.shape[1]
    signature = setup.signature or Signature((), 0.0, np.empty(shape, np.complex64), np.empty(shape[::2]))
    setup = replace(setup, signature=replace(signature, envelope=measure_envelope(setup, k, samples)))
    if layout.stack_axis is not None:
        partition, radius = star_coordinates(setup, k)
        centres = np.nan_to_num(samples[np.arange(len(k)), :, radius.argmin(axis=1)], posinf=0, neginf=0)
        if partitions_alternate(centres, partition):
            setup = replace(setup, layout=replace(layout, negates_partitions=True))
            for run in dynamics.runs:
                negate_partitions(setup, run)

    check, time_s, runs = RunCheck(setup), np.array(store.time_s), list(dynamics.runs)
    for row in np.flatnonzero(dynamics.fault == 0):
        run, fault, spiked = runs[row], Reason.OK, np.zeros(len(runs[row].k), bool)
        times = dynamics.time_s[row] + run.offset_s
        rows = np.searchsorted(time_s, times - setup.tr_s / 2).clip(max=n_spokes - 1)
        is_stored = np.abs(time_s[rows] - times) < setup.tr_s / 2
        if (rows := rows[is_stored]).size:
            fault, spiked[is_stored] = check(nominal(rows), store.samples[rows])
        if 2 * len(rows) < len(times) and not fault:  # its spokes were left out
            fault, spiked = check(run.k, run.samples)
        runs[row], dynamics.fault[row] = (run, fault) if fault else without_spikes(run, spiked)
    dynamics.samples[dynamics.fault != 0] = 0
    sound = (no_run(setup.n_coils) if fault else run for run, fault in zip(runs, dynamics.fault, strict=True))
    return setup, replace(dynamics, runs=tuple(sound))


def _centre_levels(setup: Setup, runs: list[Run]) -> Array:
    """(n,) each run's usual magnitude at k = 0; NaN for a stack that lacks its central partition."""
    middle = np.abs(partition_heights(setup)).argmin()

    def level(run: Run) -> float:
        partition, radius = star_coordinates(setup, run.k)
        rows = np.flatnonzero(partition == middle)
        centres = run.samples[rows, :, radius[rows].argmin(axis=1)].astype(complex)
        return float(np.linalg.norm(centres, axis=1).mean()) if len(rows) else np.nan

    return np.array([level(run) for run in runs])
