"""Every sequence in a treatment room: scanner faults, contrast agent, breath-holds, movements and drift.

Usage: python scripts/accuracy/room.py --data DIR --cache DIR [--cases CASE ...] [SUBJECT ...]
       python scripts/accuracy/room.py --cache DIR --table

Each subject trains on 180 s with one deep breath-hold, and is gated at the target with 2 mm. Those named
by a seed come from the simulator, at 60³; the ellipsoids are the tests' closed form, at 48³. The figures
stay in the cache, so that several processes can share the subjects and ``--table`` shows them all.
"""

import argparse
import fcntl
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from accuracy_table import show
from room_cases import CASES, GROUPS, MINUTE, MOST_COVERAGE, ROUGH, TOO_DEEP, TRAINING, Case, Figures, Group
from room_subjects import ClosedForm, Simulated

from gpmotion.numerics.threads import limit_threads

_COLUMNS = ("Duty", "Target (mm)", "Coverage", "Wrongly accepted")
_FORMATS = ("{:.1%}", "{:.2f}", "{:.1%}", "{:.2%}")
Rows = dict[str, Figures]


class Entry(NamedTuple):
    """A subject and a sequence. Without ``realism`` it is of ellipsoids, and the seed is their anatomy's."""

    seed: int
    sequence: str
    realism: str = ""
    ct: bool = False
    contrast: bool = False
    minute: bool = False
    """Whether the first pose of ``moves`` is scored for a whole minute."""

    @property
    def subject(self) -> str:
        return f"{'seed' if self.realism else 'ellipsoids'}-{self.seed}"

    @property
    def cases(self) -> dict[str, Case]:
        if "rough-lung" in self.realism:
            return {"quiet": ROUGH}
        has = {"contrast": self.contrast, "drift-2": self.sequence == "triplets"}
        cases = {name: case for name, case in CASES.items() if has.get(name, True)}
        return cases | {"moves": MINUTE} if self.minute else cases

    def make(self, folder: Path, matrix: int | None, data: Path | None) -> Simulated | ClosedForm:
        if not self.realism:
            return ClosedForm(folder, self.sequence, matrix or 48, self.seed)
        return Simulated(
            folder, self.sequence, matrix or 60, self.seed, self.realism, data if self.ct else None
        )


SUBJECTS = {
    f"{entry.subject}-{entry.sequence}": entry
    for entry in (
        Entry(3, "triplets"),
        Entry(4, "phyllotaxis"),
        Entry(51, "triplets", "living", contrast=True, minute=True),
        Entry(52, "stack-of-stars", "living", ct=True),
        Entry(53, "triplets", "living,inflow,fat,arms"),
        Entry(54, "triplets", "living,rough-lung"),
        Entry(55, "radial", "living", contrast=True),
    )
}


def stored(folder: Path) -> Rows:
    path = folder / "figures.json"
    return (
        {row: Figures(**each) for row, each in json.loads(path.read_text()).items()} if path.exists() else {}
    )


def store(folder: Path, rows: Rows) -> None:
    part = folder / "figures.part"
    part.write_text(json.dumps({row: figures._asdict() for row, figures in rows.items()}, indent=1))
    part.replace(folder / "figures.json")


def measure(entry: Entry, folder: Path, options: argparse.Namespace) -> None:
    """Simulate what the cache lacks, and track it afresh. A second process waits for the first's subject."""
    subject = entry.make(folder, options.matrix, options.data)
    cases = {name: case for name, case in entry.cases.items() if name in options.cases}
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if options.simulate_only:
            for name, case in ({"train": TRAINING} | cases).items():
                subject.acquire(name, case)
            return
        for name in ("default-builtin.h5", "figures.json") if options.retrain else ():
            (folder / name).unlink(missing_ok=True)
        for name, case in cases.items():
            tracked = subject.track(name, case)
            store(folder, stored(folder) | {row: tracked.figures(span) for row, span in case.rows.items()})


def _cell(form: str, value: float) -> str:
    return "-" if np.isnan(value) else form.format(value)


def _range(form: str, values: Sequence[float]) -> str:
    known = [value for value in values if not np.isnan(value)]
    return f"{form.format(min(known))} to {form.format(max(known))}" if known else "-"


def summary(group: Group, subjects: list[list[Figures]]) -> list[str]:
    """A subject meets a bound if all of its rows in the group do. Accepting nothing meets only the last."""
    bounds: list[tuple[str, Callable[[Figures], bool]]] = [
        (f"≥ {group.duty:.0%}", lambda row: row.duty >= group.duty),
        (f"≤ {group.target_mm}", lambda row: row.target_mm <= group.target_mm),
        (f"≥ {group.coverage:.0%}", lambda row: row.coverage >= group.coverage),
        (f"≤ {group.wrong:.1%}", lambda row: row.wrong <= group.wrong),
        (f"< {MOST_COVERAGE:.0%}", lambda row: row.coverage < MOST_COVERAGE),
    ]
    met = [f"{sum(all(map(meets, rows)) for rows in subjects)} are {bound}" for bound, meets in bounds]
    columns = zip(*(row[:4] for rows in subjects for row in rows), strict=True)
    cells = [f"{_range(form, each)}; {n}" for form, each, n in zip(_FORMATS, columns, met[:4], strict=True)]
    cells[2] += f", {met[4]}"
    return [group.label, str(len(subjects)), *cells]


def show_tables(results: dict[Entry, Rows]) -> None:
    rows = [
        [entry.subject, entry.sequence, row, *map(_cell, _FORMATS, found[row][:4]), found[row].reason]
        for entry, found in results.items()
        for case in entry.cases.values()
        for row in case.rows
        if row in found
    ]
    header = ("Subject", "Sequence", "Case", *_COLUMNS, "Commonest reason")
    title = "Wrongly accepted is a share of the whole scan, but for that of too deep a hold"
    show(title, header, [row for row in rows if row[2] != TOO_DEEP])
    show("Too deep a hold, which must be rejected", header, [row for row in rows if row[2] == TOO_DEEP])
    groups = []
    for group, names in GROUPS.items():
        subjects = [[found[name] for name in names if name in found] for found in results.values()]
        if any(subjects):
            groups.append(summary(group, [each for each in subjects if each]))
    title = "The range over subjects, sequences and cases, and how many meet each bound in all of their cases"
    show(title, ("Case", "Subjects and sequences", *_COLUMNS), groups)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "subjects", nargs="*", metavar="SUBJECT", help="or its start:\n" + "\n".join(SUBJECTS)
    )
    parser.add_argument("--data", type=Path, help="the public anatomy and traces, for seed 52")
    parser.add_argument("--cache", type=Path, required=True, help="keeps scans and models, 1 GB a subject")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--matrix", type=int, help="another size, in a folder of its own in the cache")
    parser.add_argument("--threads", type=int)
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--simulate-only", action="store_true", help="fill the cache with scans")
    action.add_argument("--retrain", action="store_true", help="train again, and forget the old figures")
    action.add_argument("--table", action="store_true", help="only show the figures in the cache")
    options = parser.parse_args()
    limit_threads(options.threads)

    chosen: dict[str, Entry] = {}
    for start in options.subjects or [""]:
        matching = {name: entry for name, entry in SUBJECTS.items() if name.startswith(start)}
        if not matching:
            parser.error(f"no subject starts with {start!r}; choose from {', '.join(SUBJECTS)}")
        chosen |= matching
    if not options.table and not options.data and any(entry.ct for entry in chosen.values()):
        parser.error("seed 52 needs --data")
    cache = options.cache / f"matrix-{options.matrix}" if options.matrix else options.cache
    for name, entry in () if options.table else chosen.items():
        measure(entry, cache / name, options)
    if not options.simulate_only:
        show_tables({entry: stored(cache / name) for name, entry in chosen.items()})


if __name__ == "__main__":
    main()
