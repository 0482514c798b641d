"""How sites are shared among threads."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import Any

import numba

from spomlib.common.progress import progress
from spomlib.common.types import Integers


def thread_count() -> int:
    """As many threads as Numba is set to, or one in a worker, whose siblings have the other cores.

    Dask's workers are threads, and joblib's are threads or processes that have their own setting.
    """
    in_child = multiprocessing.parent_process() and "NUMBA_NUM_THREADS" not in os.environ
    if in_child or threading.current_thread() is not threading.main_thread():
        return 1
    try:
        numba.threading_layer()
    except ValueError:  # No number was set, and to ask for it would start Numba's own threads.
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


def over_sites(work: Callable[[Integers], Any], sites: Integers, piece: int = 256) -> list[Any]:
    """Call `work` on shares of the sites, `piece` at most, and give the results in no set order.

    Numba's own parallel loops are unsafe under threads or after a fork, and a bootstrap meets
    both. The main thread only waits, since compiled code cannot take a KeyboardInterrupt.
    """
    threads = max(1, min(thread_count(), len(sites)))
    count = max(threads, min(len(sites), threads * -(-len(sites) // (threads * piece))))
    shares = deque(sites[i::count].copy() for i in range(count))
    if threading.current_thread() is not threading.main_thread():
        return [work(share) for share in shares]
    done: SimpleQueue[tuple[int, Any]] = SimpleQueue()
    results: list[Any] = []
    try:
        for _ in range(threads):
            _in_background(partial(_serve, work, shares, done))
        with progress("likelihood", len(sites), "site") as bar:
            while len(results) < count:
                size = 0
                with suppress(Empty):
                    size, result = done.get(timeout=0.2)
                    if isinstance(result, BaseException):
                        raise result
                    results.append(result)
                bar.update(size)
    finally:
        shares.clear()
    return results


@cache
def _idle(process: int) -> list[SimpleQueue[Callable[[], None]]]:
    """The inboxes of waiting threads, for each process: a forked child has none of them."""
    return []


def _in_background(job: Callable[[], None]) -> None:
    """Run a job in a daemon thread. After Ctrl-C, an executor's would hold up the exit."""
    idle = _idle(os.getpid())
    inbox = idle.pop() if (waiting := bool(idle)) else SimpleQueue()

    def attend() -> None:
        while True:
            inbox.get()()
            idle.append(inbox)

    inbox.put(job)
    if not waiting:
        threading.Thread(target=attend, name="spomlib", daemon=True).start()


def _serve(
    work: Callable[[Integers], Any], shares: deque[Integers], done: SimpleQueue[tuple[int, Any]]
) -> None:
    """Work through the shares until another thread has taken, or cleared, the last."""
    while True:
        try:
            share = shares.popleft()
        except IndexError:
            return
        try:
            done.put((len(share), work(share)))
        except BaseException as error:
            done.put((0, error))
