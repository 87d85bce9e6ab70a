"""Tables of text, as people and spreadsheets save them: any delimiter, decimal mark, title or comment."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.text import read_text

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
TITLE_LINES = 50
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """A table's cells as text, under column names in lower case."""

    path: Path
    header: list[str]
    rows: list[tuple[int, list[str]]]
    """Each row's line number and its cells, one for each column."""
    delimiter: str
    remarks: list[str]
    """The lines above the header, and the comments below it."""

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
    value = float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None


def column_name(cell: str) -> str:
    """``X (mm)`` is ``x_mm``."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", cell).lower()).strip("_")


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().strip("\u200b\ufeff") for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def read_table(path: Path, is_header: Callable[[list[str]], bool], example: str) -> Table:
    """Find the header, under any title, and with it the delimiter."""
    table = find_table(path, read_text(path).split("\n"), is_header)
    if table is None:
        raise InputError(path, "no header line was found", f"Start the table with a line such as {example}")
    return table


def find_table(path: Path, lines: list[str], is_header: Callable[[list[str]], bool]) -> Table | None:
    """The table among a file's lines, if one of the first is its header."""
    for delimiter in ",;\t| ":
        for start, text in enumerate(lines[:TITLE_LINES]):
            try:
                header = [column_name(cell) for _, row in _split(text, delimiter) for cell in row]
                if not is_header(header):
                    continue
                rows = _split("\n".join(lines[start + 1 :]), delimiter)
            except csv.Error as error:
                raise InputError(path, f"this is not a CSV table ({error})", "Save it as CSV") from error
            comments = [" ".join(row) for _, row in rows if _is_comment(row)]
            fitted = _fit_rows(path, header, [(start + 1 + n, row) for n, row in rows])
            return Table(path, header, fitted, delimiter, lines[:start] + comments)
    return None


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and all(_number(cell) is None for cell in row[1:])


def _fit_rows(
    path: Path, header: list[str], rows: list[tuple[int, list[str]]]
) -> list[tuple[int, list[str]]]:
    fitted = []
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, row in rows:
        if _is_comment(row) or (column_name(row[0]) == header[0] and list(map(column_name, row)) == header):
            continue
        if any(row[width:]):
            cause = f"line {line} has more cells than the header has names ({width})"
            raise InputError(path, cause, "With decimal commas, separate the cells by semicolons")
        fitted.append((line, row + [""] * (len(header) - len(row))))
    if not fitted:
        raise InputError(path, "the table has a header but no rows", "Add at least one row")
    return fitted
