"""Run a function as a coroutine that can pause at any depth of its call stack."""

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
    """Unwinds a paused function. It is a `BaseException`, so that `except Exception` does not catch it."""


def _torch_modes() -> list[Callable[[], Any]]:
    """Return context factories that apply this thread's torch modes in a new thread, which lacks them."""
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
    """Run `function(pause)` in a separate thread, which only runs while the caller waits for it.

    Torch's modes are thread-local. The function starts with the caller's modes, and its changes to them do
    not affect the caller. Any thread may resume the coroutine. It ends when closed or garbage-collected.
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
        """Whether the function is paused. False in a forked process, where its thread does not exist."""
        return self._is_paused and os.getpid() == self._process

    def resume(self, sent: Any = None) -> Any:
        """Make `pause` return `sent`. Return the argument of the next `pause`, or None at the end."""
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
        """Unwind the function if it is paused, and wait for its thread to end."""
        was_paused = self.can_resume
        self._is_paused = False
        self._end()
        if was_paused:
            self._thread.join()
