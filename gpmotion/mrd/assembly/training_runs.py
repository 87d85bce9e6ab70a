"""What a training scan teaches about its runs, and the checks that are particular to stacks of stars."""

from dataclasses import replace

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Dynamics, Run, Setup, Signature
from gpmotion.mrd.assembly.runs import negate_partitions, no_run, without_spikes
from gpmotion.mrd.assembly.spoke_store import SpokeStore
from gpmotion.mrd.checks.centre_samples import partitions_alternate
from gpmotion.mrd.checks.run_faults import RunCheck, measure_envelope, partition_heights, star_coordinates
from gpmotion.sequences.radial import SENSELESS_K, delayed

_ENVELOPE_SPOKES = 2000  # spread over the scan
_STACK_SPOKES = 6000  # the same for a stack, whose partitions share them
_PIECES = 24  # in which they are taken, so that they hold whole stacks


def settle_runs(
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


def centre_levels(setup: Setup, runs: list[Run]) -> Array:
    """(n,) each run's usual magnitude at k = 0; NaN for a stack that lacks its central partition."""
    middle = np.abs(partition_heights(setup)).argmin()

    def level(run: Run) -> float:
        partition, radius = star_coordinates(setup, run.k)
        rows = np.flatnonzero(partition == middle)
        centres = run.samples[rows, :, radius[rows].argmin(axis=1)].astype(complex)
        return float(np.linalg.norm(centres, axis=1).mean()) if len(rows) else np.nan

    return np.array([level(run) for run in runs])
