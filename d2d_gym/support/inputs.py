"""Prevent a command from overwriting its inputs, even through a link or a different path."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from d2d_gym.support.errors import InputError

PathLike = str | os.PathLike[str]


class _Guard(NamedTuple):
    inputs: set[Path]
    outputs: list[PathLike]


_GUARDS: ContextVar[tuple[_Guard, ...]] = ContextVar("guards", default=())


def same_file(a: PathLike, b: PathLike) -> bool:
    """Whether two paths name the same file, allowing for links and letter case. Neither needs to exist."""
    try:
        return os.path.samefile(os.path.realpath(a), os.path.realpath(b))
    except OSError:
        return os.path.normcase(os.path.realpath(a)) == os.path.normcase(os.path.realpath(b))


def _refuse_if_among(output: PathLike, inputs: Iterable[PathLike]) -> None:
    # Writing to a device, such as a terminal, overwrites nothing.
    is_device = os.path.exists(output) and not os.path.isfile(output)
    for path in () if is_device else inputs:
        if same_file(path, output):
            raise InputError(
                f"The output {output} is an input, and would be overwritten. Choose another path."
            )


def note_input(path: PathLike) -> None:
    """Record a file that is about to be read. Fail early if it is also a planned output."""
    for guard in _GUARDS.get():
        guard.inputs.add(Path(path).absolute())
        for output in guard.outputs:
            _refuse_if_among(output, [path])


def check_not_input(output: PathLike) -> None:
    if not os.path.exists(os.path.realpath(output)):
        return
    for guard in _GUARDS.get():
        _refuse_if_among(output, guard.inputs)
    if _GUARDS.get() and os.path.realpath(output).lower().endswith(".py"):  # such as a policy's module
        files = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
        _refuse_if_among(output, (file for file in files if isinstance(file, str)))


@contextmanager
def guarding(outputs: Iterable[PathLike | None] = (), inputs: Iterable[Path] = ()) -> Iterator[set[Path]]:
    """Within a block, reject writes to `inputs` or to any file that was read. Yield the set of inputs."""
    guard = _Guard(set(inputs), [path for path in outputs if path is not None])
    token = _GUARDS.set((*_GUARDS.get(), guard))
    try:
        yield guard.inputs
    finally:
        _GUARDS.reset(token)
