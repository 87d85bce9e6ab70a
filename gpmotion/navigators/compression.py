"""The ways to fit an ``Encoder``, by their names in ``navigators.compression``."""

from collections.abc import Callable
from typing import NamedTuple

from gpmotion.core.config.schema import NavigatorOptions
from gpmotion.navigators.examples import EncoderFit, Examples
from gpmotion.navigators.principal import principal_encoder
from gpmotion.navigators.supervised import supervised_encoder


class Compression(NamedTuple):
    """One way from the navigators to the GP's inputs."""

    start: Callable[[Examples, NavigatorOptions], EncoderFit]
    """Does all that needs no motion model."""
    reads_direct: bool
    """Whether its last inputs estimate ``Targets.direct``. If not, the model keeps no such mode."""


COMPRESSIONS = {
    "pca": Compression(principal_encoder, reads_direct=False),
    "supervised": Compression(supervised_encoder, reads_direct=True),
}
