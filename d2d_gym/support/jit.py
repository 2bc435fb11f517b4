"""Numba decorators, with a disk cache that is optional and never stale."""

import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _source_digest(module: str) -> str:
    """A hash of a module's source and of every project module that it imports from."""
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported = re.findall(r"^from (d2d_gym\.\w+\.\w+) import", source, flags=re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:12]


def _compile(function: F, **options: Any) -> F:
    # Numba notices edits to a kernel's own file only, not to the functions that it calls.
    # The cache file is named after the function, so the digest retires it after any such edit.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache directory
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def lean(function: F) -> F:
    """Compile a function that allocates nothing, so that its slices need no reference counts."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """As `lean`, and merged into its callers, where its loops can vectorise."""
    return _compile(function, _nrt=False, forceinline=True)
