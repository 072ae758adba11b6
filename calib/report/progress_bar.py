"""Show progress on standard error, or in a notebook."""

import math
import sys
import time
from typing import Self

import rich.progress
from rich.console import Console

from calib.progress import Progress

_BAR_WIDTH = 20
"""In characters. It leaves room for the estimate in a terminal of 80 columns."""
_SECONDS_BETWEEN_LINES = 30
"""Where there is no bar, a long stage prints an estimate this often."""


class ProgressBar(Progress):
    """Shows a bar on a terminal. Anywhere else, such as in a log, it prints each stage, and an occasional estimate."""

    def __init__(self, *, quiet: bool) -> None:
        console = Console(stderr=True)
        self._prints_stages = not quiet and not console.is_terminal
        self._stage = ""
        self._ess: float | None = None
        self._printed_at = time.monotonic()
        columns = (
            rich.progress.TextColumn("{task.description}"),
            rich.progress.BarColumn(bar_width=_BAR_WIDTH),
            rich.progress.TaskProgressColumn(),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("{task.fields[estimate]}"),
        )
        self._bar = rich.progress.Progress(
            *columns, console=console, transient=True, refresh_per_second=5, disable=quiet or self._prints_stages
        )
        self._task = self._bar.add_task("", total=None, estimate="")

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def begin(self, stage: str, total: int | None = None) -> None:
        """Start a stage of `total` steps, or of unknown length. A stage that begins again keeps its ESS."""
        if stage != self._stage:
            self._ess = None
            self._print_line(f"{stage}...")
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(stage, total=total, estimate=_estimate_text(self._ess, None))
        self._stage = stage

    def advance(self, steps: int) -> None:
        """Count more steps of the current stage as done."""
        self._bar.advance(self._task, steps)

    def estimate(self, *, ess: float | None, seconds_left: float | None) -> None:
        """Show the smallest effective sample size so far, and the time left. An `ess` of None keeps the last one."""
        if ess is not None:
            self._ess = ess
        text = _estimate_text(self._ess, seconds_left)
        self._bar.update(self._task, estimate=text)
        if text and time.monotonic() - self._printed_at >= _SECONDS_BETWEEN_LINES:
            self._print_line(f"{self._stage}: {text}")

    def tell(self, notice: str) -> None:
        """Print a notice, even if `quiet` was set."""
        print(notice, file=sys.stderr, flush=True)

    def _print_line(self, line: str) -> None:
        """Print a line, if lines stand in for the bar."""
        if self._prints_stages:
            print(line, file=sys.stderr, flush=True)
            self._printed_at = time.monotonic()


def _estimate_text(ess: float | None, seconds_left: float | None) -> str:
    """Format as much of an estimate as is known, as in "ESS 212, about 40 s left"."""
    parts = []
    if ess is not None and math.isfinite(ess):
        # Rounded down, so that a value just short of the target is not shown as the target.
        parts.append(f"ESS {math.floor(ess):,}")
    if seconds_left is not None and 0 < seconds_left < math.inf:
        parts.append(f"about {_duration(seconds_left)} left")
    return ", ".join(parts)


def _duration(seconds: float) -> str:
    """Format a duration in the largest unit of which it has at least one and a half."""
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    minutes = seconds / 60
    return f"{minutes:.0f} min" if minutes < 90 else f"{minutes / 60:.1f} h"
