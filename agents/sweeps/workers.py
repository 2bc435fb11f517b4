"""Run tasks on local processes or a Dask cluster, yielding (index, result or error text) as they finish."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

import cloudpickle

from d2d_gym.support.errors import InputError, check_int, importing_from, require_extra
from d2d_gym.support.threads import get_num_threads

T = TypeVar("T")
_CONNECT_TIMEOUT_S = 15


def _describe(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def _serialise(task: Any) -> tuple[bytes, str]:
    """Return the pickled task and the working directory, from which the task may import modules."""
    return cloudpickle.dumps(task), os.getcwd()


def _attempt(function: Callable[[Any], T], index: int, task: bytes, directory: str) -> tuple[int, T | str]:
    try:
        with importing_from(directory):
            return index, function(pickle.loads(task))
    except Exception as error:
        return index, _describe(error)


def run_on_processes(
    function: Callable[[Any], T], tasks: Sequence[Any], jobs: int | None
) -> Iterator[tuple[int, T | str]]:
    from joblib import Parallel, delayed

    count = get_num_threads() if jobs is None else check_int("jobs", jobs, 1, 1024)
    pending = {
        index: delayed(_attempt)(function, index, *_serialise(task)) for index, task in enumerate(tasks)
    }
    try:
        pool = Parallel(count, batch_size=1, return_as="generator_unordered")
        for index, result in pool(list(pending.values())):
            del pending[index]
            yield index, result
    except BrokenExecutor:
        # A crashed worker breaks the pool. Run the remaining tasks one by one to find the cause.
        for index, call in pending.items():
            try:
                yield Parallel(2)([call])[0]
            except BrokenExecutor as error:
                yield index, _describe(error)


def run_on_cluster(
    function: Callable[[Any], T], tasks: Sequence[Any], address: str
) -> Iterator[tuple[int, T | str]]:
    require_extra("cluster")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot connect to a Dask scheduler at {address} ({error}). "
            "Start a scheduler, and pass its address as tcp://HOST:PORT."
        ) from None
    with client:
        if (threads := max(client.nthreads().values(), default=1)) > 1:
            print(
                f"note: a Dask worker has {threads} threads, but a process trains one run at a time. "
                f"To use its cores, start it with: dask worker {address} --nworkers {threads} --nthreads 1",
                file=sys.stderr,
            )
        futures = {
            client.submit(_attempt, function, index, *_serialise(task), pure=False): index
            for index, task in enumerate(tasks)
        }
        for future in as_completed(list(futures), loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield futures[future], _describe(error)
            future.release()
