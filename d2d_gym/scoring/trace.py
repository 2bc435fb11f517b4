"""The `--trace` file: all gains and powers of a scoring run, written to disk batch by batch."""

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

    def add(self, name: str, batch: Batch) -> None:
        """Append a batch of episodes. All policies run on the same gains, so these are stored only once."""
        self._append(name, batch.info["powers"])
        if name == self._names[0]:
            self._append("gains", batch.drawn)
        if "controls" in batch.info:
            self._append(f"{name}/controls", batch.info["controls"])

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
        raise InputError(
            "A trace reserves the name 'gains' for the channel gains. Pass that policy as ./gains instead."
        )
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
