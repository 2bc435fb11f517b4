"""Save the state of some objects, and put it back later."""

import math
import operator
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, Self

import numpy as np

_IMMUTABLE = {type(None), bool, int, float, str}
INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# A larger array or list is taken to be a data set, which nothing writes to.
_MOST_VALUES = 10**6


def _same_items(container: Any, kept: Any) -> bool:
    now, before = ([*each, *each.values()] if isinstance(each, dict) else each for each in (container, kept))
    return len(now) == len(before) and all(map(operator.is_, now, before))


def _refill(container: Any, kept: Any) -> None:
    if not _same_items(container, kept):
        container.clear()
        (container.extend if isinstance(container, list | deque) else container.update)(kept)


def _put_back(tensor: Any, kept: Any) -> None:
    if not tensor.equal(kept):  # an expanded tensor cannot be written to
        tensor.data.copy_(kept)


def _names_in(code: CodeType) -> set[str]:
    """Return the global names and attributes that a function's code mentions."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _is_installed(function: FunctionType) -> bool:
    return function.__code__.co_filename.startswith(INSTALLED) or str(function.__module__).startswith(
        "d2d_gym."
    )


class Snapshot:
    """The state of `roots` and of all that they hold. As a context manager, it restores that on exit.

    Objects are restored in place, so other references to them stay valid. It does not look into functions,
    into the standard library's objects (files, threads, loggers), or into what `skip` picks.
    """

    def __init__(self, roots: Iterable[Any], skip: Callable[[Any], bool] = lambda value: False) -> None:
        self._undo: list[Callable[[], Any]] = []
        self._is_unchanged: list[Callable[[], Any]] = []
        self._generators: list[Callable[[], Any]] = []
        visited: dict[int, Any] = {}
        todo = list(roots)
        while todo:
            value = todo.pop()
            if type(value) not in _IMMUTABLE and id(value) not in visited:
                visited[id(value)] = value
                todo += () if isinstance(value, type | Snapshot) or skip(value) else self._save(value)

    def _save(self, value: Any) -> Iterable[Any]:
        """Save what `value` itself holds, and return the objects inside it."""
        kind = type(value)
        if isinstance(value, dict | list | deque | set):
            kept = dict(value) if isinstance(value, dict) else list(value)
            self._undo.append(partial(_refill, value, kept))
            self._is_unchanged.append(partial(_same_items, value, kept))
            return value.values() if isinstance(value, dict) else value
        if isinstance(value, tuple):
            return value
        if kind is MethodType or kind is partial:
            return [value.__self__] if kind is MethodType else [value.func, value.args, value.keywords]
        if kind is np.ndarray and value.flags.writeable:
            array = value.copy()
            self._undo.append(partial(np.copyto, value, array))
            self._is_unchanged.append(lambda: value.tobytes() == array.tobytes())
        elif kind is np.random.Generator:
            self._generators.append(partial(setattr, value.bit_generator, "state", value.bit_generator.state))
        elif kind is random.Random:
            self._generators.append(partial(value.setstate, value.getstate()))
        elif kind is np.random.RandomState or hasattr(kind, "manual_seed"):  # or a generator of torch
            self._generators.append(partial(value.set_state, value.get_state()))
        elif hasattr(kind, "data_ptr") and hasattr(kind, "equal") and not value.requires_grad:
            tensor = value.clone()  # a tensor, but no weight and no TensorDict
            self._undo.append(partial(_put_back, value, tensor))
            self._is_unchanged.append(partial(value.equal, tensor))
        homes = {base.__module__.partition(".")[0] for base in kind.__mro__}
        if homes <= sys.stdlib_module_names and kind is not SimpleNamespace:
            return ()
        names = (name for name in getattr(kind, "__slots__", ()) if not name.startswith("__"))
        slots = {name: getattr(value, name) for name in names if hasattr(value, name)}
        for name, held in slots.items():
            self._keep(partial(getattr, value, name), partial(object.__setattr__, value, name), held)
        return [getattr(value, "__dict__", None), *slots.values()]

    def _keep(self, read: Callable[[], Any], write: Callable[[Any], Any], held: Any) -> None:
        """Save one variable, which now holds `held`."""
        self._undo.append(partial(write, held))
        self._is_unchanged.append(lambda: read() is held)

    def has_changed(self) -> bool:
        """Whether anything but a random generator differs from what was saved."""
        return not all(is_unchanged() for is_unchanged in self._is_unchanged)

    def restore_generators(self) -> None:
        for undo in self._generators:
            undo()

    def restore(self) -> None:
        for undo in self._undo:
            undo()
        self.restore_generators()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.restore()


def _is_large(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return len(value) > _MOST_VALUES // 10
    is_array = isinstance(value, np.ndarray) or hasattr(type(value), "data_ptr")
    return is_array and math.prod(value.shape) > _MOST_VALUES


class CodeSnapshot(Snapshot):
    """A snapshot of a user's code, for a trial that must leave no trace.

    It also holds the global random generators, and what the user's functions and methods can reach: their
    closures, their defaults and the globals that they name.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        torch = sys.modules.get("torch")
        draws: list[Any] = [random.random, np.random.random]
        generators = [*(draw.__self__ for draw in draws), torch and torch.default_generator]
        super().__init__([*roots, *generators], _is_large)

    def _save(self, value: Any) -> Iterable[Any]:
        if type(value) is not FunctionType:
            methods = [each for kind in type(value).__mro__ for each in vars(kind).values()]
            return [*super()._save(value), *(each for each in methods if type(each) is FunctionType)]
        if _is_installed(value):
            return ()
        inside = [value.__defaults__, value.__kwdefaults__, vars(value)]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # the variable has no value yet
                inside.append(cell.cell_contents)
                self._keep(
                    partial(getattr, cell, "cell_contents"),
                    partial(setattr, cell, "cell_contents"),
                    inside[-1],
                )
        variables = value.__globals__
        for name in _names_in(value.__code__) & variables.keys():
            inside.append(variables[name])
            self._keep(partial(variables.get, name), partial(variables.__setitem__, name), variables[name])
        return inside
