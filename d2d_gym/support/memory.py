"""Errors for jobs that are within all documented limits, but too large for this machine's memory."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from d2d_gym.support.errors import InputError

_DEFAULT_FIX = "Use a smaller scenario, or fewer environments or drops at a time."


class TooLargeError(InputError, MemoryError):
    """The job does not fit in memory."""


def usable_bytes() -> float:
    """Return the machine's memory, or the process's cap if that is lower, or infinity if both are unknown."""
    limits = [math.inf]
    with suppress(ImportError, AttributeError, ValueError, OSError):
        import resource

        limits += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    return min(size for size in limits if size > 0)


def check_memory(what: str, size_bytes: int, fix: str) -> None:
    if size_bytes > 2**28 and size_bytes > (limit_bytes := usable_bytes()):
        raise TooLargeError(
            f"{what} would take {size_bytes / 1e9:.1f} GB, but this process can only use "
            f"{limit_bytes / 1e9:.1f} GB. {fix}"
        )


def too_large(error: MemoryError, fix: str = _DEFAULT_FIX) -> TooLargeError:
    if isinstance(error, TooLargeError):
        return error
    return TooLargeError(f"Out of memory ({str(error) or 'an array does not fit'}). {fix}")


@contextmanager
def within_memory(fix: str = _DEFAULT_FIX) -> Iterator[None]:
    """Convert a `MemoryError` into a `TooLargeError` that suggests `fix`. Also works as a decorator."""
    try:
        yield
    except MemoryError as error:
        raise too_large(error, fix) from None
