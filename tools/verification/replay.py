"""Rerun a notebook's code with no kernel, each run in a process of its own."""

import io
import linecache
import multiprocessing
import os
import re
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple, TextIO, TypeVar
from unittest.mock import patch

import matplotlib.pyplot as plt
from joblib import cpu_count

from spomlib.book import CheckFailed
from spomlib.book.parameters import PARAMETER_LINE

from ..notebooks import ONE_THREAD, Result, read, tags

Item = TypeVar("Item")

# What a traceback gives as the file of a cell's code.
CELL, CHECK_CELL = "<cell", "<cell of checks"

# A process with no other threads or workers is safe to fork.
ALONE = ONE_THREAD | {
    "NUMBA_NUM_THREADS": "1",
    "NUMBA_THREADING_LAYER": "workqueue",
    "JOBLIB_MULTIPROCESSING": "0",
    "MPLBACKEND": "Agg",
    "SPOMLIB_QUIET": "1",
}
SLOW_IMPORTS = [
    "tools.verification.replay",
    "scipy.stats",
    "scipy.integrate",
    "pandas",
    "formulaic",
    "numba",
]


class Run(NamedTuple):
    """How many checks passed, and what ended the run early: a failed check, or another error."""

    passed: int
    failure: str = ""
    crash: str = ""


def with_values(source: str, values: dict[str, Any]) -> str:
    """A cell's code, with other values for some of its parameters."""

    def change(line: re.Match[str]) -> str:
        if line["name"] not in values:
            return line[0]
        return f"{line['name']} = {values[line['name']]!r}  # {line['span']}:"

    return PARAMETER_LINE.sub(change, source)


def run_cells(path: Path, values: dict[str, Any], output: TextIO) -> None:
    """Run a notebook's code in this process, with other `values` in its `parameters` cells."""
    namespace = {"__name__": "__main__", "display": print}
    with chdir(path.parent), redirect_stdout(output):
        for number, cell in enumerate(read(path).cells):
            if cell.cell_type == "code":
                name = f"{CHECK_CELL if 'check' in tags(cell) else CELL} {number}>"
                code = with_values(cell.source, values if "parameters" in tags(cell) else {})
                linecache.cache[name] = len(code), None, code.splitlines(keepends=True), name
                exec(compile(code, name, "exec"), namespace)


def replay(path: Path) -> Run:
    """Run a notebook's cells, with no figure rendered, until one of them fails."""
    printed, failure, crash = io.StringIO(), "", ""
    with (
        redirect_stderr(printed),
        patch("spomlib.book.slider", _first_frame),
        patch.object(plt, "show", lambda: plt.close("all")),
    ):
        try:
            run_cells(path, {}, printed)
        except CheckFailed as error:
            failure = str(error)
        except Exception:
            crash = traceback.format_exc(limit=-3)
    return Run(printed.getvalue().count("✓"), failure, crash)


def in_new_processes(
    work: Callable[[Item], Result], items: Iterable[Item], jobs: int | None = None
) -> Iterator[Result]:
    """Map over the cores, with a new process for each item."""
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(SLOW_IMPORTS)
    with (
        patch.dict(os.environ, ALONE),
        ProcessPoolExecutor(jobs or min(cpu_count(), 8), context, max_tasks_per_child=1) as pool,
    ):
        yield from pool.map(work, items)


def _first_frame(
    draw: Callable[[Any], object], values: Iterable[Any], *, start: Any = None, **_: Any
) -> None:
    draw(next(iter(values)) if start is None else start)
    plt.close("all")
