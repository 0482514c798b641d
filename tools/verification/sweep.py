"""Run the chapters at other values of their parameters: seeded draws, and the ends of the ranges.

A run holds if it meets no error, no warning and no ✗, and most of its checks apply.
"""

import argparse
import ast
import io
import math
import os
import random
import re
import signal
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import matplotlib.pyplot as plt
from PIL import Image

from spomlib import book
from spomlib.book.figures import slider_positions
from spomlib.book.parameters import Range

from ..notebooks import BUILD, all_notebooks, checks_stored, parameters
from .replay import in_new_processes, run_cells

PICTURES = BUILD / "sweep"
CPU_SECONDS = 180

Values = dict[str, Any]


class Job(NamedTuple):
    chapter: Path
    title: str
    values: Values
    render: bool = True
    show: bool = False


class Outcome(NamedTuple):
    passed: int
    skipped: int
    faults: list[str]
    seconds: float


def draw(parameter: Range, rng: random.Random) -> Any:
    """A value in range, with as few digits as a reader would type."""
    if parameter.is_choice:
        return rng.choice(parameter.ends)
    low, high = parameter.ends
    value = rng.uniform(low, high)
    if low > 0 and high > 10 * low and rng.random() < 0.5:  # Or small values would be rare.
        value = math.exp(rng.uniform(math.log(low), math.log(high)))
    value = round(value) if parameter.is_whole else float(f"{value:.{rng.choice([2, 3])}g}")
    return min(max(value, low), high)


def plan(
    chapter: Path, *, draws: int, corners: int, ends: bool, seed: int
) -> Iterator[tuple[str, Values]]:
    """The title and the values of each run."""
    ranges = parameters(chapter)
    for number in range(seed, seed + draws):
        rng = random.Random(f"{chapter.stem} draw {number}")
        yield f"draw {number}", {p.name: draw(p, rng) for p in ranges}
    for number in range(seed, seed + corners):
        rng = random.Random(f"{chapter.stem} corner {number}")
        yield f"corner {number}", {p.name: rng.choice(p.ends) for p in ranges}
    if ends:
        yield "all least", {p.name: p.ends[0] for p in ranges}
        yield "all greatest", {p.name: p.ends[-1] for p in ranges}
        for p in ranges:
            for end in p.ends:
                if end != ast.literal_eval(p.value):
                    yield f"{p.name} at {end}", {p.name: end}


def as_typed(value: Any) -> Any:
    """A reader types 3, not 3.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def run(job: Job) -> Outcome:
    """Run a chapter as its reader would. This changes the process, so it needs one of its own."""
    printed, warned, faults = io.StringIO(), io.StringIO(), []
    pictures: list[Image.Image] = []

    def show() -> None:
        for figure in map(plt.figure, plt.get_fignums() if job.render else ()):
            figure.savefig(png := io.BytesIO(), format="png", dpi=80 if job.show else 20)
            pictures.append(Image.open(png))
        plt.close("all")

    def slider(frame: Callable[[Any], object], values: Iterable[Any], **options: Any) -> None:
        """Draw every position, and render the one that is shown first."""
        positions = list(values)
        names, start = slider_positions(positions, options.get("start"))
        for index, position in enumerate(positions):
            remark = frame(position)
            if index == start:
                print(f"Slider at {names[index]}. {remark or ''}")
                show()
            plt.close("all")

    def give_up(*_: Any) -> None:
        raise TimeoutError(f"the run took over {CPU_SECONDS} s")

    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGPROF, give_up)
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    book.explore()
    began = time.process_time()
    with (
        redirect_stderr(warned),
        patch.object(plt, "show", show),
        patch.object(book, "slider", slider),
    ):
        try:
            run_cells(job.chapter, {k: as_typed(v) for k, v in job.values.items()}, printed)
        except Exception:
            faults.append(traceback.format_exc())
    if job.show:
        print(printed.getvalue(), *save(pictures, job.chapter), sep="\n", flush=True)

    text = printed.getvalue()
    passed, skipped = (len(re.findall(f"^{mark} ", text, re.MULTILINE)) for mark in "✓–")
    faults += re.findall(r"^✗ .*(?:\n    .*)*", text, re.MULTILINE)
    faults += filter(None, [warned.getvalue()])
    if not faults and passed <= max(skipped, checks_stored(job.chapter) / 2):
        faults.append("no more than half of the checks applied")
    return Outcome(passed, skipped, faults, time.process_time() - began)


def save(pictures: Sequence[Image.Image], chapter: Path) -> Iterator[Path]:
    """Write a run's figures as one sheet, two abreast."""
    if pictures:
        width, height = (max(sizes) for sizes in zip(*(p.size for p in pictures), strict=True))
        sheet = Image.new("RGB", (2 * width, math.ceil(len(pictures) / 2) * height), "white")
        for number, picture in enumerate(pictures):
            sheet.paste(picture, (number % 2 * width, number // 2 * height))
        PICTURES.mkdir(parents=True, exist_ok=True)
        sheet.save(path := PICTURES / f"{chapter.stem}.png")
        yield path


def sweep(jobs: Sequence[Job], cores: int | None = None) -> bool:
    """Report each run as it ends, and say whether all of them held."""
    held = 0
    for job, outcome in zip(jobs, in_new_processes(run, jobs, cores), strict=True):
        held += not outcome.faults
        print(
            f"{'FAILED' if outcome.faults else 'ok':<6} {job.chapter.stem}, {job.title}: "
            f"{outcome.passed} ✓, {outcome.skipped} –, {outcome.seconds:.0f} s",
            flush=True,
        )
        if outcome.faults:
            values = " ".join(f"{name}={value}" for name, value in job.values.items())
            again = (
                f"python -m tools.verification.sweep {os.path.relpath(job.chapter)} --set {values}"
            )
            print(*outcome.faults, f"To see this run: {again}\n", sep="\n", flush=True)
    print(f"{held} of {len(jobs)} runs held")
    return 0 < held == len(jobs)


def assignment(text: str) -> tuple[str, Any]:
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("chapters", nargs="*", type=Path, help="default: all that have parameters")
    add("--draws", type=int, default=5, help="runs with every value drawn (default 5)")
    add("--corners", type=int, default=3, help="runs with every value at an end (default 3)")
    add("--no-ends", action="store_true", help="leave out the runs at each end of each range")
    add("--seed", type=int, default=1, help="the number of the first draw and corner")
    add("--no-figures", action="store_true", help="run the plotting code, but render nothing")
    add("--jobs", type=int, help="how many runs at a time (default: one for each core)")
    add(
        "--set",
        action="extend",
        nargs="*",
        type=assignment,
        metavar="NAME=VALUE",
        help="make this one run, print its output and save its figures",
    )
    flags = parser.parse_args()
    chapters = [path.resolve() for path in flags.chapters] or [*filter(parameters, all_notebooks())]
    for chapter in chapters:
        if not chapter.is_file() or not (names := [p.name for p in parameters(chapter)]):
            parser.error(f"{chapter} is not a chapter with parameters")
        if unknown := dict(flags.set or ()).keys() - names:
            parser.error(f"{chapter.stem} has {', '.join(names)}, but no {', '.join(unknown)}")
    if flags.set is not None:
        jobs = [Job(chapter, "as set", dict(flags.set), show=True) for chapter in chapters]
    else:
        sizes = dict(draws=flags.draws, corners=flags.corners, seed=flags.seed)
        jobs = [
            Job(chapter, title, values, render=not flags.no_figures)
            for chapter in chapters
            for title, values in plan(chapter, ends=not flags.no_ends, **sizes)
        ]
    if not sweep(jobs, flags.jobs):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
