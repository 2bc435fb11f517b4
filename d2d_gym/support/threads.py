"""Run a kernel over a batch on several threads.

Python threads and GIL-free kernels replace Numba's thread pools, which break after a fork (OpenMP)
or under concurrent callers (workqueue).
"""

import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from d2d_gym.support.errors import check_int
from d2d_gym.support.interrupts import Stoppable

MAX_THREADS = 1024
# The approximate work, in multiply-adds, above which waking a thread is worthwhile.
MIN_WORK = 400_000
# Job sizes in units of `MIN_WORK`. From the first, a job is split even on a single thread. From the second,
# Ctrl-C must be able to stop the job inside a kernel.
_LONG_PARTS = 200
_STOPPABLE_PARTS = 5000

_chosen: int | None = None
_pool: ThreadPoolExecutor | None = None


def set_num_threads(count: int | None) -> None:
    """Set the number of threads used to process large batches. Results do not depend on this number.

    Args:
        count: the number of threads, from 1 to 1,024. `None` restores the default; see `get_num_threads`.

    Example:
        >>> d2d_gym.set_num_threads(1)
        >>> d2d_gym.set_num_threads(None)
    """
    global _chosen, _pool
    _chosen = None if count is None else check_int("The thread count", count, 1, MAX_THREADS)
    _pool = None  # the old pool's threads end once it is unused; the next pool has the new size


def get_num_threads() -> int:
    """Return the number of threads used to process large batches.

    Returns:
        The count passed to `set_num_threads` or, if there is none, the value of the environment variable
        `D2D_GYM_NUM_THREADS`. The default is the number of usable cores, or 1 in a worker process.

    Example:
        >>> d2d_gym.get_num_threads() >= 1
        True
    """
    if _chosen is not None:
        return _chosen
    if text := os.environ.get("D2D_GYM_NUM_THREADS"):
        return check_int("D2D_GYM_NUM_THREADS", int(text) if text.isdigit() else text, 1, MAX_THREADS)
    if multiprocessing.parent_process() is not None:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_batch(function: Callable[..., None], count: int, work: int, *args: Any) -> None:
    """Call `function(start, stop, *args)` on ranges that cover `count` items of about `work` each."""
    global _pool
    parts = count * work // MIN_WORK
    threads = min(count, parts, get_num_threads()) if parts > 1 else 1
    if threads == 1 and parts < _LONG_PARTS:
        function(0, count, *args)
        return
    if hasattr(function, "signatures"):
        function(0, 0, *args)  # compile here, since Ctrl-C cannot interrupt a worker that is compiling
    # Long jobs are split more finely, which balances the load and lets Ctrl-C act between pieces.
    pieces = min(count, max(threads, parts // (5 if threads > 1 else _LONG_PARTS // 2)))
    # The calling thread starts first and takes the last piece, which is longer so that it seldom has to wait.
    edges = [int(count * piece / (pieces + 0.4)) for piece in range(pieces)] + [count]
    todo = list(range(pieces))

    def drain() -> None:
        while todo:
            try:
                piece = todo.pop()
            except IndexError:
                return
            function(edges[piece], edges[piece + 1], *args)

    pool = _pool = _pool or ThreadPoolExecutor(max(get_num_threads() - 1, 1), thread_name_prefix="d2d-gym")
    workers = [pool.submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        todo.clear()
        for worker in workers:
            if not worker.cancel():  # a task that never started is just cancelled
                worker.result()


def run_stoppable(function: Callable[..., None], count: int, work: int, worst: int, *args: Any) -> None:
    """Call `function(start, stop, halt, *args)` like `run_batch`. `worst` is an item's worst-case work.

    Python cannot interrupt compiled code, so a long job runs in another thread. The function must return
    early once Ctrl-C has set `halt[0]`.
    """
    in_a_piece = min(count, _LONG_PARTS * MIN_WORK // work)
    is_short = (
        1 + in_a_piece // 20
    ) * worst < _STOPPABLE_PARTS * MIN_WORK  # assumes 1 item in 20 is worst-case
    if is_short or threading.current_thread() is not threading.main_thread():
        return run_batch(function, count, work, np.zeros(1, bool), *args)
    result: Future[None] = Future()

    def run() -> None:
        try:
            run_batch(function, count, work, block.halt, *args)
            result.set_result(None)
        except BaseException as error:
            result.set_exception(error)

    with Stoppable() as block:
        threading.Thread(target=run, name="d2d-gym", daemon=True).start()
        while not wait([result], 0.1).done:  # on Windows, a wait without a timeout ignores Ctrl-C
            pass
    result.result()


def _close_pool() -> None:
    global _pool
    pool = _pool
    _pool = None
    if pool is not None:
        pool.shutdown()


if hasattr(os, "register_at_fork"):
    # Registered after the executor module's own hook, so this runs before that hook takes its lock.
    os.register_at_fork(before=_close_pool, after_in_child=lambda: set_num_threads(None))
