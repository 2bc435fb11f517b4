"""Read gains from HDF5 files written by h5py, netCDF-4, Octave or MATLAB v7.3. No other file is opened."""

import posixpath
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import h5py
import numpy as np

from d2d_gym.files.matlab import PLAIN_OBJECTS, refusal_of
from d2d_gym.files.variables import Shape, Stored, Variable, axis_named, beginning, field_shapes, pick
from d2d_gym.support.errors import InputError

_EXTERNAL_DATA = "is stored in other files. Copy its values into this file."
# Limits on the traversal of links and cell arrays, which may contain cycles.
_MAX_LINKS = 8
_MAX_NAMES = 10**5
_MAX_CELLS = 1000


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_sparse(item: Any) -> bool:
    return isinstance(item, h5py.Group) and ("MATLAB_sparse" in item.attrs or {"cidx", "ridx"} <= {*item})


def _items(root: Any) -> dict[str, Any]:
    """Return the file's datasets and sparse arrays by name. External and broken links map to None."""
    items: dict[str, Any] = {}
    soft: dict[str, str] = {}

    def collect(name: str, link: Any) -> None:
        if name[0] == "#" or posixpath.dirname(name) in items:  # MATLAB keeps objects' parts under #refs#
            return
        if isinstance(link, h5py.SoftLink):
            soft[name] = posixpath.normpath(posixpath.join("/", posixpath.dirname(name), link.path))[1:]
        elif isinstance(link, h5py.ExternalLink):
            items[name] = None
        elif isinstance(item := root[name], h5py.Dataset) or _is_sparse(item):
            items[name] = item

    root.visititems_links(collect)
    for _ in range(_MAX_LINKS):
        for name, target in soft.items():
            below = [
                path for path in items if f"{path}/".startswith(f"{target}/") and len(items) < _MAX_NAMES
            ]
            items |= {
                name + path[len(target) :]: items[path] for path in below if not path.startswith(f"{name}/")
            }
    groups = {path[:end] for path in items for end, mark in enumerate(path) if mark == "/"}
    return {name: None for name in soft if name not in groups} | items


def _is_from_octave(item: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in item.parent.attrs


def _shapes_in(item: Any, depth: int = 0) -> Iterator[Shape]:
    """Yield the shape of an array, or the shapes of the arrays in a cell array or struct."""
    if depth > _MAX_LINKS:
        return
    if "MATLAB_sparse" in item.attrs:
        yield int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    elif isinstance(item, h5py.Group):
        for name in item:
            is_here = isinstance(item.get(name, getlink=True), h5py.HardLink)
            yield from _shapes_in(item[name], depth + 1) if is_here else ()
    elif h5py.check_ref_dtype(item.dtype) and item.size:
        for reference in np.ravel(item[(slice(_MAX_CELLS),) * item.ndim]):
            yield from _shapes_in(item.file[reference], depth + 1) if reference else ()
    else:
        yield item.shape or ()


def _variable(item: Any) -> Variable:
    if item is None:
        return Variable(None, "is a broken link or a link to another file. Copy its values into this file.")
    kind = "sparse" if _is_sparse(item) else _text(item.attrs.get("MATLAB_class", "double"))
    is_object = "MATLAB_object_decode" in item.attrs and kind not in PLAIN_OBJECTS
    if is_object or (kind == "sparse" and "MATLAB_sparse" not in item.attrs):
        return Variable(None, refusal_of(kind), item)
    shapes = [*islice(_shapes_in(item), _MAX_CELLS)]
    if kind == "sparse":
        return Variable(shapes, refusal_of(kind), item)
    if h5py.check_ref_dtype(item.dtype):
        return Variable(shapes, refusal_of("cell or struct array"), item)
    fields = field_shapes(item.shape, item.dtype) if item.shape else []
    return Variable(
        shapes + fields, _EXTERNAL_DATA if item.external or item.is_virtual else refusal_of(kind), item
    )


def _unpacked(name: str, array: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """Apply the attributes by which netCDF and other writers pack values and mark missing ones."""
    for key in ("_fillvalue", "missing_value"):
        marks = np.ravel(attributes.get(key, []))
        if (missing := np.isin(array, marks[marks != 0])).any():  # 0 already means a missing link
            raise InputError(
                f"{name} has {missing.sum():,} values that its attributes mark as missing; fill them in, "
                "with a gain of 0 for a missing link."
            )
    if _text(attributes.get("_unsigned", "")).lower() == "true" and array.dtype.kind == "i":
        array = array.view(array.dtype.str.replace("i", "u"))
    for key in attributes.keys() & {"scale", "scaling_factor", "offset"}:
        warnings.warn(
            f"{name} has an attribute {key}, which is not applied. To apply it, rename it to "
            "scale_factor or add_offset.",
            stacklevel=2,
        )
    if not attributes.keys() & {"scale_factor", "add_offset"}:
        return array
    try:
        scale = float(np.asarray(attributes.get("scale_factor", 1)).item())
        offset = float(np.asarray(attributes.get("add_offset", 0)).item())
    except (TypeError, ValueError):
        raise InputError(
            f"the scale_factor or add_offset of {name} is not a single number. Apply it yourself."
        ) from None
    return array * np.float64(scale) + offset


def _axes_of(dataset: Any) -> tuple[str | None, ...]:
    """Return the axis names given by a dataset's dimension labels or netCDF dimension scales."""
    names = (
        [axis.label, *(posixpath.basename(scale.name) for scale in axis.values())] for axis in dataset.dims
    )
    return tuple(next(filter(None, map(axis_named, each)), None) for each in names)


@contextmanager
def from_hdf5(file: IO[bytes], variable: str | None, from_matlab: bool) -> Iterator[Stored]:
    with h5py.File(file, "r") as root:
        items = {
            name.removesuffix("/value") if item is not None and _is_from_octave(item) else name: item
            for name, item in _items(root).items()
        }
        name = pick({name: _variable(item) for name, item in items.items()}, variable)
        dataset = items[name]
        wanted = [key for key in dataset.attrs if key not in ("DIMENSION_LIST", "REFERENCE_LIST")]
        attributes = {key.lower(): dataset.attrs[key] for key in wanted}
        # MATLAB and Octave store their axes in reverse.
        reverse = from_matlab or "matlab_class" in attributes or _is_from_octave(dataset)

        def first(axis: int, count: int) -> np.ndarray:
            array = dataset[beginning(dataset.ndim - 1 - axis if reverse else axis, count)]
            array = array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
            return _unpacked(name, np.asarray(array.T if reverse else array), attributes)

        order = -1 if reverse else 1
        unit = _text(attributes.get("units", attributes.get("unit", "")))
        shape = (dataset.shape or ())[::order]
        yield Stored(shape, first, name, reverse, _axes_of(dataset)[::order] if shape else (), unit)
