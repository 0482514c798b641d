"""Plant mistakes in the library's public results, and count those that the chapters' checks catch.

A chapter runs once as it is, and once more with its calls intercepted. At the first call that a
mistake would change, the process forks. The child makes that mistake at each call from the chapter
thereafter, and ends at the first failed check. Any other error does not count as a catch.
"""

import argparse
import json
import os
import signal
import sys
import tempfile
import time
from collections.abc import Sequence
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

import spomlib as sp

from ..notebooks import all_notebooks, needs_data
from .interface import targets
from .mistakes import before_the_mistake, mistakes
from .replay import CELL, CHECK_CELL, in_new_processes, replay

LIBRARY = sp.__path__[0] + os.sep


class Trial(NamedTuple):
    """One mistake in one chapter, where it was "caught", "survived" or "crashed"."""

    mistake: str
    chapter: str
    verdict: str
    evidence: str


class Options(NamedTuple):
    """What to plant. `caught` is a folder in which the chapters tell one another their catches."""

    caught: Path
    functions: Sequence[str] = ("*",)
    shown: bool = False
    verbose: bool = False

    def selects(self, function: str) -> bool:
        return any(fnmatch(function, pattern) for pattern in self.functions)


class Experiment:
    """The mistakes of one chapter. It changes the library, so it needs a process of its own."""

    def __init__(self, chapter: Path, options: Options) -> None:
        self.chapter, self.options = chapter, options
        self.called: set[str] = set()
        self.trials: dict[str, Trial] = {}
        self.cpu_limit = 0.0
        # These are set in a child alone.
        self.making: tuple[str, str] | None = None
        self.pipe = -1

    def run(self) -> None:
        # The clean run also leaves the imports and the kernels loaded, for every child to share.
        began, clean = time.process_time(), replay(self.chapter)
        if clean.failure or clean.crash:
            raise SystemExit(f"{self.chapter} fails as it is:\n{clean.failure}{clean.crash}")
        self.cpu_limit = 10 + 5 * (time.process_time() - began)
        for target in targets():
            if self.options.selects(target.name):
                target.intercept(partial(self.intercept, target.name))
        try:
            run = replay(self.chapter)
            if self.making:
                verdict = "caught" if run.failure else "crashed" if run.crash else "survived"
                os.write(self.pipe, json.dumps([verdict, run.failure + run.crash]).encode())
        finally:
            if self.making:
                os._exit(0)
        if run != clean:
            raise SystemExit(f"{self.chapter} ran differently the second time:\n{run}")

    def intercept(
        self, name: str, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        if self.making:
            args = (*args[:1], *map(before_the_mistake, args[1:]))
            kwargs = {key: before_the_mistake(value) for key, value in kwargs.items()}
        if (self.making and self.making[0] != name) or not self.is_called_by_the_chapter():
            return function(*args, **kwargs)
        self.called.add(name)
        rng = kwargs.get("rng")
        stream = rng.bit_generator if isinstance(rng, np.random.Generator) else None
        start = stream.state if stream else {}
        result = function(*args, **kwargs)
        for mistake, wrong in mistakes(function, args, kwargs, result):
            if not self.making:
                self.fork(name, mistake)
            if self.making == (name, mistake):
                if stream and mistake.startswith("with"):  # It draws the same numbers again.
                    stream.state = start
                return wrong()
        return result

    def is_called_by_the_chapter(self) -> bool:
        """Whether a cell is nearer than the library, up the stack: SciPy may stand between."""
        frame: FrameType | None = sys._getframe()
        while frame and not frame.f_code.co_filename.startswith((CELL, LIBRARY)):
            frame = frame.f_back
        file = frame.f_code.co_filename if frame else ""
        return file.startswith(CELL) and not (self.options.shown and file.startswith(CHECK_CELL))

    def fork(self, name: str, mistake: str) -> None:
        """Return at once in a child that is to make the mistake, and here when that has ended."""
        title = f"{name} {mistake}"
        if title in self.trials or (mark := self.options.caught / quote(title)).exists():
            return
        reading, writing = os.pipe()
        if (child := os.fork()) == 0:
            self.making, self.pipe = (name, mistake), writing
            signal.setitimer(signal.ITIMER_PROF, self.cpu_limit)
            return
        os.close(writing)
        with open(reading, "rb") as pipe:
            answer = pipe.read()
        os.waitpid(child, 0)
        verdict, evidence = json.loads(answer) if answer else ("crashed", "it gave no answer")
        self.trials[title] = Trial(title, self.chapter.stem, verdict, evidence)
        if verdict == "caught":
            mark.touch()
        if self.options.verbose:
            line = f"{verdict:<8} {self.chapter.stem}: {title}\n    {evidence}"
            print(line.strip(), file=sys.__stdout__, flush=True)


def experiment(options: Options, chapter: Path) -> tuple[set[str], list[Trial]]:
    """The functions that a chapter calls, and the trial of each mistake not caught elsewhere."""
    done = Experiment(chapter, options)
    done.run()
    return done.called, list(done.trials.values())


def report(trials: Sequence[Trial], uncalled: Sequence[str]) -> bool:
    """Print the share caught and what escaped, and say whether all were caught."""
    planted = {trial.mistake for trial in trials}
    escaped = planted - {trial.mistake for trial in trials if trial.verdict == "caught"}
    if uncalled:
        print(f"Not called ({len(uncalled)}): {', '.join(uncalled)}\n")
    for mistake in sorted(escaped):
        fates = (f"{t.verdict} in {t.chapter}" for t in trials if t.mistake == mistake)
        print(f"{mistake}: {', '.join(fates)}")
    caught = len(planted) - len(escaped)
    print(f"{caught} of {len(planted)} mistakes caught ({caught / max(len(planted), 1):.0%})")
    return bool(planted) and not escaped


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chapters", nargs="*", type=Path, help="default: all that need no data")
    parser.add_argument(
        "--functions", nargs="+", default=["*"], help="patterns, such as 'NPatch.*' or 'pgf.*'"
    )
    parser.add_argument(
        "--shown", action="store_true", help="spare the calls from cells tagged `check`"
    )
    parser.add_argument("--verbose", action="store_true", help="show what ended each trial")
    flags = parser.parse_args()
    chapters = [path.resolve() for path in flags.chapters]
    chapters = chapters or [path for path in all_notebooks() if not needs_data(path)]
    # The chapters that teach a function catch its mistakes soonest, so they go first.
    chapters.sort(key=lambda path: path.parent.name not in ("talk", "notes"))
    with tempfile.TemporaryDirectory() as folder:
        options = Options(Path(folder), flags.functions, flags.shown, flags.verbose)
        results = list(in_new_processes(partial(experiment, options), chapters))
    called = set().union(*(called for called, _ in results))
    uncalled = [t.name for t in targets() if options.selects(t.name) and t.name not in called]
    if not report([trial for _, trials in results for trial in trials], uncalled):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
