"""The `--trace` file: all gains and powers of a scoring run, spooled to disk as they are played."""

import shutil
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from d2d_gym.files.gains import TRACE_COMMENT
from d2d_gym.scoring.rollout import Batch
from d2d_gym.support.errors import InputError
from d2d_gym.support.files import PathLike, atomic_write


class Trace:
    def __init__(self, names: Sequence[str], spools: Mapping[str, IO[bytes]], episodes: int) -> None:
        self._names = names
        self._spools = spools
        self._episodes = episodes

    def add(self, name: str, played: Batch) -> None:
        """Append a chunk of episodes. All policies meet the same gains, so the first one's are kept."""
        self._append(name, played.info["powers"])
        if name == self._names[0]:
            self._append("gains", played.drawn)
        if "controls" in played.info:
            self._append(f"{name}/controls", played.info["controls"])

    def _append(self, name: str, chunk: np.ndarray) -> None:
        spool = self._spools[name]
        if spool.tell() == 0:
            shape = self._episodes, *chunk.shape[1:]
            header = {"descr": chunk.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(spool, header)
        spool.write(chunk.tobytes())


@contextmanager
def tracing(path: PathLike, names: Sequence[str], episodes: int) -> Iterator[Trace]:
    """Open a trace of the named policies, which becomes an `.npz` at `path` if the block completes."""
    if "gains" in names:
        raise InputError("A trace keeps the name 'gains' for the gains; give that policy as ./gains.")
    directory = Path(path).absolute().parent
    directory.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        spools = defaultdict[str, IO[bytes]](
            lambda: stack.enter_context(tempfile.TemporaryFile(dir=directory))
        )
        yield Trace(names, spools, episodes)
        with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
            archive.comment = TRACE_COMMENT
            for name, spool in ({"gains": spools["gains"]} | spools).items():
                spool.seek(0)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    shutil.copyfileobj(spool, member)
