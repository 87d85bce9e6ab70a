"""Results to stdout; progress and messages to stderr, as bars on a terminal and plain lines in a log."""

import json
import logging
import math
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from gpmotion.core.progress import Progress

_LOG_EVERY_S = 10.0


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "WARNING: " if record.levelno >= logging.WARNING else ""
        sys.stderr.write(f"{prefix}{record.getMessage()}\n")  # looked up now: a progress bar redirects it


def start_logging() -> None:
    """Show the library's messages on stderr."""
    logger = logging.getLogger("gpmotion")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.INFO)


def show_error(message: str) -> None:
    """Print why the command failed."""
    sys.stderr.write(f"error: {message}\n")


def show_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Print names and values in two columns."""
    rows = list(facts)
    width = max(len(name) for name, _ in rows)
    sys.stdout.writelines(f"{name:<{width}}  {value}\n" for name, value in rows)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table; its cells are plain text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 200).print(
        table
    )


def show_json(result: Any) -> None:
    """Print strict JSON: a figure that does not exist is ``null``."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    sys.stdout.write(json.dumps(plain(result), indent=2, allow_nan=False) + "\n")


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Yield the callback that shows a stage's progress."""
    if not sys.stderr.isatty():
        shown_at: dict[str, float] = {}

        def log_line(task: str, done: int, total: int) -> None:
            if done == total or time.monotonic() - shown_at.get(task, -math.inf) > _LOG_EVERY_S:
                shown_at[task] = time.monotonic()
                sys.stderr.write(f"{task}: {done}/{total}\n")

        yield log_line
        return

    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns()[:3], progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def move_bar(task: str, done: int, total: int) -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task)
            bars.update(tasks[task], completed=done, total=total)

        yield move_bar
