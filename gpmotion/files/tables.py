"""The users' own tables, points and breathing traces, as people and spreadsheets save them."""

import csv
import io
import logging
import math
import re
import unicodedata
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.text import read_text

_POINT_COLUMNS = ("name", "x_mm", "y_mm", "z_mm")
_POINT_ALIASES = {"x": "x_mm", "y": "y_mm", "z": "z_mm"}
_TIME_UNITS_S = {
    "time_s": 1.0, "t_s": 1.0, "seconds": 1.0, "timestamp_s": 1.0,
    "time_ms": 1e-3, "t_ms": 1e-3, "timestamp_ms": 1e-3,
    "time": None, "t": None, "timestamp": None,
}  # fmt: skip
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_LIKE_NUMBER = re.compile(rf"{_NUMBER.pattern}|[-+\N{{MINUS SIGN}}']?\d[\d.,'\s]*[a-z]{{0,2}}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TITLE_LINES = 50

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Points:
    """Named points on the reference image."""

    names: tuple[str, ...]
    positions_mm: Array
    """(n, 3) LPS."""


@dataclass(frozen=True, eq=False)
class Trace:
    """Recorded breathing."""

    time_s: Array
    """(n,) strictly increasing from 0; the steps may be uneven."""
    columns: dict[str, Array]
    """(n,) every other column of numbers, by its name in lower case, in the file's order."""


@dataclass(frozen=True)
class Table:
    """A table's cells as text, under column names in lower case."""

    path: Path
    header: list[str]
    rows: list[tuple[int, list[str]]]
    """Each row's line number and its cells, one for each column."""
    delimiter: str

    def cells(self, column: str) -> list[tuple[int, str]]:
        if self.header.count(column) > 1:
            raise InputError(self.path, f"two columns are called {column}", "Remove or rename one")
        index = self.header.index(column)
        return [(line, row[index]) for line, row in self.rows]

    def numbers(self, columns: Sequence[str]) -> Array:
        """(n_rows, n_columns). Either mark may be the decimal one, but not both in one table."""
        values, marks, with_comma = [], {}, []
        for column in columns:
            for line, cell in self.cells(column):
                if (value := _number(cell)) is None:
                    cause = f"line {line}: {column} is {cell[:40]!r}, which is not a number"
                    raise InputError(self.path, cause, "Write a plain number such as -12.5")
                values.append(value)
                with_comma += [cell] * ("," in cell)
                marks.update({mark: f"{cell!r} on line {line}" for mark in ".," if mark in cell})
        may_be_thousands = self.delimiter == "," and with_comma and all(map(_GROUPED.fullmatch, with_comma))
        if len(marks) > 1 or may_be_thousands:
            cause = f"the decimal mark is unclear in {' and '.join(marks.values())}"
            raise InputError(self.path, cause, "Use one decimal mark and no thousands separator")
        return np.reshape(values, (len(columns), -1)).T


def _number(cell: str) -> float | None:
    cell = cell.replace("\N{MINUS SIGN}", "-").removeprefix("'")
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None


def _column_name(cell: str) -> str:
    """``X (mm)`` is ``x_mm``."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", cell).lower()).strip("_")


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().strip("\u200b\ufeff") for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def read_table(path: Path, is_header: Callable[[list[str]], bool], example: str) -> Table:
    """Find the header, under any title, and with it the delimiter."""
    lines = read_text(path).split("\n")
    for delimiter in ",;\t| ":
        for start, text in enumerate(lines[:_TITLE_LINES]):
            try:
                header = [_column_name(cell) for _, row in _split(text, delimiter) for cell in row]
                if not is_header(header):
                    continue
                rows = _split("\n".join(lines[start + 1 :]), delimiter)
            except csv.Error as error:
                raise InputError(path, f"this is not a CSV table ({error})", "Save it as CSV") from error
            return Table(
                path, header, _fit_rows(path, header, [(start + 1 + n, row) for n, row in rows]), delimiter
            )
    raise InputError(path, "no header line was found", f"Start the table with a line such as {example}")


def _fit_rows(
    path: Path, header: list[str], rows: list[tuple[int, list[str]]]
) -> list[tuple[int, list[str]]]:
    fitted = []
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, row in rows:
        is_comment = row[0].startswith("#") and all(_number(cell) is None for cell in row[1:])
        if is_comment or (_column_name(row[0]) == header[0] and list(map(_column_name, row)) == header):
            continue
        if any(row[width:]):
            cause = f"line {line} has more cells than the header has names ({width})"
            raise InputError(path, cause, "With decimal commas, separate the cells by semicolons")
        fitted.append((line, row + [""] * (len(header) - len(row))))
    if not fitted:
        raise InputError(path, "the table has a header but no rows", "Add at least one row")
    return fitted


def read_points(path: str | Path) -> Points:
    """Read a table with the columns ``name,x_mm,y_mm,z_mm``; other columns are ignored."""

    def renamed(header: list[str]) -> list[str]:
        return [name if _POINT_ALIASES.get(name, name) in header else _POINT_ALIASES[name] for name in header]

    table = read_table(
        Path(path), lambda header: set(_POINT_COLUMNS) <= set(renamed(header)), ",".join(_POINT_COLUMNS)
    )
    table = replace(table, header=renamed(table.header))
    lines: dict[str, int] = {}
    for line, cell in table.cells("name"):
        name = unicodedata.normalize("NFC", cell)
        if not name or name in lines:
            cause = (
                f"lines {lines[name]} and {line} both name {name!r}" if name else f"line {line} has no name"
            )
            raise InputError(path, cause, "Give every point a name of its own")
        lines[name] = line
    return Points(tuple(lines), table.numbers(_POINT_COLUMNS[1:]))


def read_trace(path: str | Path) -> Trace:
    """Read a table with a time column (``time_s``, ``time_ms``, ``time`` or ``timestamp``) and signals.

    Last rows of zeros are dropped, and so are rows whose time is out of order, if they are few.
    """
    table = read_table(
        Path(path),
        lambda header: sum(map(bool, header)) > 1 and any(name in _TIME_UNITS_S for name in header),
        "time_s,abdomen_mm,chest_mm",
    )
    clock = next(name for name in _TIME_UNITS_S if name in table.header)
    names = [
        name
        for name in table.header
        if name and name != clock and any(_LIKE_NUMBER.fullmatch(cell) for _, cell in table.cells(name))
    ]
    values = table.numbers([clock, *names])
    while len(values) and not values[-1].any():
        values = values[:-1]
    if not names or len(values) < 2:
        raise InputError(path, "it holds no signal over time", "Give a time column and a column of numbers")
    ordered = _in_order(values[:, 0])
    if ordered.mean() < 0.9:
        line = table.rows[int(np.argmin(ordered))][0]
        raise InputError(path, f"time does not increase, first at line {line}", "Sort the rows by time")
    if not ordered.all():
        log.info("%s: left out %d rows whose time is out of order", path, np.sum(~ordered))
    time, *signals = values[ordered].T
    # Breathing is sampled more often than every 2 s, and seldom more often than every 2 ms.
    unit_s = _TIME_UNITS_S[clock] or (1e-3 if np.median(np.diff(time)) >= 2 else 1.0)
    return Trace((time - time[0]) * unit_s, dict(zip(names, signals, strict=True)))


def _in_order(time: Array) -> Array:
    """(n,) marks the longest strictly increasing subsequence."""
    tails: list[float] = []
    lengths = []
    for value in time.tolist():
        lengths.append(length := bisect_left(tails, value))
        tails[length : length + 1] = [value]
    keep, wanted = np.zeros(len(time), bool), len(tails) - 1
    for index in reversed(range(len(time))):
        if lengths[index] == wanted:
            keep[index], wanted = True, wanted - 1
    return keep
