"""Numba decorators, with a disk cache that is optional and never stale.

Python calls a `kernel` or a `no_alloc` function. An `inline` function or a `subroutine` is compiled only as a
part of its callers, which saves much compile time; if Python calls one, it runs as plain Python.

With `NUMBA_DISABLE_JIT=1` every kernel is a plain Python function, which a debugger can enter.
"""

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

from d2d_gym.support.interrupts import Stoppable
from d2d_gym.support.threads import MIN_WORK, run_batch

F = TypeVar("F", bound=Callable[..., Any])
# `new_tuple(Kind, fields)` makes a named tuple in half the time of `Kind(*fields)`, which speeds up a step.
new_tuple = tuple.__new__


@functools.cache
def _source_digest(module: str) -> str:
    """Return a hash of a module's source and of every project module that it imports."""
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported = list[str]()
    for parent, names in re.findall(r"^from (d2d_gym\.[\w.]+) import (.*)", source, flags=re.MULTILINE):
        is_package = hasattr(sys.modules[parent], "__path__")
        imported += [f"{parent}.{name.split()[0]}" for name in names.split(", ")] if is_package else [parent]
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:12]


@functools.cache
def _cache_class() -> type:
    """Return a subclass of Numba's private cache that loads faster and ignores cache errors."""
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    initialise = rtsys.initialize
    load = FunctionCache._load_overload

    class Cache(FunctionCache):
        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                # Numba would load its whole compiler here, for half a second. Cached code needs only this.
                initialise(context)
                return load(self, signature, context)
            except Exception:  # a damaged file: compile again
                return None

        def save_overload(self, signature: Any, compiled: Any) -> None:
            with suppress(OSError, EOFError, pickle.UnpicklingError):  # a full disk, or a damaged index
                super().save_overload(signature, compiled)

    return Cache


def _stoppable(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    with Stoppable():
        return compile_for(signature)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    # Numba only detects edits to a kernel's own file, not to the functions that the kernel calls.
    # Cache files and symbols are named after the function, so the digest invalidates them after such an edit.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    return numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def _for_callers(function: F, **options: Any) -> F:
    """Make a function callable from compiled code, without compiling the costly wrapper for Python."""
    if not numba.config.DISABLE_JIT:
        compiled = _dispatcher(function, no_cpython_wrapper=True, **options)
        # Numba takes an object's type from this attribute. The type only holds a weak reference.
        vars(function).update(_numba_type_=numba.typeof(compiled), _dispatcher=compiled)
    return function


def _compile(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:  # compiled code does not warn of overflow or division by zero
        return cast(F, np.errstate(all="ignore")(function))
    compiled = _dispatcher(function, **options)
    compiled.compile = functools.partial(_stoppable, compiled.compile)
    # Without the private API, or a writable directory, kernels compile in memory.
    with suppress(ImportError, AttributeError, TypeError, RuntimeError):
        compiled._cache = _cache_class()(function)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def no_alloc(function: F) -> F:
    """Compile a function that allocates nothing, so that its slices need no reference counts.

    It must not return an array to a `kernel`, which would release a reference that was never taken.
    """
    return _compile(function, _nrt=False)


def subroutine(function: F) -> F:
    """Compile a function as `no_alloc` does, for compiled callers only."""
    return _for_callers(function, _nrt=False)


def allocating_subroutine(function: F) -> F:
    """Compile a function as `kernel` does, for compiled callers only."""
    return _for_callers(function, _nrt=True)


def inline(function: F) -> F:
    """Compile a `subroutine` that is merged into its callers, where its loops can vectorise."""
    return _for_callers(function, _nrt=False, forceinline=True)


def compiled_for(function: Any, *args: Any) -> Callable[..., Any]:
    """Compile a kernel for the types of `args`, and return its entry point, which does not check types."""
    return function if numba.config.DISABLE_JIT else function.compile(tuple(map(numba.typeof, args)))


def over_batch(compiled: Any) -> Callable[..., None]:
    """Turn a kernel of `(start, stop, *args)` into `run(count, work, *args)`; see `run_batch`.

    Numba's type lookup for a named tuple takes longer than a step of a small scenario. The types are thus
    fixed at the first call and never checked again: always pass C-contiguous arrays of the same types.
    """
    entry: Any = None

    @functools.wraps(compiled, updated=())
    def run(count: int, work: int, *args: Any) -> None:
        nonlocal entry
        if entry is None:
            entry = compiled_for(compiled, 0, 0, *args)
        if count == 1 or count * work < MIN_WORK:
            entry(0, count, *args)
        else:
            run_batch(entry, count, work, *args)

    return run


def record(**fields: type) -> np.dtype[Any]:
    """Return the dtype of an array whose items have named fields: `items[i].name`, or `items["name"]`."""
    # Before NumPy 2, an `int` has only 32 bits on Windows.
    typed = [(name, np.int64 if kind is int else kind) for name, kind in fields.items()]
    return np.dtype((np.record, typed), align=True)


def blank_like(records: np.ndarray) -> np.ndarray:
    """Return zeroed records like `records`. `np.empty` is slower, as it checks the fields for objects."""
    return np.ndarray(records.shape, records.dtype, bytearray(records.nbytes))


@inline
def unsigned(index: int) -> int:
    """Mark an index as non-negative, so that Numba omits the check for negative indices."""
    return np.uint64(index)  # type: ignore[return-value]


@inline
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """Copy `source` into `target` of the same shape, without the allocation that Numba's own copy needs."""
    flat_target = target.flat
    flat_source = source.flat
    for j in range(source.size):
        flat_target[j] = flat_source[j]
