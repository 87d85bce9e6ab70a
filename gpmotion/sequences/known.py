"""The sequences that gpmotion reads."""

from gpmotion.core.errors import InputError
from gpmotion.core.scan import Setup
from gpmotion.sequences.interface import PulseSequence
from gpmotion.sequences.triplets import TRIPLETS

SEQUENCES = {each.name: each for each in (TRIPLETS,)}
"""A training scan is taken for the first that recognises it."""


def sequence_of(setup: Setup) -> PulseSequence:
    """The sequence that a scan or a model has."""
    name = setup.sequence or TRIPLETS.name
    if name not in SEQUENCES:
        cause = f"its sequence, {name!r}, is unknown to this version"
        raise InputError("the model", cause, "Use the version of gpmotion that trained it")
    return SEQUENCES[name]
