"""Ctrl-C handling for work that can only stop at safe points: training, solvers and compilation."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

GRACE_S = 0.4


class Stoppable:
    """A block in which Ctrl-C first requests a stop by setting `halt[0]`, which compiled code can read.

    `KeyboardInterrupt` is raised when the block ends, after `GRACE_S`, or at a second Ctrl-C, whichever is
    first. A custom Ctrl-C handler is left in place, unless `signals` includes that signal.
    """

    def __init__(self, *signals: int) -> None:
        self.halt = np.zeros(1, bool)
        self._signals = set(signals)
        self._held = False
        self._previous: dict[int, Any] = {}

    def _raise_later(self, number: Any) -> None:
        timer = threading.Timer(GRACE_S, lambda: None if self._held else _thread.interrupt_main(number))
        timer.daemon = True
        timer.start()

    def _catch(self, number: int, frame: Any) -> None:
        if self.halt[0]:
            raise KeyboardInterrupt
        self.halt[0] = True
        self._raise_later(number)

    def _on_lost(self, lost: Any) -> None:
        """Try again if Python drops the interrupt, as it does in a callback from LLVM."""
        if lost.exc_type is KeyboardInterrupt:
            return self._raise_later(signal.SIGINT)
        self._report(lost)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Protect part of the block, such as a save, so that only a second Ctrl-C can interrupt it."""
        self._held = True
        try:
            yield
        finally:
            self._held = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            handler = signal.getsignal(signal.SIGINT)
            is_ours = isinstance(getattr(handler, "__self__", None), Stoppable)
            if handler is signal.default_int_handler or is_ours:
                self._signals.add(signal.SIGINT)
            self._previous = {number: signal.signal(number, self._catch) for number in self._signals}
        if self._previous:
            self._report = sys.unraisablehook
            sys.unraisablehook = self._on_lost
        return self

    def __exit__(self, *exception: object) -> None:
        self._held = True
        was_interrupted = self.halt[0]
        self.halt[0] = True  # also stops any remaining worker thread
        for number, handler in self._previous.items():
            signal.signal(number, handler)
            sys.unraisablehook = self._report
        if was_interrupted:
            raise KeyboardInterrupt from None
