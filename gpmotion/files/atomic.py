"""Outputs that appear whole or not at all.

An output that is a symbolic link is written through. One that replaces a file keeps that file's permissions.
A device or a pipe, such as ``/dev/stdout``, is never replaced: it is sent the finished content.
"""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpmotion.core.errors import GpmotionError, InputError
from gpmotion.files.scratch import Scratch

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    try:
        with suppress(FileNotFoundError):
            path.stat()  # fails on a name that is too long, or a loop of links
            if path.is_dir():
                raise InputError(path, "the output is a folder", "Give a file name")
            if any(each and os.path.exists(each) and path.samefile(each) for each in inputs):  # noqa: PTH110
                raise InputError(path, "the output is also an input", "Choose another output name")
            if not os.access(path, os.W_OK):
                raise InputError(path, "the output is write-protected", "Remove it or choose another name")
        if not _is_stream(path):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise _write_failure(path, error) from error
        remedy = "Choose a valid name in an existing folder that you may write to"
        raise InputError(path, f"cannot write there ({error.strerror})", remedy) from error


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file to write to; on success it replaces ``path``.

    Where the system allows, the draft has no name until it is complete, so nothing can leave a part behind.
    """
    with _reporting(path), ExitStack() as undo:
        descriptor = _unnamed_draft(path)
        if descriptor is None:
            with _draft(path) as draft, draft.open("w+b") as file:
                yield file
            return
        undo.callback(os.close, descriptor)
        with os.fdopen(descriptor, "w+b", closefd=False) as file:
            yield file
        os.fsync(descriptor)
        with _draft(path) as draft:
            source = f"/proc/self/fd/{descriptor}"
            try:
                os.link(source, draft, src_dir_fd=descriptor)  # only with a dir_fd is the source followed
            except OSError:
                shutil.copyfile(source, draft)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, with the name of ``path``; on success it replaces ``path``.

    This is for libraries that want a file name. They may report a full disk obscurely or not at all, so
    the draft counts as whole only if there is still room after it.
    """
    with _reporting(path), _draft(path) as draft:
        try:
            yield draft
        except (OSError, RuntimeError):
            check_room(draft)
            raise
        check_room(draft)


def check_room(draft: Path, n_bytes: int = 4096) -> None:
    """Raise ``OSError`` unless a draft can grow by ``n_bytes``. For HDF5, which crashes if a write fails."""
    size = draft.stat().st_size if draft.exists() else 0
    with tempfile.TemporaryFile(dir=draft.parent) as probe:
        try:
            os.posix_fallocate(probe.fileno(), size, n_bytes)
        except (AttributeError, OSError):  # no room, or no such call here: writing will tell
            probe.seek(size)
            probe.write(bytes(n_bytes))


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    target = path.resolve()
    with Scratch(None if _is_stream(path) else target.parent) as scratch:
        draft = scratch.folder / path.name
        yield draft
        with draft.open("r+b") as written:
            if _is_stream(path):
                with path.open("wb") as stream:
                    shutil.copyfileobj(written, stream)
                return
            os.fsync(written.fileno())
        with suppress(OSError):  # a new output, or a file system without permissions
            shutil.copymode(target, draft)
        draft.replace(target)


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()


def _unnamed_draft(path: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir() and not _is_stream(path):
        with suppress(OSError):
            return os.open(path.resolve().parent, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _write_failure(path, error) from error


def _write_failure(path: Path, error: OSError) -> GpmotionError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    remedy = "Free some space or choose another folder" if error.errno in _NO_ROOM else "Check the folder"
    return GpmotionError(f"{path}: cannot be written ({cause}); any earlier file is unchanged. {remedy}.")
