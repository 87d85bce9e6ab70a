"""Tracks as CSV: one row per dynamic and point."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpmotion.artifacts.motion import Motion
from gpmotion.core.arrays import Array
from gpmotion.files.atomic import writing
from gpmotion.motion.model import PointModel

_HEADER = "time_s,name,x_mm,y_mm,z_mm,sd_x_mm,sd_y_mm,sd_z_mm,accepted"
_BLOCK_ROWS = 50_000
# Where a spreadsheet would start a formula. Some locales start a new cell at a semicolon.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def text_cell(text: str) -> str:
    """A CSV cell that no spreadsheet runs: an apostrophe goes before whatever would be a formula."""
    text = _FORMULA.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def write_tracks(
    path: Path, names: Sequence[str], points: PointModel, motion: Motion, overlap: Array | None = None
) -> None:
    """Replace ``path`` with the points' tracks; an (n_dynamics,) ``overlap`` adds a last column."""
    estimates = motion.estimates
    header, cells = _HEADER, ",%.4f" * 3 + ",%.6g" * 3 + ","
    last_columns = []
    if motion.verdicts:
        cells += "%d"
        last_columns.append(motion.verdicts.accepted)
    if overlap is not None:
        header, cells = header + ",overlap", cells + ",%.4f"
        last_columns.append(overlap)
    # One formatting call per block is several times as quick as a CSV writer's call per cell.
    dynamic = "".join(f"%.6f,{text_cell(name).replace('%', '%%')}{cells}\n" for name in names)
    step = max(1, _BLOCK_ROWS // len(names))
    with writing(path) as file:
        file.write(f"{header}\n".encode())
        for first in range(0, len(estimates), step):
            block = slice(first, first + step)
            mean, variance = estimates.mean[block], estimates.variance[block]
            table = np.empty((len(mean), len(names), 7 + len(last_columns)))
            table[..., 0] = estimates.time_s[block, None]
            table[..., 1:4] = points.positions_mm(mean)
            table[..., 4:7] = points.sd_mm(mean, variance)
            for index, column in enumerate(last_columns, 7):
                table[..., index] = column[block, None]
            rows = dynamic * len(mean) % tuple(table.ravel().tolist())
            file.write(rows.encode(errors="backslashreplace"))
