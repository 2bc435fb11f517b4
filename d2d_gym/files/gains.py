"""Gains from .npy, .npz and MATLAB files."""

import os
import zipfile
from pathlib import Path

import numpy as np

from d2d_gym.support.archives import parsing, read_member, read_npy
from d2d_gym.support.errors import InputError, check_size
from d2d_gym.support.files import PathLike


def read_array(path: PathLike) -> np.ndarray:
    """The file's one array, or the one named `gains`. Nothing is unpickled."""
    readers = {".npy": _from_npy, ".npz": _from_npz, ".mat": _from_mat}
    suffix = Path(path).suffix.lower()
    if suffix not in readers:
        raise InputError("gains are read from .npy, .npz and .mat files; save them as one of these.")
    with parsing(f"a {suffix} file"):
        return readers[suffix](path)


def _pick(names: list[str]) -> str:
    named = [name for name in names if name.removesuffix(".npy").lower() == "gains"]
    if len(named or names) != 1:
        listed = ", ".join(name.removesuffix(".npy") for name in names[:10]) or "nothing"
        raise InputError(f"it holds {listed}; name one array 'gains'.")
    return (named or names)[0]


def _from_npy(path: PathLike) -> np.ndarray:
    with open(path, "rb") as file:
        return read_npy(file, os.path.getsize(path))


def _from_npz(path: PathLike) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        return read_member(archive, _pick(archive.namelist()))


def _from_mat(path: PathLike) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    with open(path, "rb") as file:
        try:
            variables = {name: (shape, kind) for name, shape, kind in whosmat(file)}
        except NotImplementedError:
            raise InputError("MATLAB's v7.3 format is not read; use save(name, 'gains', '-v7').") from None
        name = _pick(list(variables))
        shape, kind = variables[name]
        if kind not in ("double", "single") and "int" not in kind:
            raise InputError(f"{name} is a MATLAB {kind}; save a full numeric array.")
        check_size(f"{name}, of shape {shape},", shape, "Split the file.")
        return np.asarray(loadmat(file, variable_names=[name])[name])
