"""A cohort's two tables: the subjects that go in, and the summary that comes out.

python scripts/workflows/cohort.py SUMMARY.csv NAME/evaluation.h5 ...
"""

import hashlib
import math
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from gpmotion.artifacts.evaluation import Summary, load_evaluation
from gpmotion.core.errors import GpmotionError, InputError
from gpmotion.exporting.tracks import text_cell
from gpmotion.files.atomic import writing
from gpmotion.files.delimited import read_table

_FILES = ("scan", "test_scan", "truth")
_COLUMNS = ("subject", *_FILES, "split_s")


@dataclass(frozen=True)
class Subject:
    name: str
    scan: Path
    """Trains the model."""
    test_scan: Path
    """Is tracked."""
    truth: Path | None
    split_s: float | None
    """Training ends at this second; where one scan serves both, tracking starts at it."""


def folder_name(name: str) -> str:
    """A name that is safe as a path, a job name and a shell word. Different subjects never share one."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:60]
    return name if plain == name else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}".lstrip("-")


def read_subjects(path: Path) -> dict[str, Subject]:
    """The subjects by their folder names. Relative paths start from the table's own folder."""
    table = read_table(path, lambda header: {"subject", "scan"} <= set(header), "subject,scan")
    subjects: dict[str, Subject] = {}
    for number, (line, _) in enumerate(table.rows):
        cells = {name: table.cells(name)[number][1] if name in table.header else "" for name in _COLUMNS}
        if not (cells["subject"] and cells["scan"]):
            raise InputError(path, f"line {line} lacks a subject or a scan", "Fill in both")
        folder = folder_name(cells["subject"])
        if folder.lower() in map(str.lower, subjects):
            raise InputError(path, f"line {line} repeats a subject", "Give each a name of its own")
        files = {name: path.absolute().parent / cells[name] for name in _FILES if cells[name]}
        if any(re.search(r"\{.*\}", str(file)) for file in files.values()):
            cause = f"line {line}: Snakemake would take the braces in a path for a wildcard"
            raise InputError(path, cause, "Rename the file or link to it")
        if missing := [file for file in files.values() if not file.is_file()]:
            raise InputError(path, f"line {line}: there is no file {missing[0]}", "Correct the path")
        if not re.fullmatch(r"(\d+([.,]\d*)?)?", cells["split_s"]):
            raise InputError(path, f"line {line}: split_s is not a time", "Write seconds, such as 180")
        split_s = float(cells["split_s"].replace(",", ".")) if cells["split_s"] else None
        scan = files["scan"]
        subjects[folder] = Subject(
            cells["subject"], scan, files.get("test_scan", scan), files.get("truth"), split_s
        )
    return subjects


def _figures(summary: Summary) -> dict[str, float]:
    errors = summary.accuracy
    return {
        "dynamics": summary.n_dynamics,
        "duty": summary.duty,
        "longest_hold_s": summary.longest_hold_s,
        "retrain": summary.retrain,
        "projection_agreement": summary.projection_agreement,
        "epe_median_mm": errors.epe_accepted.median_mm if errors else math.nan,
        "epe_p75_mm": errors.epe_accepted.p75_mm if errors else math.nan,
        "epe_max_mm": errors.epe_accepted.max_mm if errors else math.nan,
        "target_mean_mm": errors.target_accepted.mean_mm if errors else math.nan,
        "untracked_p75_mm": errors.epe_untracked.p75_mm if errors else math.nan,
    }


def write_summary(path: Path, evaluations: Mapping[str, Path]) -> None:
    """One row for each subject's evaluation. A figure that does not exist is an empty cell."""
    rows = {name: _figures(load_evaluation(file).summary) for name, file in evaluations.items()}
    lines = [["subject", *next(iter(rows.values()))]]
    for name, figures in rows.items():
        numbers = (f"{round(value, 4):.10g}" if math.isfinite(value) else "" for value in figures.values())
        lines.append([text_cell(name), *numbers])
    with writing(path) as file:
        file.write("".join(",".join(line) + "\n" for line in lines).encode(errors="backslashreplace"))


if __name__ == "__main__":
    if len(sys.argv) < 3 or not sys.argv[1].endswith(".csv"):
        sys.exit(__doc__)
    try:
        write_summary(Path(sys.argv[1]), {Path(each).parent.name: Path(each) for each in sys.argv[2:]})
    except GpmotionError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
