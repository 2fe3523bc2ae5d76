"""Notes, warnings and progress, on standard error.

All of it follows the level of the logger "bayesid", so one call silences it.
"""

import logging
import math
import sys
import time
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self

log = logging.getLogger("bayesid")


@dataclass(frozen=True)
class ProgressPolicy:
    """When progress is shown. All times are in seconds."""

    # Between redraws of a terminal's bar: often enough to look smooth, and seldom enough to cost nothing.
    redraw: float = 0.1
    # Before the first line in a log, so that quick work writes none.
    first_line: float = 5.0
    # Of steady work, before its rate is believed.
    least_measured: float = 2.0
    # The gap between a log's lines doubles up to this, so that a long job still shows that it is alive.
    longest_silence: float = 300.0


PROGRESS = ProgressPolicy()


class _StandardError(logging.Handler):
    """A log handler that prints to whatever `sys.stderr` is at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


log.addHandler(_StandardError())
log.setLevel(log.level or logging.INFO)
log.propagate = False


def duration(seconds: float) -> str:
    """A time for people to read, in seconds, minutes or hours."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """A report of progress with the time left, used as a context manager.

    On a terminal it is a bar. In a log it is a line now and then, ever more seldom. `done` is what an earlier run had
    finished. The time left is given only for work that `is_steady`, since for any other it would mislead.
    """

    def __init__(
        self, label: str, total: int, done: int = 0, shown: bool = True, is_steady: bool = True
    ) -> None:
        self.label, self.total, self._first = label, total, done
        self._began = time.monotonic()
        self._steady_since = self._began if is_steady else math.inf
        self._bar: Any = None
        self._due = PROGRESS.first_line if shown else math.inf
        if shown and log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
            from rich import console, progress

            # No refresh thread, because worker processes are forked while the bar is up.
            self._bar = progress.Progress(
                progress.BarColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=console.Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(label, total=total, completed=done)
            self._due = 0.0

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar:
            self._bar.stop()

    def steady_from(self, done: int) -> None:
        """Say that the work goes at an even rate from here on."""
        self._first, self._steady_since = done, time.monotonic()

    def update(self, done: int) -> None:
        """Report that `done` of the total are finished, if a redraw or a line is due."""
        elapsed = time.monotonic() - self._began
        if elapsed < self._due or not self._first < done < self.total:
            return
        text = f"{self.label}: {done / self.total:.0%}"
        if (measured := self._began + elapsed - self._steady_since) > PROGRESS.least_measured:
            text += f", {duration(measured * (self.total - done) / (done - self._first))} left"
        if self._bar:
            self._bar.update(self._task, completed=done, description=text, refresh=True)
            self._due = elapsed + PROGRESS.redraw
        else:
            log.info(text)
            self._due = elapsed + min(elapsed, PROGRESS.longest_silence)


def listed(words: list[str]) -> str:
    """Some words as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
