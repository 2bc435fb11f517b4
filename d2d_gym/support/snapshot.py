"""Save the state of some objects, and restore it later."""

import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from types import MethodType, SimpleNamespace
from typing import Any, Self

import numpy as np

_IMMUTABLE = {type(None), bool, int, float, str}


def _same_items(container: Any, saved: Any) -> bool:
    now, before = ([*each, *each.values()] if isinstance(each, dict) else each for each in (container, saved))
    return len(now) == len(before) and all(map(operator.is_, now, before))


def _refill(container: Any, saved: Any) -> None:
    if not _same_items(container, saved):
        container.clear()
        (container.extend if isinstance(container, list | deque) else container.update)(saved)


def _put_back(tensor: Any, saved: Any) -> None:
    if not tensor.equal(saved):  # an expanded tensor cannot be written to
        tensor.data.copy_(saved)


class Snapshot:
    """The saved state of `roots` and of all objects they contain. A `with` block restores it on exit.

    Objects are restored in place, so other references to them stay valid. Functions, standard library objects
    (files, threads, loggers) and objects for which `skip` returns true are not saved.
    """

    def __init__(self, roots: Iterable[Any], skip: Callable[[Any], bool] = lambda value: False) -> None:
        self._undo: list[Callable[[], Any]] = []
        visited: dict[int, Any] = {}
        todo = list(roots)
        while todo:
            value = todo.pop()
            if type(value) not in _IMMUTABLE and id(value) not in visited:
                visited[id(value)] = value
                todo += () if isinstance(value, type | Snapshot) or skip(value) else self._save(value)

    def _save(self, value: Any) -> Iterable[Any]:
        """Save the shallow state of `value`, and return the objects that it contains."""
        kind = type(value)
        if isinstance(value, dict | list | deque | set):
            saved = dict(value) if isinstance(value, dict) else list(value)
            self._undo.append(partial(_refill, value, saved))
            return value.values() if isinstance(value, dict) else value
        if isinstance(value, tuple):
            return value
        if kind is MethodType or kind is partial:
            return [value.__self__] if kind is MethodType else [value.func, value.args, value.keywords]
        if kind is np.ndarray and value.flags.writeable:
            self._undo.append(partial(np.copyto, value, value.copy()))
        elif kind is np.random.Generator:
            self._undo.append(partial(setattr, value.bit_generator, "state", value.bit_generator.state))
        elif kind is random.Random:
            self._undo.append(partial(value.setstate, value.getstate()))
        elif kind is np.random.RandomState or hasattr(kind, "manual_seed"):  # or a generator of torch
            self._undo.append(partial(value.set_state, value.get_state()))
        elif hasattr(kind, "data_ptr") and hasattr(kind, "equal") and not value.requires_grad:
            tensor = value.clone()  # a tensor that is neither a trainable weight nor a TensorDict
            self._undo.append(partial(_put_back, value, tensor))
        packages = {base.__module__.partition(".")[0] for base in kind.__mro__}
        if packages <= sys.stdlib_module_names and kind is not SimpleNamespace:
            return ()
        names = (name for name in getattr(kind, "__slots__", ()) if not name.startswith("__"))
        slots = {name: getattr(value, name) for name in names if hasattr(value, name)}
        for name, slot_value in slots.items():
            self._undo.append(partial(object.__setattr__, value, name, slot_value))
        return [getattr(value, "__dict__", None), *slots.values()]

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.restore()
