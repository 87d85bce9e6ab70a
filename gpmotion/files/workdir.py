"""Finished steps of a long computation, kept so that another process need not repeat them."""

import hashlib
import io
import logging
from pathlib import Path

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.files.atomic import check_output, writing

_log = logging.getLogger(__name__)
_DIGEST_BYTES = hashlib.sha256().digest_size


class WorkDir:
    """Named arrays under ``folder``; with ``None`` for a folder, nothing is kept.

    ``key`` must change whenever the arrays would. Each key has a subfolder of its own. An array is an npy
    file followed by the SHA-256 of key, name and content, so one that is damaged, or was moved here from
    other work, is not taken. Files appear whole, so any number of jobs may share a folder without locks.
    """

    def __init__(self, folder: Path | None, key: str) -> None:
        self._key = hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()
        self.folder = None if folder is None else folder / self._key[:16]
        if self.folder is None:
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = f"cannot be used as a work folder ({error.strerror})"
            raise InputError(self.folder.parent, cause, "Choose a folder that you may write to") from error
        check_output(self.folder / "probe")

    def load(self, name: str) -> Array | None:
        """The array that was saved as ``name``, or ``None`` if it has to be computed."""
        if self.folder is None:
            return None
        path = self.folder / f"{name}.npy"
        try:
            stored = path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            _log.warning("%s cannot be read (%s); computing it again", path, error.strerror)
            return None
        if stored[-_DIGEST_BYTES:] != self._digest(name, memoryview(stored)[:-_DIGEST_BYTES]):
            _log.warning("%s is damaged or belongs to other work; computing it again", path)
            return None
        return np.load(io.BytesIO(stored), allow_pickle=False)

    def save(self, name: str, array: Array) -> None:
        """Keep ``array`` as ``name``."""
        if self.folder is None:
            return
        content = io.BytesIO()
        np.save(content, array, allow_pickle=False)
        with writing(self.folder / f"{name}.npy") as file:
            file.write(content.getbuffer())
            file.write(self._digest(name, content.getbuffer()))

    def _digest(self, name: str, content: memoryview) -> bytes:
        digest = hashlib.sha256(f"{self._key}/{name}\n".encode())
        digest.update(content)
        return digest.digest()
