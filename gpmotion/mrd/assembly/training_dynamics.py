"""What a training scan's sound dynamics look like, and which of them training can use."""

import logging
import math
from dataclasses import fields, replace

import numpy as np

from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Dynamics, Setup
from gpmotion.files.spool import view
from gpmotion.mrd.assembly.sorting import SortedReadouts
from gpmotion.mrd.assembly.training_runs import centre_levels, settle_runs
from gpmotion.mrd.checks.centre_samples import steady_from_s
from gpmotion.mrd.checks.faults import DynamicCheck, cycles_per_fov
from gpmotion.mrd.trajectory.likeness import measure_signature
from gpmotion.sequences.known import sequence_of

_SIGNATURE_SPOKES = 8192  # enough to meet those in a row that look most like navigators
_SIGNATURE_DYNAMICS = 300  # spread over the scan, for a steady median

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
        setup, dynamics = settle_runs(setup, dynamics, store, options)
    if n_faulty := np.count_nonzero(dynamics.fault):
        how = "hold NaN, a spike or only zeros, or are repeats"
        log.warning("%s: %d of %d dynamics %s", source, n_faulty, len(dynamics.fault), how)

    sound = np.flatnonzero(dynamics.fault == 0)
    if order:
        centre = cycles_per_fov(setup).argmin(axis=1)
        echoes = dynamics.samples[sound[:, None], range(len(centre)), :, centre]
        level = np.linalg.norm(echoes.astype(complex), axis=(1, 2))
    else:
        level = centre_levels(setup, [dynamics.runs[row] for row in sound])
        sound, level = sound[np.isfinite(level)], level[np.isfinite(level)]
    steady_s = steady_from_s(dynamics.time_s[sound], level) if len(sound) else -np.inf
    if first := np.searchsorted(dynamics.time_s, steady_s):
        assumptions.append(f"The signal is steady from {steady_s:.1f} s; training leaves out what is earlier")
    steady = Dynamics(*(getattr(dynamics, each.name)[first:] for each in fields(Dynamics)))
    return setup, steady, steady_s
