"""Standard output for the report; standard error for progress and messages."""

import os
import sys
from collections.abc import Sequence
from types import TracebackType
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Column

from scanner.formats import table, wording
from scanner.formats.text import inert, printable
from scanner.report import ModelReport, Report
from scanner.run.job import Job

_LONG = 120  # seconds


def say(message: str) -> None:
    try:
        print(inert(printable(message)), file=sys.stderr, flush=True)
    except OSError:
        _give_up(sys.stderr)


def emit(text: str, encoding: str | None = None) -> None:
    """Neither `| head` nor a full disk behind standard output changes the exit code, or costs another output."""
    try:
        sys.stdout.buffer.write(text.encode(encoding or sys.stdout.encoding, "backslashreplace"))
        sys.stdout.buffer.flush()
    except OSError as error:
        _give_up(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            say(f"warning: cannot write to standard output ({error.strerror}), so what is there is incomplete.")


def flush() -> None:
    """Before exiting: if Python's own flush fails, it replaces the exit code."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            _give_up(stream)


def _give_up(stream: TextIO) -> None:
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def look() -> tuple[int, bool]:
    """The width to use on standard output, and whether to use colour."""
    console = Console()
    return min(console.width, 120), console.is_terminal and not console.no_color and not console.is_dumb_terminal


def show(report: Report) -> None:
    emit(table.render(report, *look(), unicode=sys.stdout.encoding.lower().startswith("utf")))


def duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 90
        else f"{seconds / 60:.0f} min"
        if seconds < 5400
        else f"{seconds / 3600:.1f} h"
    )


class Display:
    """Live bars on a terminal. In a log, an estimate and a verdict for each model."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._jobs, self._finished = jobs, 0
        self._bars: dict[int, TaskID] = {}
        self._estimated: set[tuple[int, bool]] = set()
        console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        name = TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, max_width=32))
        status = TextColumn("{task.fields[status]}", markup=False)
        self._progress = Progress(
            name,
            BarColumn(20),
            status,
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not console.is_terminal,
        )

    def __enter__(self) -> "Display":
        self._progress.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if not self._progress.disable:
            self._progress.stop()

    def update(self, index: int, stage: str, done: float, left: float | None) -> None:
        name = self._jobs[index].name
        if index not in self._bars:
            self._bars[index] = self._progress.add_task(printable(os.path.basename(name)), total=1, status="")
        status = stage if left is None else f"{stage}, about {duration(left)} left"
        self._progress.update(self._bars[index], completed=done, status=status)
        estimate = index, stage == "checking"  # a rough one from slow checks is followed by the search's own
        if left is not None and estimate not in self._estimated:
            self._estimated.add(estimate)
            if left > _LONG:
                flags = " or ".join([*self._jobs[index].settings.shortcuts(), "--timeout"])
                say(f"{name}: about {duration(left)} left. To shorten it: {flags}.")
            elif self._progress.disable:
                say(f"{name}: about {duration(left)} left")

    def finish(self, index: int, report: ModelReport) -> None:
        self._finished += 1
        if index in self._bars:
            self._progress.remove_task(self._bars.pop(index))
        if len(self._jobs) > 1 or self._progress.disable:
            cause = f": {report.reason}" if report.reason else ""
            say(f"[{self._finished}/{len(self._jobs)}] {report.path}: {wording.label(report)}{cause}")
