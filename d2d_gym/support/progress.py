"""A progress bar on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


class Bar:
    def __init__(self, progress: Progress, title: str, total: int, done: int) -> None:
        self._progress = progress
        self._task = progress.add_task(title, total=total, completed=done, status="")
        self._title, self._total, self._done = title, total, done

    def advance(self, amount: int, status: str) -> None:
        before, self._done = self._done, self._done + amount
        self._progress.update(self._task, completed=self._done, status=status)
        console = self._progress.console
        # A log file cannot be redrawn, so it gets a line at each fifth of the way.
        crossed = 5 * before // self._total < 5 * self._done // self._total
        if crossed and self._done < self._total and not (console.is_terminal or self._progress.disable):
            console.print(
                f"{self._title} {self._done / self._total:4.0%} {status}", markup=False, soft_wrap=True
            )


@contextmanager
def progress_bar(title: str, total: int, shown: bool, done: int = 0) -> Iterator[Bar]:
    columns = TextColumn("{task.description}"), BarColumn(20), TaskProgressColumn(), TimeElapsedColumn()
    status = TextColumn("{task.fields[status]}", markup=False)
    console = Console(stderr=True, quiet=not shown)
    with Progress(
        *columns, TimeRemainingColumn(), status, console=console, disable=not shown, redirect_stdout=False
    ) as progress:
        yield Bar(progress, title, total, done)
