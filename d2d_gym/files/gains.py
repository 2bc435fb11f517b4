"""Open the array in a file of gains: NumPy, MATLAB, HDF5 or text. Nothing is unpickled."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from d2d_gym.files.matlab import from_mat
from d2d_gym.files.matrices import parse_matrix
from d2d_gym.files.variables import Stored, Variable, field_shapes, pick
from d2d_gym.support.archives import parsing, read_npy_header, read_npy_part
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.files import PathLike, read_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MAX_MATRIX_BYTES = 2**25
# A trace's version is stored as the zip comment, so that it cannot clash with a policy's name.
TRACE_COMMENT = b'{"format": 1}'


def is_trace(path: PathLike) -> bool:
    """Whether `evaluate` wrote this file as its trace."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return archive.comment == TRACE_COMMENT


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
        variables = {}
        for name, info in members.items():
            with archive.open(info) as member:
                shape, _, dtype, _ = read_npy_header(member)
            variables[name] = Variable(None if dtype.hasobject else [shape, *field_shapes(shape, dtype)])
        with archive.open(members[name := pick(variables, variable)]) as member:
            yield _from_npy(member, members[name].file_size)._replace(variable=name)


@contextmanager
def open_array(path: PathLike, variable: str | None) -> Iterator[Stored]:
    """Open a file's array. The format is detected from the first bytes, so a wrong suffix does no harm."""
    suffix = Path(path).suffix.lower()
    with parsing(f"a {suffix or 'NumPy'} file"), open(path, "rb", buffering=0) as file:
        start = file.read(4096)
        file.seek(0)
        if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
            from d2d_gym.files.hdf5 import from_hdf5  # h5py is slow to import

            with from_hdf5(file, variable, start.startswith(b"MATLAB")) as stored:
                yield stored
        elif start.startswith(b"PK"):
            with _from_npz(file, variable) as stored:
                yield stored
        elif start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
            raise InputError("this is Octave's own text or binary format; save it with save('-v7', ...).")
        elif start.startswith(b"\x93NUMPY") or suffix == ".npy":
            yield _from_npy(file, os.path.getsize(path))
        elif start.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in start):
            yield from_mat(file, variable)
        elif suffix in _TEXT_SUFFIXES or (suffix == ".mat" and start.startswith(b"  ")):  # save -ascii
            yield parse_matrix(read_text(path, _MAX_MATRIX_BYTES))
        else:
            raise InputError(
                f"the file begins with {brief(start[:8])}, so it is damaged, or is not a .npy, .npz, .mat, "
                "HDF5 or CSV file. Save the gains in one of these formats."
            )
