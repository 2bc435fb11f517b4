"""Open the array in a file of gains: NumPy, MATLAB, HDF5 or text. Nothing is unpickled."""

import os
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from d2d_gym.files.matrices import read_matrix
from d2d_gym.support.archives import parsing, read_npy_header, read_npy_part
from d2d_gym.support.errors import InputError, brief, check_size, unknown
from d2d_gym.support.files import PathLike

Shape = tuple[int, ...]
_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


class Stored(NamedTuple):
    """An array that need not be in memory. `first(axis, count)` reads its beginning along one axis.

    Attributes:
        variable: its name, in a file that can hold several.
        from_matlab: MATLAB leaves out last axes of length 1.
    """

    shape: Shape
    first: Callable[[int, int], np.ndarray]
    variable: str | None = None
    from_matlab: bool = False


def _beginning(axis: int, count: int) -> tuple[slice, ...]:
    return *[slice(None)] * axis, slice(count)


def in_memory(array: np.ndarray) -> Stored:
    return Stored(array.shape, lambda axis, count: array[_beginning(axis, count)])


def _pick(shapes: Mapping[str, Shape], variable: str | None) -> str:
    """Return the name of the array that was asked for, or else `gains`, or else the only square one."""
    wanted = "gains" if variable is None else variable.strip().lstrip("/")
    named = [name for name in shapes if name == wanted]
    loosely = [name for name in shapes if wanted.lower() in (name.lower(), name.lower().split("/")[-1])]
    named = named or loosely
    if variable is not None and not named:
        raise InputError(unknown("variable", variable, list(shapes)[:20]))
    square = [name for name, shape in shapes.items() if any(n > 1 and shape.count(n) > 1 for n in shape)]
    if len(found := named or square or list(shapes)) != 1:
        listed = ", ".join(f"{name} {shapes[name]}" for name in found[:10]) or "no array"
        raise InputError(
            f"it holds {listed}; name one array 'gains', or choose it with variable (--variable)."
        )
    return found[0]


def _from_npy(file: IO[bytes], size_bytes: int) -> Stored:
    header = read_npy_header(file, size_bytes)
    return Stored(header.shape, lambda axis, count: read_npy_part(file, header, axis, count))


@contextmanager
def _from_npz(file: IO[bytes], variable: str | None) -> Iterator[Stored]:
    with zipfile.ZipFile(file) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename[-4:] == ".npy"}
        if not members:
            raise InputError(
                "this archive holds no NumPy array. Save a spreadsheet as CSV, and a tensor with numpy.save."
            )
        shapes = {}
        for name, info in members.items():
            with archive.open(info) as member:
                shapes[name] = read_npy_header(member).shape
        with archive.open(members[name := _pick(shapes, variable)]) as member:
            yield _from_npy(member, members[name].file_size)._replace(variable=name)


def _from_mat(file: IO[bytes], variable: str | None) -> Stored:
    from scipy.io import loadmat, whosmat

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name")  # SciPy gives all objects one name
        try:
            listed = whosmat(file)
        except TypeError:  # it cannot list a string, a table or any other object, which loadmat steps over
            loaded = loadmat(file).items()
            listed = [(n, a.shape, "double") for n, a in loaded if type(a) is np.ndarray and n[:2] != "__"]
        name = _pick({name: shape for name, shape, _ in listed if name[:2] != "__"}, variable)
        shape, kind = next(entry[1:] for entry in listed if entry[0] == name)
        _check_matlab_class(name, kind)
        check_size(f"{name}, of shape {shape},", shape, "Save it with -v7.3, which can be read in parts.")
        return in_memory(loadmat(file, variable_names=[name])[name])._replace(variable=name, from_matlab=True)


def _check_matlab_class(name: str, kind: str) -> None:
    if kind not in ("double", "single") and "int" not in kind:
        raise InputError(f"{name} is a MATLAB {kind}; save a full numeric array.")


@contextmanager
def _from_hdf5(file: IO[bytes], variable: str | None, from_matlab: bool) -> Iterator[Stored]:
    import h5py

    with h5py.File(file, "r") as root:
        datasets: dict[str, Any] = {}

        def collect(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and name[0] != "#":  # MATLAB keeps objects' parts under #refs#
                from_octave = "OCTAVE_NEW_FORMAT" in item.parent.attrs
                datasets[name.removesuffix("/value") if from_octave else name] = item

        root.visititems(collect)
        name = _pick({name: item.shape or () for name, item in datasets.items()}, variable)
        dataset = datasets[name]
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{name} only points to other files; copy its values into this one.")
        if (kind := dataset.attrs.get("MATLAB_class")) is not None:
            _check_matlab_class(name, kind.decode() if isinstance(kind, bytes) else str(kind))
        # MATLAB and Octave store their axes in reverse.
        reverse = from_matlab or kind is not None or "OCTAVE_NEW_FORMAT" in dataset.parent.attrs

        def first(axis: int, count: int) -> np.ndarray:
            array = dataset[_beginning(dataset.ndim - 1 - axis if reverse else axis, count)]
            array = array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
            return np.asarray(array.T if reverse else array)

        yield Stored((dataset.shape or ())[:: -1 if reverse else 1], first, name, reverse)


@contextmanager
def open_array(path: PathLike, variable: str | None) -> Iterator[Stored]:
    """Open a file's array. Its first bytes tell the format, so a wrong suffix does no harm."""
    suffix = Path(path).suffix.lower()
    with parsing(f"a {suffix or 'NumPy'} file"), open(path, "rb", buffering=0) as file:
        start = file.read(4096)
        file.seek(0)
        if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
            with _from_hdf5(file, variable, start.startswith(b"MATLAB")) as stored:
                yield stored
        elif start.startswith(b"PK"):
            with _from_npz(file, variable) as stored:
                yield stored
        elif start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
            raise InputError("this is Octave's own text or binary format; save it with save('-v7', ...).")
        elif start.startswith(b"\x93NUMPY") or suffix == ".npy":
            yield _from_npy(file, os.path.getsize(path))
        elif start.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in start):
            yield _from_mat(file, variable)
        elif suffix in _TEXT_SUFFIXES or (suffix == ".mat" and start.startswith(b"  ")):  # save -ascii
            yield in_memory(read_matrix(path))
        else:
            raise InputError(
                f"it begins with {brief(start[:8])}, so it is damaged, or is not a .npy, .npz, .mat, HDF5 or "
                "CSV file; save the gains as one of these."
            )
