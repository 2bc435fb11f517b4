"""Read and write NumPy files, without pickle and without trusting their headers."""

import hashlib
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from d2d_gym.support.errors import InputError, MissingExtraError, check_size
from d2d_gym.support.files import PathLike, atomic_write, check_format, reading

_BLOCK_BYTES = 2**24
_UNREADABLE = FileNotFoundError, IsADirectoryError, PermissionError


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Convert any exception that a library's parser raises on a damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MissingExtraError, MemoryError, *_UNREADABLE):
        raise
    except Exception as error:
        raise InputError(
            f"the file is damaged, or is not {kind} ({error}). Restore it or save it again."
        ) from error


class NpyHeader(NamedTuple):
    """The header of a `.npy` stream. The values begin `offset` bytes into the stream."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    offset: int


def _check_array_size(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    check_size(f"an array of shape {shape}", (*shape, -(-dtype.itemsize // 8)), "Split the file.")


def read_npy_header(file: IO[bytes], size_bytes: int | None = None) -> NpyHeader:
    """Read the header of a `.npy` stream. If `size_bytes` is given, reject truncated or pickled data."""
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    if size_bytes is not None and dtype.hasobject:
        raise InputError("the file has pickled Python objects, which are never loaded. Save a numeric array.")
    if size_bytes is not None and math.prod(shape) * dtype.itemsize > size_bytes - file.tell():
        _check_array_size(shape, dtype)
        raise InputError(
            f"the file is truncated: it has too few bytes for an array of shape {shape}. Save it again."
        )
    return NpyHeader(shape, fortran_order, dtype, file.tell())


def read_npy_part(file: IO[bytes], header: NpyHeader, axis: int, count: int) -> np.ndarray:
    """Read the first `count` entries along `axis`, in one pass that skips all other bytes."""
    shape, axis = (header.shape[::-1], -1 - axis) if header.fortran_order else (header.shape, axis)
    axis %= len(shape)
    part = np.empty((*shape[:axis], count, *shape[axis + 1 :]), header.dtype)
    runs = part.reshape(1 if count == shape[axis] else math.prod(shape[:axis]), -1).view(np.uint8)
    for number, run in enumerate(runs):
        file.seek(header.offset + number * math.prod(shape[axis:]) * part.itemsize)
        for start in range(0, len(run), _BLOCK_BYTES):
            block = run[start : start + _BLOCK_BYTES]
            block[:] = np.frombuffer(file.read(len(block)), np.uint8, len(block))
    return part.T if header.fortran_order else part


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as file:
        header = read_npy_header(file, archive.getinfo(name).file_size)
        _check_array_size(header.shape, header.dtype)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def checksum(text: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def write_checksummed(path: PathLike, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write arrays, JSON and their checksum as one `.npz`, so that they are replaced together."""
    text = json.dumps(meta)
    members: dict[str, Any] = {"json": np.bytes_(text), "sha256": np.bytes_(checksum(text, arrays))}
    members.update(arrays)
    with atomic_write(path) as file:
        np.savez(file, **members)


def read_checksummed(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the JSON and arrays that `write_checksummed` wrote, after checking kind, format and checksum."""
    with reading(path), parsing(f"a d2d-gym {kind}"), zipfile.ZipFile(path) as archive:
        arrays = {name.removesuffix(".npy"): _read_member(archive, name) for name in archive.namelist()}
        text, stored_checksum = (arrays.pop(name).item().decode() for name in ("json", "sha256"))
        meta = json.loads(text)
        if meta["kind"] != kind:
            raise InputError(f"this is a d2d-gym {meta['kind']} file; give the {kind} file instead.")
        check_format(meta["format"], newest)
        if stored_checksum != checksum(text, arrays):
            raise InputError("the file was altered: its checksum does not match. Restore it.")
    return meta, arrays
