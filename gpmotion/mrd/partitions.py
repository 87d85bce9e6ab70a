"""Stacks of stars whose trajectory is the star alone, with the partition in ``idx.kspace_encode_step_2``."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpmotion.core.config.scan import ScanOptions
from gpmotion.mrd.acquisition import Acquisition
from gpmotion.mrd.header import Header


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
