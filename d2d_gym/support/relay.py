"""A call that can pause in the middle of other people's code, which a generator cannot."""

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any


class _Abandoned(BaseException):
    """Unwinds a paused call. No `except Exception` stops it."""


class Relay:
    """Runs one call at a time in a thread. The caller waits while it runs, so nothing is concurrent."""

    def __init__(self) -> None:
        self._to_call: SimpleQueue[Any] = SimpleQueue()
        self._to_caller: SimpleQueue[Any] = SimpleQueue()
        self._paused = False

    def start(self, call: Callable[[], Any]) -> Any:
        """Run `call` until it pauses, and return the value that it paused with; None once it has ended."""
        threading.Thread(target=self._run, args=(call,), daemon=True).start()
        return self._wait()

    def pause(self, value: Any) -> Any:
        """For the call: hand `value` to the caller, and return the answer."""
        self._to_caller.put(value)
        answer = self._to_call.get()
        if isinstance(answer, _Abandoned):
            raise answer
        return answer

    def resume(self, answer: Any) -> Any:
        """Let the paused call go on. Returns as `start` does."""
        self._to_call.put(answer)
        return self._wait()

    def abandon(self) -> None:
        while self._paused:
            self.resume(_Abandoned())

    def _run(self, call: Callable[[], Any]) -> None:
        outcome = None
        try:
            call()
        except _Abandoned:
            pass
        except BaseException as error:
            outcome = error
        self._to_caller.put(outcome)

    def _wait(self) -> Any:
        outcome = None
        try:
            outcome = self._to_caller.get()
        except KeyboardInterrupt:
            with suppress(Empty):  # the call should not run on while the caller cleans up
                outcome = self._to_caller.get(timeout=1)
            raise
        finally:
            self._paused = not isinstance(outcome, BaseException | None)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome
