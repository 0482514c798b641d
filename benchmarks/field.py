"""Whole fits with standard errors, on the field data, against unmarked and a dense lattice."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import spomlib as sp

from .baselines import dense
from .timing import Row, seconds, timed

_SCRIPT = Path(__file__).parent / "baselines" / "unmarked.R"


def has_unmarked() -> bool:
    command = ["Rscript", "-e", "library(unmarked)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def against_unmarked(
    work: str, counts: sp.Counts, dynamics: str, target: float, K: int = 0, **formulas: Any
) -> Row | str:
    ours, fit = timed(lambda: sp.OpenPopulation(dynamics).fit(counts, **formulas))
    found = f"{seconds(ours)} ({fit.log_likelihood:.3f})"
    if not has_unmarked():
        return f"| {work} | {found} | R has no unmarked here | | |"
    with tempfile.TemporaryDirectory() as folder:
        counts.to_csv(path := Path(folder) / "counts.csv")
        options = [dynamics, str("immigration" in formulas).upper(), str(K)]
        options += [formulas.get(name, "~ 1") for name in ("abundance", "recruitment", "survival")]
        printed = subprocess.check_output(["Rscript", _SCRIPT, path, *options], text=True)
    theirs, maximum = map(float, printed.split())
    return Row(
        work, found, f"unmarked: {seconds(theirs)} ({maximum:.3f})", theirs / ours, target, True
    )


def rows(slow: bool) -> Iterator[Row | str]:
    # unmarked starts a site's dynamics at its first visit, and these two were first visited late.
    woodpeckers = sp.datasets.woodpeckers().drop(["Q022", "Q162"])
    yield against_unmarked("woodpeckers, `constant`", woodpeckers, "constant", 100)
    yield against_unmarked("woodpeckers, `trend`", woodpeckers, "trend", 100, immigration="~ 1")
    yield against_unmarked("woodpeckers, `ricker`", woodpeckers, "ricker", 100, immigration="~ 1")
    yield against_unmarked(
        "murrelets, `trend`, K = 300", sp.datasets.murrelets(), "trend", 20, K=300
    )

    salamanders = sp.datasets.salamanders()
    ours, fit = timed(lambda: sp.StagePopulation.salamander().fit(salamanders), repeats=3)
    began = time.perf_counter()
    maximum = dense.fit(
        salamanders.values[..., [salamanders.classes.index(c) for c in ("juvenile", "adult")]]
    )
    theirs = time.perf_counter() - began
    found = f"{seconds(ours)} ({fit.log_likelihood:.3f})"
    yield Row(
        "salamanders",
        found,
        f"dense NumPy: {seconds(theirs)} ({maximum:.3f})",
        theirs / ours,
        50,
        True,
    )
    near = sp.StagePopulation.salamander(method="saddlepoint").fit(salamanders).coefficients
    gap = (abs(near - fit.coefficients) / fit.summary()["se"]).max()
    yield Row("salamanders, saddlepoint less exact", f"{gap:.2g} se", "1 se", gap, 0.25, False)
    peak = peak_memory("sp.StagePopulation.salamander().fit(sp.datasets.salamanders())")
    yield Row("salamanders, whole process", f"{peak:.0f} MB", "1,000 MB", peak / 1000, 1, False)

    if slow:
        formulas = dict(
            abundance="~ elevation + forest", recruitment="~ elevation", survival="~ elevation"
        )
        yield against_unmarked("woodpeckers, covariates", woodpeckers, "constant", 2000, **formulas)


def peak_memory(statement: str) -> float:
    """The peak resident megabytes of a new Python that runs the statement, as Linux reports it."""
    code = f"import spomlib as sp; {statement}; print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], text=True)
    return int(status.split("VmHWM:")[1].split()[0]) / 1024
