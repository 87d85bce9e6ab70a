"""The sequences that gpmotion reads."""

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.scan import Setup
from gpmotion.sequences.interface import PulseSequence
from gpmotion.sequences.no_navigator import NO_NAVIGATOR
from gpmotion.sequences.one_navigator import ONE_NAVIGATOR
from gpmotion.sequences.stack_of_stars import STACK_OF_STARS
from gpmotion.sequences.triplets import TRIPLETS

SEQUENCES = {each.name: each for each in (STACK_OF_STARS, TRIPLETS, ONE_NAVIGATOR, NO_NAVIGATOR)}
"""A scan is taken for the first that recognises it."""


def recognise(ends: Array, feet_head: Array) -> tuple[PulseSequence, Array] | None:
    """The first sequence whose ``recognise`` knows these readouts, and the rows that it gives."""
    found = ((each, each.recognise(ends, feet_head)) for each in SEQUENCES.values())
    return next(((each, rows) for each, rows in found if rows is not None), None)


def sequence_of(setup: Setup) -> PulseSequence:
    """The sequence that a scan or a model has."""
    name = setup.sequence or TRIPLETS.name
    if name not in SEQUENCES:
        cause = f"its sequence, {name!r}, is unknown to this version"
        raise InputError("the model", cause, "Use the version of gpmotion that trained it")
    return SEQUENCES[name]
