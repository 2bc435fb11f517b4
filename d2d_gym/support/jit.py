"""Numba decorators, with a disk cache that is optional and never stale."""

import functools
import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _source_digest(module: str) -> str:
    """A hash of a module's source and of every project module that it imports from."""
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported = re.findall(r"^from (d2d_gym\.\w+\.\w+) import", source, flags=re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:12]


class _Cache(FunctionCache):
    """Numba's cache, but quicker to open, and never the reason that a call fails."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba would load its whole compiler here, for half a second. Cached code needs only the runtime.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # a damaged file: compile afresh
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # a full disk, or a damaged index
            super().save_overload(signature, compiled)


def _compile(function: F, **options: Any) -> F:
    # Numba notices edits to a kernel's own file only, not to the functions that it calls.
    # The cache file is named after the function, so the digest retires it after any such edit.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    options.update(nogil=True, error_model="numpy")
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no writable cache directory
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def lean(function: F) -> F:
    """Compile a function that allocates nothing, so that its slices need no reference counts."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """As `lean`, and merged into its callers, where its loops can vectorise."""
    return _compile(function, _nrt=False, forceinline=True)


@inline
def at(index: int) -> np.uint64:
    """An index that is known not to be negative, which spares each access a test for that."""
    return np.uint64(index)


@inline
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """`target[...] = source` for arrays of one shape, without the allocation that Numba's own needs."""
    into, out_of = target.flat, source.flat
    for j in range(source.size):
        into[j] = out_of[j]
