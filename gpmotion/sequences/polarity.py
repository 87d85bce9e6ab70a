"""Which way in time a readout was played, where its writer may have turned the samples or the trajectory."""

from gpmotion.sequences.interface import Reversal


class Polarities:
    """Learns from one scan's navigators how its readouts are stored when they are flagged as reversed.

    A flagged navigator was played against the unflagged ones along its axis, however it is stored.
    """

    def __init__(self, assumed: Reversal | None = None) -> None:
        self.reversal = assumed
        """As far as the navigators have shown, and else as assumed."""
        self._unflagged: dict[int, int] = {}

    def __call__(self, axis: int, step: int, is_reversed: bool, is_crossed: bool | None = None) -> int:
        """The polarity of a navigator whose k is stored along ``Setup.navigator_k`` (``step`` 1) or not (-1).

        ``is_crossed``: whether its samples run against that k, if they show it.
        """
        if not is_reversed:
            self._unflagged[axis] = step
            return step
        known = self.reversal
        if is_crossed is None:
            is_crossed = known is not None and known.turns_k != known.turns_samples
        turns_k = known.turns_k if known else False
        if axis in self._unflagged:
            turns_k = self._unflagged[axis] == step
        elif is_crossed and not (known and known.turns_samples):
            turns_k = True  # samples are usually stored as they were received
        self.reversal = Reversal(turns_k, turns_k != is_crossed)
        return -step if turns_k else step
