"""Stacks of stars whose trajectory is the star alone, with the partition in ``idx.kspace_encode_step_2``."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpmotion.core.config.scan import ScanOptions
from gpmotion.mrd.io.acquisition import Acquisition
from gpmotion.mrd.io.header import Header


def centre_partition(header: Header, options: ScanOptions) -> int | None:
    """The ``idx.kspace_encode_step_2`` at k = 0, if the configuration or the header tells it."""
    if options.centre_partition is not None:
        return options.centre_partition
    if header.centre_partition is not None:
        return header.centre_partition
    return round(header.encoded_matrix[2]) // 2 if header.encoded_matrix else None


def counts_partitions(preview: list[Acquisition]) -> bool:
    """Whether the counter tells the readouts' partitions, and their trajectory does not."""
    traced = [each for each in preview if each.trajectory.shape[1] >= 2]
    if 2 * len(traced) < len(preview) or len({each.partition for each in traced}) < 2:
        return False
    thirds = {each.trajectory[[0, -1], 2:3].round(3).tobytes() for each in traced}
    return len(thirds) == 1


def with_partition(acquisition: Acquisition, centre: int) -> Acquisition:
    """The readout with its partition, counted from ``centre``, as the third column of its trajectory."""
    star = acquisition.trajectory
    if star.shape[1] < 2:
        return acquisition
    trajectory = np.full((len(star), 3), acquisition.partition - centre, np.float32)
    trajectory[:, :2] = star[:, :2]
    return acquisition._replace(trajectory=trajectory)


def with_partitions(readouts: Iterable[Acquisition], centre: int) -> Iterator[Acquisition]:
    return (with_partition(each, centre) for each in readouts)


class PartitionColumn:
    """Applies ``with_partition`` to a running scan, once its counter is known to tell what k does not."""

    def __init__(self, header: Header, options: ScanOptions, *, is_counted: bool) -> None:
        """``is_counted``: whether the training scan's did."""
        self._centre = centre_partition(header, options)
        self._is_counted, self._is_settled = is_counted and bool(header.n_partitions), False
        self._first: tuple[int, float] | None = None

    def __call__(self, acquisition: Acquisition) -> Acquisition:
        if not self._is_settled and (n_columns := acquisition.trajectory.shape[1]) >= 2:
            height = acquisition.trajectory.item(0, 2) if n_columns > 2 else 0.0
            partition, first_height = self._first = self._first or (acquisition.partition, height)
            counts, climbs = acquisition.partition != partition, height != first_height
            if n_columns == 2 or counts or climbs:
                self._is_settled, self._is_counted = True, not climbs or (counts and self._is_counted)
        if self._is_counted and self._centre is not None:
            return with_partition(acquisition, self._centre)
        return acquisition
