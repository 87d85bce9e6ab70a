"""The one adapter between dataclasses and HDF5 artifacts.

A dataclass is a group; its arrays are checksummed datasets with a ``unit`` attribute; a nested dataclass is a
subgroup, absent when ``None``; numbers and text are attributes; anything else is an attribute holding JSON.
"""

import dataclasses
import hashlib
import json
import shlex
import sys
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from pydantic import BaseModel

from gpmotion import __version__
from gpmotion.artifacts.atomic import replacing
from gpmotion.config.schema import Config
from gpmotion.errors import InputError

FORMAT_VERSION = 1
_MAKERS = {"model": "train", "motion": "infer or reject", "evaluation": "evaluate", "truth": "simulate"}

Record = TypeVar("Record")


@dataclasses.dataclass(frozen=True)
class Provenance:
    """How an artifact came about; stored as the attributes of its root."""

    identity: str
    """SHA-256 of the artifact's content, equal for equal results."""
    inputs: dict[str, str]
    """The identity of each input, by its role."""
    config: Config | None
    bart_version: str = ""
    """Empty where BART took no part."""
    package_version: str = __version__
    command: str = dataclasses.field(default_factory=lambda: shlex.join(sys.argv))


def content_identity(*records: Any) -> str:
    """SHA-256 over dataclasses, arrays and plain values."""
    digest = hashlib.sha256()
    pending = list(records)
    while pending:
        value = pending.pop()
        if dataclasses.is_dataclass(value):
            pending.extend(getattr(value, field.name) for field in dataclasses.fields(value))
        elif isinstance(value, np.ndarray):
            digest.update(f"{value.dtype}{value.shape}".encode())
            digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        else:
            digest.update(repr(value).encode())
    return digest.hexdigest()


def write_record(group: h5py.Group, record: Any) -> None:
    """Store a dataclass's fields in ``group``."""
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if value is None:
            continue
        if dataclasses.is_dataclass(value):
            write_record(group.create_group(field.name), value)
        elif isinstance(value, np.ndarray):
            chunks = (1, *value.shape[1:]) if value.ndim > 3 and value.size else None
            dataset = group.create_dataset(field.name, data=value, chunks=chunks, fletcher32=value.size > 1)
            dataset.attrs["unit"] = field.metadata["unit"]
        elif isinstance(value, BaseModel):
            group.attrs[field.name] = value.model_dump_json()
        elif isinstance(value, str):  # a file name that is not UTF-8 must not cost a finished model
            group.attrs[field.name] = value.encode(errors="backslashreplace").decode()
        elif isinstance(value, int | float | np.generic):
            group.attrs[field.name] = value
        else:
            group.attrs[field.name] = json.dumps(value, default=lambda number: number.item())


def read_record(group: h5py.Group, kind: type[Record]) -> Record:
    """Rebuild the dataclass that :func:`write_record` stored."""
    values: dict[str, Any] = {}
    for name, hint in typing.get_type_hints(kind).items():
        if type(None) in typing.get_args(hint):
            if name not in group and name not in group.attrs:
                values[name] = None
                continue
            hint = typing.get_args(hint)[0]
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            values[name] = read_record(group[name], hint)
        elif name in group:
            values[name] = group[name][()]
        elif hint in (str, int, float, bool):
            values[name] = hint(group.attrs[name])
        elif isinstance(hint, type) and issubclass(hint, BaseModel):
            values[name] = hint.model_validate_json(group.attrs[name])
        else:
            values[name] = (typing.get_origin(hint) or hint)(json.loads(group.attrs[name]))
    return kind(**values)


def write_artifact(path: Path, kind: str, provenance: Provenance, **records: Any) -> None:
    """Replace ``path`` atomically with an artifact that holds one group per record."""
    with replacing(path) as draft, h5py.File(draft, "w", locking=False) as file:
        file.attrs["kind"] = kind
        file.attrs["format_version"] = FORMAT_VERSION
        write_record(file, provenance)
        for name, record in records.items():
            if record is not None:
                write_record(file.create_group(name), record)


def artifact_kind(path: Path) -> str | None:
    """The kind of artifact in ``path``, or ``None`` for any other file."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return str(file.attrs["kind"]) if "format_version" in file.attrs else None
    except (OSError, KeyError, RuntimeError):
        return None


@contextmanager
def open_artifact(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open an artifact of ``kind`` to read; a wrong, newer or damaged file is an ``InputError``."""
    remedy = f"Give a file written by gpmotion {_MAKERS[kind]}"
    if not path.is_file():
        raise InputError(path, "no such file", remedy)
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "format_version" not in file.attrs:
                raise InputError(path, f"this is not a gpmotion {kind} file", remedy)
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                cause = f"its format version {version} is newer than this release reads ({FORMAT_VERSION})"
                raise InputError(path, cause, "Upgrade gpmotion")
            if (found := file.attrs["kind"]) != kind:
                raise InputError(path, f"this is a {found} file where a {kind} file is needed", remedy)
            yield file
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        cause = f"cannot be read as a {kind} file: it is truncated, damaged or not HDF5 ({error})"
        raise InputError(path, cause, remedy) from error
