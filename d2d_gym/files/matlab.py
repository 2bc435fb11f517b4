"""Read gains from MATLAB files older than v7.3, with SciPy."""

import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from d2d_gym.files.variables import Shape, Stored, Variable, in_memory, pick
from d2d_gym.support.errors import check_size

# Classes of objects that hold no matrix of numbers.
PLAIN_OBJECTS = ("string", "datetime", "duration", "categorical", "function_handle")


def refusal_of(kind: str) -> str:
    """Return why a value of that MATLAB class cannot be read, or "" if it can."""
    is_numeric = kind in ("double", "single") or kind.removeprefix("u").startswith("int")
    return "" if is_numeric else f"is a MATLAB {kind}; save a full numeric array."


def _shapes_in(value: Any) -> Iterator[Shape]:
    """Yield the shapes of all numeric arrays in a cell or a struct, however deep."""
    if not isinstance(value, np.ndarray):
        yield from [value.shape] if hasattr(value, "toarray") else []
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _shapes_in(value[field])
    elif value.dtype.hasobject:
        for item in value.flat:
            yield from _shapes_in(item)
    elif value.dtype.kind in "fiuc":
        yield value.shape


def _entries(name: str, value: Any) -> Iterator[tuple[str, Variable, Any]]:
    """Yield a loaded value as variables. Each field of a struct is a separate variable."""
    if type(value).__name__ == "MatlabOpaque":
        words = [each.decode() if isinstance(each, bytes) else each for each in value[0].item()]
        if not any(isinstance(word, str) and word in PLAIN_OBJECTS for word in words):
            yield words[0] if name == "None" else name, Variable(None, refusal_of("object")), None
    elif not isinstance(value, np.ndarray):
        yield name, Variable([*_shapes_in(value)], refusal_of("sparse")), None
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _entries(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "fiuc":
        yield name, Variable([value.shape]), value
    else:
        kind = "struct array" if value.dtype.names else "cell" if value.dtype.hasobject else "char"
        yield name, Variable([*_shapes_in(value)], refusal_of(kind)), None


def from_mat(file: IO[bytes], variable: str | None) -> Stored:
    from scipy.io import loadmat, whosmat

    variables: dict[str, Variable] = {}
    arrays: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name")  # SciPy gives all objects one name
        try:
            listed = [entry for entry in whosmat(file) if entry[0][:2] != "__"]
        except TypeError:  # it cannot list a string, a table or any other object
            loaded = loadmat(file)
        else:
            containers = [name for name, _, kind in listed if kind in ("struct", "cell", "object")]
            variables = {
                n: Variable([size], refusal_of(kind)) for n, size, kind in listed if n not in containers
            }
            is_needed = containers and (variable or "gains") not in variables
            loaded = loadmat(file, variable_names=containers) if is_needed else {}
    for top, value in loaded.items():
        for name, entry, array in _entries(top, value) if top[:2] != "__" else ():
            variables[name] = entry
            arrays[name] = array
    if (name := pick(variables, variable)) not in arrays:
        shape = (variables[name].shapes or [()])[0]
        check_size(f"{name}, of shape {shape},", shape, "Save it with -v7.3, which can be read in parts.")
        arrays = loadmat(file, variable_names=[name])
    return in_memory(arrays[name])._replace(variable=name, from_matlab=True)
