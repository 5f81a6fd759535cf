"""Results go to standard output, and progress to standard error."""

import json
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from swarm_gym.common.notes import legible, log

_LOG_SECONDS = 10

_diversion = ExitStack()


@contextmanager
def results_only() -> Iterator[None]:
    """Until `show`, send the log and what a user's code prints to standard error."""
    with _diversion, warnings.catch_warnings():
        warnings.showwarning = _show_warning
        log.addHandler(handler := logging.StreamHandler())
        _diversion.callback(log.removeHandler, handler)
        _diversion.enter_context(redirect_stdout(sys.stderr))
        yield


def _show_warning(message: Any, category: Any, *where: Any, **_: Any) -> None:
    """One plain line, unless it points at a fault in the code."""
    if issubclass(category, UserWarning):
        note(" ".join(["Warning:", *str(message).split()]))
    else:
        sys.stderr.write(warnings.formatwarning(message, category, *where[:2]))


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def show(as_json: bool, data: Any, *parts: Sequence[Sequence[str]] | str) -> None:
    """End a command: print `data` as JSON, or else each part: a line, or a table's rows."""
    _diversion.close()
    if as_json:
        print(json.dumps(data, indent=1, allow_nan=False))
        return
    for part in parts:
        if isinstance(part, str):
            print(part)
        else:
            _print_table(part)


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    console = Console(width=None if sys.stdout.isatty() else 200)
    header, *body = ([Text(legible(cell)) for cell in row] for row in rows)
    table = Table(*(Column(cell, overflow="fold") for cell in header), box=box.SIMPLE)
    for row in body:
        table.add_row(*row)
    console.print(table)


@contextmanager
def progress_bars() -> Iterator[Callable[..., None]]:
    """Yield `report(phase, done, total, best cost)`: bars on a terminal, and lines in a log."""
    console = Console(stderr=True)
    tasks: dict[str, Any] = {}
    logged: dict[str, float] = {}
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    ending = TimeRemainingColumn(elapsed_when_finished=True), TextColumn("{task.fields[best]}")
    bars = Progress(*columns, *ending, console=console, redirect_stdout=False)

    def report(phase: str, done: int, total: int, cost: float = math.inf) -> None:
        best = f"best J {cost:.3g}" if math.isfinite(cost) else ""
        if console.is_terminal:
            if phase not in tasks:
                tasks[phase] = bars.add_task(phase, best=best)
                bars.start()
            bars.update(tasks[phase], completed=done, total=total, best=best)
        elif done == total or time.monotonic() > logged.get(phase, -math.inf) + _LOG_SECONDS:
            logged[phase] = time.monotonic()
            note(f"{phase} {done}/{total} {best}".rstrip())

    try:
        yield report
    finally:
        if tasks:
            bars.stop()
