"""Ctrl-C during training: time for a short round to finish and be saved, but no wait for a long one."""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

GRACE_S = 0.4


class Interrupts:
    """The first Ctrl-C or SIGTERM sets `caught`. `GRACE_S` later, or at a second one, it is raised."""

    def __init__(self) -> None:
        self.caught = self._held = False
        self._timer = threading.Timer(GRACE_S, lambda: None if self._held else _thread.interrupt_main())

    def _catch(self, number: int, frame: Any) -> None:
        if self.caught:
            raise KeyboardInterrupt
        self.caught = True
        self._timer.start()

    @contextmanager
    def held(self) -> Iterator[None]:
        """A block, such as a save, that only a second Ctrl-C cuts short."""
        self._held = True
        try:
            yield
        finally:
            self._held = False

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """A block that should end once `caught` is set. Its end raises what was caught."""
        in_main = threading.current_thread() is threading.main_thread()
        previous = {
            number: signal.signal(number, self._catch) for number in (signal.SIGINT, signal.SIGTERM) * in_main
        }
        try:
            yield
        finally:
            self._held = True  # a timer that is already due must not interrupt the caller
            self._timer.cancel()
            for number, handler in previous.items():
                signal.signal(number, handler)
        if self.caught:
            raise KeyboardInterrupt
