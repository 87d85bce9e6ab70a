"""Outputs that appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpmotion.errors import InputError


def check_output(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    if path.is_dir():
        raise InputError(path, "the output is a folder", "Give a file name")
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(path, "the output is also an input", "Choose another output name")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            path, f"cannot write there ({error.strerror})", "Choose an existing folder that you may write to"
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, with the suffixes of ``path``; on success it replaces ``path``."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".gpmotion-") as folder:
        draft = Path(folder) / path.name
        yield draft
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        draft.replace(path)
