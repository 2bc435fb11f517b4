"""Refusals for jobs that are inside every stated limit, but too large for this machine."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from d2d_gym.support.errors import InputError

_SMALLER = "Use a smaller cell, or fewer cells or drops at a time."


class TooLargeError(InputError, MemoryError):
    """The job does not fit in memory."""


def usable_bytes() -> float:
    """Return the machine's memory, or the process's cap if that is lower, or infinity if both are unknown."""
    found = [math.inf]
    with suppress(ImportError, AttributeError, ValueError, OSError):
        import resource

        found += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
        found += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    return min(size for size in found if size > 0)


def check_memory(what: str, size_bytes: int, fix: str) -> None:
    if size_bytes > 2**28 and size_bytes > (most := usable_bytes()):
        raise TooLargeError(
            f"{what} would take {size_bytes / 1e9:.1f} GB, and this process can have {most / 1e9:.1f}. {fix}"
        )


def too_large(error: MemoryError, fix: str = _SMALLER) -> TooLargeError:
    if isinstance(error, TooLargeError):
        return error
    return TooLargeError(f"Out of memory ({str(error) or 'an array does not fit'}). {fix}")


@contextmanager
def within_memory(fix: str = _SMALLER) -> Iterator[None]:
    """Turn a failed allocation into a refusal. It also serves as a decorator."""
    try:
        yield
    except MemoryError as error:
        raise too_large(error, fix) from None
