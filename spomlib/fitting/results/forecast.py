"""The years after a survey, by simulation."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.arguments import whole
from spomlib.common.limits import MAX_REPEATS, MAX_STEPS, MAX_VALUES, refuse_over
from spomlib.common.progress import progress
from spomlib.common.types import Array, Integers

from ..design.predictor import variables_of
from ..diagnostics.identifiability import FitWarning
from ..parameters import over_interval
from ..random_effects.marginal import MarginalLikelihood
from ..solution import Solution
from ..uncertainty.draws import plausible_draws, vague_sds
from .abundance import in_total, table
from .interpretation import far_values
from .prediction import normal_quantile

#: With the estimates taken as known, the sites' effects are drawn in up to this many batches.
_BATCHES = 100
AS_COVARIATES = "its future as covariates={{{name!r}: ...}}"


class Forecast:
    """Simulated trajectories, as `Fit.forecast` returns them, from the survey's last year.

    Attributes
    ----------
    paths : numpy.ndarray
        Abundance or occupancy by (path, site, year), or (path, site, year, stage).
    """

    def __init__(
        self, _solution: Solution, _paths: Integers, _sites: tuple[str, ...] | None = None
    ) -> None:
        self.paths, self._solution = _paths, _solution
        self._sites, self._stages = (
            _sites or _solution.counts.sites,
            _solution.likelihood.model.stages,
        )
        last = _solution.counts.periods[-1]
        self._years = range(last, last + _paths.shape[2])

    def __repr__(self) -> str:
        return f"<Forecast to {self._years[-1]}: {len(self.paths):,} paths>"

    def abundance(self, *, total: bool = False, level: float = 0.95) -> pd.DataFrame:
        """The mean, median and prediction interval, by site or in `total`, year and any stage."""
        normal_quantile(level)
        paths, sites = self._of(total)
        ends = [0.5, (1 - level) / 2, (1 + level) / 2]
        median, lower, upper = np.quantile(paths, ends, axis=0, method="inverted_cdf")
        axes = {"site": sites, "year": self._years, "stage": self._stages}
        return table(axes, mean=paths.mean(axis=0), median=median, lower=lower, upper=upper)

    def extinction(self, *, total: bool = False) -> pd.DataFrame:
        """The probability that a site, or with `total` all at once, has been empty by each year.

        This is the extinction risk of a population viability analysis. Where animals arrive from
        outside, an empty site may fill again.
        """
        paths, sites = self._of(total)
        empty = (paths.sum(axis=-1) if self._stages else paths) == 0
        chance = np.logical_or.accumulate(empty, axis=-1).mean(axis=0)
        return table({"site": sites, "year": self._years}, probability=chance)

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the total over sites through the survey, and on into the forecast."""
        from spomlib.plots import trajectory

        past = in_total(self._solution, level)
        patches = self._solution.likelihood.model.ceiling < np.inf
        return trajectory(past, ax, self.abundance(total=True, level=level), patches=patches)

    def _of(self, total: bool) -> tuple[Integers, tuple[str, ...] | None]:
        if not total:
            return self.paths, self._sites
        if self.paths.max() > 2**62 / self.paths.shape[1]:
            raise OverflowError("the total over sites would overflow a 64-bit integer")
        return self.paths.sum(axis=1), None


def simulate(
    solution: Solution,
    years: int,
    covariates: Mapping[str, Any],
    draws: int,
    paths: int,
    rng: np.random.Generator,
) -> Forecast:
    years = whole("years", years, least=1, limit=MAX_STEPS)
    draws = whole("draws", draws, limit=MAX_REPEATS)
    likelihood, paths = solution.likelihood, whole("paths", paths, least=1)
    model, counts, sites = likelihood.model, solution.counts, len(solution.counts.sites)
    size = max(draws, 1) * paths * sites * (years + 1) * len(model.stages or "1")
    refuse_over(MAX_VALUES, size, "the number of simulated values", "; take fewer paths")
    solution.repeat_grave_warnings()
    known = {name: x[:, :, 0] for name, x in variables_of(counts).items() if x.shape[1] == 1}
    known["year"] = counts.periods[-1] + np.arange(years)[None]
    lack = "{rate} depends on {name}, which varies over the years: give " + AS_COVARIATES
    future = future_designs(solution, known, covariates, (sites, years), lack)
    points: Iterable[Array] = plausible_draws(solution, draws, rng)
    sizes, by_site = (
        [paths] * max(draws, 1),
        isinstance(likelihood, MarginalLikelihood) and likelihood.by_sites,
    )
    if by_site and not draws:
        sizes = [len(part) for part in np.array_split(range(paths), min(paths, _BATCHES))]
        points = [solution.estimate] * len(sizes)

    batches = []
    with progress("forecast", len(sizes), "draw", items=zip(points, sizes, strict=True)) as bar:
        for point, size in bar:
            standard = _site_effects(solution, point, rng)
            path = [model.draw_last(likelihood.survey, solution.rates(point, standard), size, rng)]
            rates = future_rates(solution, point, future, (size, years), rng, standard)
            for interval in range(years):
                path.append(
                    model.step(path[-1], over_interval(interval, model.parameters, rates), rng)
                )
            batches.append(np.stack(path, axis=2))
    return Forecast(solution, np.concatenate(batches))


def future_rates(
    solution: Solution,
    point: Array,
    designs: Mapping[str, tuple[Array, Array]],
    shape: tuple[int, int],
    rng: np.random.Generator,
    site_effects: Array | None = None,
) -> dict[str, Array]:
    """The rates after the survey, for `shape` (path, year), from each one's `Predictor.at`.

    A rate with effects of years gains a first axis, since each path draws its own.
    """
    likelihood, linked = solution.likelihood, solution.likelihood.linked(point)
    for name, (columns, offset) in designs.items():
        linked[name] = np.atleast_2d(columns @ point[solution.predictor(name)[1]] + offset)
    if isinstance(likelihood, MarginalLikelihood):
        if site_effects is not None:
            likelihood.add_sites(linked, site_effects)
        for group in (g for g, _ in likelihood.by_years() if g.parameter.name in designs):
            group.add(linked, rng.normal(0, np.exp(linked[group.sd]), shape))
    return likelihood.natural(linked)


def _site_effects(solution: Solution, point: Array, rng: np.random.Generator) -> Array | None:
    """One draw of each site's effects given its counts, from among the quadrature's nodes."""
    likelihood, effects = solution.likelihood, solution.mle.effects
    if not isinstance(likelihood, MarginalLikelihood) or effects is None or not likelihood.by_sites:
        return None
    # An sd that is drawn far from its estimate needs the nodes that its vetting has just placed.
    linked, usual = solution.linked(point), solution.linked()
    rise = max((linked[group.sd] - usual[group.sd]).item() for group in likelihood.by_sites)
    far = rise > 1 or (rise != 0 and vague_sds(solution))
    nodes, weights = likelihood.rough().site_posterior(linked, None if far else effects)
    return nodes[rng.multinomial(1, weights.T).argmax(axis=1), np.arange(weights.shape[1])]


def future_designs(
    solution: Solution,
    known: Mapping[str, Any],
    given: Mapping[str, Any],
    full: tuple[int, int],
    lack: str,
) -> dict[str, tuple[Array, Array]]:
    """The columns and offset of each rate of the dynamics, over `full` (site, interval).

    `lack` is the error for a covariate that is neither `given` nor `known`.
    """
    dynamic = [p for p in solution.likelihood.predictors if p.parameter.level == "interval"]
    users = {name: p.parameter.name for p in reversed(dynamic) for name in p.formula.variables}
    values = {**known, **{name: np.atleast_2d(x) for name, x in given.items()}}
    for name, rate in solution.likelihood.fixed.items():
        if rate.ndim == 2 and rate.shape[1] > 1:
            raise ValueError(
                f"{name} was fixed year by year, so its value in other years is unknown"
            )
    for name in [*given, *users]:
        if name not in users:
            raise ValueError(f"the dynamics do not depend on {name}")
        if name not in values:
            raise ValueError(lack.format(rate=users[name], name=name))
        shape = values[name].shape
        if len(shape) > 2 or any(n not in (1, m) for n, m in zip(shape, full, strict=True)):
            raise ValueError(f"{name} has shape {shape}, and (site, interval) is {full}")
    for message in (x for name in given for x in far_values(solution, name, values[name])):
        warnings.warn(message, FitWarning, stacklevel=4)
    return {p.parameter.name: p.at(values) for p in dynamic}
