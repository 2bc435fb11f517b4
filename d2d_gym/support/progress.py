"""A progress bar on standard error."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

# A log file cannot be redrawn, so a line is printed at every 20%, and after this long without output.
_QUIET_S = 15.0


class Bar:
    """A progress bar that prints plain lines when standard error is not a terminal."""

    def __init__(self, progress: bars.Progress, title: str, total: int, done: int) -> None:
        self._progress = progress
        self._task = progress.add_task(title, total=total, completed=done, status="")
        self._title = title
        self._total = total
        self._done = done
        self._began_s = self._logged_s = time.monotonic()

    def say(self, text: str) -> None:
        if text:
            self._progress.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def advance(self, amount: int, status: str) -> None:
        if self._progress.disable:
            return
        before = self._done
        self._done += amount
        self._progress.update(self._task, completed=self._done, status=status)
        crossed = 5 * before // self._total < 5 * self._done // self._total
        is_due = crossed or time.monotonic() - self._logged_s > _QUIET_S
        if is_due and self._done < self._total and not self._progress.console.is_terminal:
            self._logged_s = time.monotonic()
            elapsed = "" if crossed else f" ({self._logged_s - self._began_s:.0f} s so far)"
            self.say(f"{self._title} {self._done / self._total:4.0%} {status}{elapsed}")


@contextmanager
def progress_bar(title: str, total: int, shown: bool, done: int = 0) -> Iterator[Bar]:
    columns = [bars.TextColumn("{task.description}"), bars.BarColumn(20), bars.TaskProgressColumn()]
    columns += [bars.TimeElapsedColumn(), bars.TimeRemainingColumn()]
    columns.append(bars.TextColumn("{task.fields[status]}", markup=False))
    console = Console(stderr=True, quiet=not shown)
    with bars.Progress(*columns, console=console, disable=not shown, redirect_stdout=False) as progress:
        yield Bar(progress, title, total, done)
