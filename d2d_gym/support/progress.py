"""A progress bar on standard error."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

# A log file cannot be redrawn, so it gets a line at each fifth of the way, and after this long without one.
_QUIET_S = 15.0


class Bar:
    """A progress bar that prints plain lines when standard error is not a terminal."""

    def __init__(self, progress: bars.Progress, title: str, total: int, done: int) -> None:
        self._progress = progress
        self._task = progress.add_task(title, total=total, completed=done, status="")
        self._title = title
        self._total = total
        self._done = done
        self._status = ""
        self._began_s = self._logged_s = time.monotonic()
        self.logs = not (progress.console.is_terminal or progress.disable)

    def say(self, text: str) -> None:
        if text:
            self._progress.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def _log(self, more: str = "") -> None:
        self._logged_s = time.monotonic()
        self.say(f"{self._title} {self._done / self._total:4.0%} {self._status}{more}")

    def advance(self, amount: int, status: str) -> None:
        if self._progress.disable:
            return
        before = self._done
        self._done = self._done + amount
        self._status = status
        self._progress.update(self._task, completed=self._done, status=status)
        crossed = 5 * before // self._total < 5 * self._done // self._total
        if crossed and self._done < self._total and self.logs:
            self._log()

    def keep_alive(self, ended: threading.Event) -> None:
        while not ended.wait(1):
            if time.monotonic() - self._logged_s > _QUIET_S:
                self._log(f" ({time.monotonic() - self._began_s:.0f} s so far)")


@contextmanager
def progress_bar(title: str, total: int, shown: bool, done: int = 0) -> Iterator[Bar]:
    columns = [bars.TextColumn("{task.description}"), bars.BarColumn(20), bars.TaskProgressColumn()]
    columns += [bars.TimeElapsedColumn(), bars.TimeRemainingColumn()]
    columns.append(bars.TextColumn("{task.fields[status]}", markup=False))
    console = Console(stderr=True, quiet=not shown)
    ended = threading.Event()
    with bars.Progress(*columns, console=console, disable=not shown, redirect_stdout=False) as progress:
        bar = Bar(progress, title, total, done)
        if bar.logs and not console.is_jupyter:
            threading.Thread(target=bar.keep_alive, args=(ended,), daemon=True).start()
        try:
            yield bar
        finally:
            ended.set()
