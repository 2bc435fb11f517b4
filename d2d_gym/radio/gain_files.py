"""Gains from .npy, .npz and MATLAB files."""

import os
import zipfile
from pathlib import Path

import numpy as np

from d2d_gym.radio.arrays import check_gains
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.archives import parsing, read_member, read_npy
from d2d_gym.support.errors import InputError, check_size
from d2d_gym.support.files import PathLike, reading


def load_gains(path: PathLike, config: CellConfig | None = None) -> np.ndarray:
    """Linear power gains of shape (..., K, N+1, N+1), checked against `config` if one is given.

    An .npz or .mat file must hold one array, or one named `gains`. Nothing is unpickled.
    """
    readers = {".npy": _from_npy, ".npz": _from_npz, ".mat": _from_mat}
    suffix = Path(path).suffix.lower()
    with reading(path):
        if suffix not in readers:
            raise InputError("gains are read from .npy, .npz and .mat files; save them as one of these.")
        with parsing(f"a {suffix} file"):
            array = readers[suffix](path)
        gains = check_gains(config or _cell_of(array), array)
        # No passive channel amplifies most links tenfold, but losses in dB lie in this range.
        losses_db = gains[gains > 0]
        if losses_db.size and losses_db.max() <= 400 and np.median(losses_db) >= 10:
            raise InputError(
                f"the gains lie between {losses_db.min():.3g} and {losses_db.max():.3g}, which looks like "
                "path loss in dB; save linear power gains, 10 ** (-loss_db / 10)."
            )
        return gains


def _cell_of(array: np.ndarray) -> CellConfig:
    if array.ndim < 3 or array.shape[-1] != array.shape[-2] or array.shape[-1] < 2 or not array.size:
        raise InputError(f"gains has shape {array.shape}; it must end in (K, N+1, N+1). Reorder the axes.")
    return CellConfig(num_d2d=array.shape[-1] - 1, num_cellular=array.shape[-3])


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
