"""Run a function so that it can pause in the middle, however deep it is in other code."""

import os
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any

Pause = Callable[[Any], Any]
_END = object()


class _EndedError(BaseException):
    """Unwinds a paused function, where no `except Exception` stops it."""


def _torch_modes() -> list[Callable[[], Any]]:
    """Return what sets this thread's torch modes in another. A new thread has the default ones."""
    if (torch := sys.modules.get("torch")) is None:
        return []
    is_inferring = torch.is_inference_mode_enabled()
    has_gradients = torch.is_grad_enabled()
    modes = [lambda: torch.inference_mode(is_inferring), lambda: torch.set_grad_enabled(has_gradients)]
    if (device := torch.get_default_device()).type != "cpu":
        modes.append(lambda: device)
    for kind in ("cpu", "cuda"):
        if hasattr(torch, "get_autocast_dtype") and torch.is_autocast_enabled(kind):
            modes.append(partial(torch.autocast, kind, torch.get_autocast_dtype(kind)))
    return modes


def _run(function: Callable[[Pause], Any], modes: list[Any], inbox: SimpleQueue, outbox: SimpleQueue) -> None:
    def pause(value: Any) -> Any:
        outbox.put((value, None))
        if (sent := inbox.get()) is _END:
            inbox.put(_END)  # for a function that pauses again as it unwinds
            raise _EndedError
        return sent

    error = None
    try:
        with ExitStack() as stack:
            if inbox.get() is not _END:
                for mode in modes:
                    stack.enter_context(mode())
                function(pause)
    except BaseException as raised:
        error = raised
    outbox.put((_END, error))


class Coroutine:
    """`function(pause)` in a thread of its own, which runs only while the caller waits for it.

    Torch's modes belong to a thread. So it starts with the caller's, and those that it enters stay its own.
    Any thread may resume it. It ends when it is closed or no longer held.
    """

    def __init__(self, function: Callable[[Pause], Any]) -> None:
        self._inbox: SimpleQueue[Any] = SimpleQueue()
        self._outbox: SimpleQueue[Any] = SimpleQueue()
        self._process = os.getpid()
        self._is_paused = True
        arguments = _run, function, _torch_modes(), self._inbox, self._outbox
        self._thread = threading.Thread(
            target=copy_context().run, args=arguments, name="d2d-gym", daemon=True
        )
        self._thread.start()
        self._end = weakref.finalize(self, self._inbox.put, _END)
        self._end.atexit = False

    @property
    def can_resume(self) -> bool:
        """False once it has ended or was interrupted, and in a forked process, which lacks its thread."""
        return self._is_paused and os.getpid() == self._process

    def resume(self, sent: Any = None) -> Any:
        """Let its `pause` return `sent`. Return what it next gives to `pause`, or None if it has ended."""
        if not self.can_resume:
            return None
        self._is_paused = False
        self._inbox.put(sent)
        value, error = self._outbox.get()
        if error is not None:
            raise error
        self._is_paused = value is not _END
        return value if self._is_paused else None

    def close(self) -> None:
        """Unwind the function if it is paused, and wait for that."""
        was_paused = self.can_resume
        self._is_paused = False
        self._end()
        if was_paused:
            self._thread.join()
