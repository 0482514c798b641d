"""How routines are compiled, and how sites are shared among threads."""

import ast
import hashlib
import inspect
import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from spomlib.common.progress import progress, tell
from spomlib.common.types import Integers

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_CALLED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile an entry point on first use, and keep it on disk. Call it within `over_sites`."""
    # Numba checks only the function's own file for changes, but files its cache by this name.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)))
    try:
        routine = numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        routine = numba.njit(nogil=True, **OPTIONS)(function)
    _notice.routines.add(routine)
    return cast(Function, routine)


def jitable(function: Function) -> Function:
    """Compile a function that only compiled code calls: once, and not for each constant given."""
    return cast(Function, register_jitable(**_CALLED, **OPTIONS)(function))


def force_inline(function: Function) -> Function:
    """The same, for a short loop that would cost less than a call and its counts of references."""
    return cast(Function, register_jitable(forceinline=True, **_CALLED, **OPTIONS)(function))


def inline_in_caller(function: Function) -> Function:
    """Write a function into its one caller, since each level of calls compiles all below again."""
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


@cache
def _imports(file: Path) -> set[Path]:
    """The files of its own package that a file imports."""
    found = set()
    for line in ast.parse(file.read_bytes()).body:
        if isinstance(line, ast.ImportFrom) and line.level:
            module = file.parents[line.level - 1].joinpath(*(line.module or "").split("."))
            found |= {module, *(module / imported.name for imported in line.names)}
    return {path.with_suffix(".py") for path in found if path.with_suffix(".py").is_file()}


def _digest(file: Path) -> str:
    """A hash of a file and of all that it imports, directly or not."""
    files = {file} if file.is_file() else set()
    while more := set().union(*map(_imports, files)) - files:
        files |= more
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:12]


class _Notice(event.Listener):
    """Says, once in a process, why it waits. A routine that is found on disk raises no event."""

    def __init__(self) -> None:
        self.routines: set[Any] = set()
        self.given = False

    def on_start(self, event: Any) -> None:
        if not self.given and event.data["dispatcher"] in self.routines:
            self.given = True
            tell("compiling for this computer, which takes some seconds and is kept for next time")

    def on_end(self, event: Any) -> None:
        """Nothing needs saying."""


_notice = _Notice()
event.register("numba:compile", _notice)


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
