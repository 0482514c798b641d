"""Patch occupancy: speed and memory, and the error and the coverage of the mean field."""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import spomlib as sp

from .field import has_unmarked, peak_memory
from .timing import Row, seconds, timed


class Design(NamedTuple):
    """Patches are scattered one to a unit of area, so `distance` sets the number of neighbours."""

    distance: float
    detection: float
    visits: int
    #: The share of the patches that is never surveyed, and the years from survey to survey.
    unseen: float = 0.0
    every: int = 1


SURVEYS = {
    "3 visits at 0.5": Design(1.0, 0.5, 3),
    "2 visits at 0.3": Design(1.0, 0.3, 2),
    "2 visits at 0.3, near dispersal": Design(0.35, 0.3, 2),
    "2 visits at 0.15": Design(1.0, 0.15, 2),
    "3 visits at 0.5, every other year": Design(1.0, 0.5, 3, every=2),
    "3 visits at 0.5, half the patches, near dispersal": Design(0.35, 0.5, 3, unseen=0.5),
}
_FOREST = "~ scale(forest)"
_JUDGED = ["survival", "beta", "distance", "detection"]


def simulated(design: Design, patches: int, years: int, seed: int) -> tuple[Any, ...]:
    """Coordinates, histories, true states and rates, in a landscape of capacity 3."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, patches**0.5, (patches, 2))
    model = sp.PatchOccupancy(xy, degrees=False)
    rates = dict(occupancy=0.5, survival=0.8, distance=design.distance, detection=design.detection)
    rates["beta"] = 3 / model.capacity(**rates, beta=1)
    counts, states = model.simulate(periods=years, visits=design.visits, rng=rng, **rates)
    y = counts.values.copy()
    y[: round(design.unseen * patches)] = y[:, np.arange(years) % design.every > 0] = np.nan
    return xy, y, states, rates


def error_against_exact(design: Design, surveys: int) -> str:
    """Ten patches over 15 years, at the true rates."""
    gaps, errors = [], []
    for seed in range(surveys):
        xy, y, _, rates = simulated(design, 10, 15, seed)
        exact, rough = (sp.PatchOccupancy(xy, method=m) for m in ("exact", "mean_field"))
        gaps.append(exact.log_likelihood(y, **rates) - rough.log_likelihood(y, **rates))
        error = exact.posterior(y, **rates).mean - rough.posterior(y, **rates).mean
        errors.append(np.abs(error)[~(y == 1).any(axis=2)])
    mean, worst = np.concatenate(errors).mean(), np.quantile(np.concatenate(errors), 0.99)
    return f"{np.sqrt(np.mean(np.square(gaps))):.2f} | {mean:.3f} | {worst:.2f}"


def coverage(design: Design, surveys: int, patches: int) -> str:
    """Over 11 years, with the total of the tenth. A fit that fails counts as a miss."""
    held, warned = np.zeros(len(_JUDGED) + 2), 0
    for seed in range(surveys):
        xy, y, states, rates = simulated(design, patches, 11, seed)
        with suppress(ValueError):
            fit: Any = sp.PatchOccupancy(xy, degrees=False).fit(y, colonization=0)
            ends = fit.summary().loc[_JUDGED, ["natural_lower", "natural_upper"]].to_numpy()
            total = fit.abundance(total=True).iloc[-2]
            ends = np.vstack([ends, *(x[["lower", "upper"]] for x in (fit.capacity(), total))])
            truth = [*(rates[name] for name in _JUDGED), 3, states[:, -2].sum()]
            held += (ends[:, 0] <= truth) & (truth <= ends[:, 1])
            warned += any("than the model allows" in message for message in fit.warnings)
    return " | ".join(f"{share:.0%}" for share in np.append(held, warned) / surveys)


def against_colext(work: str, counts: sp.Counts, target: float) -> Row | str:
    formulas = dict.fromkeys(["occupancy", "survival", "colonization", "detection"], _FOREST)
    ours, fit = timed(lambda: sp.PatchOccupancy(phases="simultaneous").fit(counts, **formulas))
    found = f"{seconds(ours)} ({fit.log_likelihood:.3f})"
    if not has_unmarked():
        return f"| {work} | {found} | R has no unmarked here | | |"
    with tempfile.TemporaryDirectory() as folder:
        counts.to_csv(path := Path(folder) / "records.csv")
        command = ["Rscript", str(Path(__file__).parent / "baselines" / "colext.R"), str(path)]
        theirs, maximum = map(float, subprocess.check_output(command, text=True).split())
    return Row(
        work, found, f"colext: {seconds(theirs)} ({maximum:.3f})", theirs / ours, target, True
    )


def small_survey() -> sp.Counts:
    """300 sites, 5 years and 3 visits, where forest favours the species and hides it."""
    rng = np.random.default_rng(0)
    forest = rng.normal(size=(300, 1))
    survey = sp.PatchOccupancy(phases="simultaneous").simulate(
        sites=300, periods=5, visits=3, rng=rng, occupancy=expit(forest[:, 0]),
        survival=expit(1 + forest), colonization=expit(forest - 1),
        detection=expit(-0.5 * forest[..., None]),
    )  # fmt: skip
    return sp.Counts(survey.counts.values, covariates={"forest": forest[:, 0]})


def rows() -> Iterator[Row | str]:
    """Whole fits, with standard errors and checks."""
    yield against_colext("lynx, no coordinates", lynx := sp.datasets.lynx(), 30)
    yield against_colext("300 simulated sites", small_survey(), 10)
    given = dict.fromkeys(["occupancy", "survival", "beta", "detection"], _FOREST)
    model = sp.PatchOccupancy(("x", "y"), "gaussian", "rescue")
    took, fit = timed(lambda: model.fit(lynx, colonization=0, **given), repeats=3)
    yield _within("lynx, spatial", took, fit, 10)
    aland, size = sp.datasets.aland_landscape(complete=True), "log(area / 10000)"
    given = dict(survival=f"~ {size}", beta=f"~ {size}", emission=f"~ 0 + {size}")
    took, fit = timed(lambda: sp.PatchOccupancy(("x", "y")).fit(aland, detection=1, **given), 1)
    yield _within("Åland, with background colonization", took, fit, 120)
    began = time.perf_counter()
    peak = peak_memory("from benchmarks.landscapes import large_fit; large_fit()")
    found = f"{peak:,.0f} MB, {seconds(time.perf_counter() - began)}"
    yield Row("50,000 patches, whole process", found, "2,000 MB", peak / 2000, 1, False)
    crowd = sp.PatchOccupancy(np.random.default_rng(0).random((50_000, 2)))
    began = time.perf_counter()
    try:
        crowd.capacity(survival=0.5, beta=1, distance=1)
    except sp.LimitError:
        took = time.perf_counter() - began
        yield Row("refusing 50,000 all within reach", seconds(took), "2 s", took / 2, 1, False)


def large_fit() -> None:
    """Simulate 50,000 patches over 3 years, with three visits, and fit them."""
    rng = np.random.default_rng(0)
    model = sp.PatchOccupancy(rng.uniform(0, 50_000**0.5, (50_000, 2)))
    rates = dict(occupancy=0.5, survival=0.8, beta=0.4, distance=0.5, detection=0.6)
    fit = model.fit(model.simulate(periods=3, visits=3, rng=rng, **rates).counts, colonization=0)
    if not (fit.converged and abs(fit.rates["distance"] / rates["distance"] - 1) < 0.2):
        raise RuntimeError(f"the fit missed the true rates:\n{fit}")


def _within(work: str, took: float, fit: sp.Fit, limit: float) -> Row:
    found = f"{seconds(took)} ({fit.log_likelihood:.3f})"
    return Row(work, found, f"{limit} s", took / limit, 1, False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["speed", "error", "coverage"])
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--patches", type=int, default=200, help="for coverage")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.FitWarning)
    if options.table == "speed":
        for row in rows():
            print(row, flush=True)
        return
    for name, design in SURVEYS.items():
        if options.table == "error":
            found = error_against_exact(design, options.surveys)
        else:
            found = coverage(design, options.surveys, options.patches)
        print(f"| {name} | {found} |", flush=True)


if __name__ == "__main__":
    main()
