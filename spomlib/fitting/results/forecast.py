"""The years after a survey, by simulation."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spomlib.common.arguments import tails, whole
from spomlib.common.limits import MAX_REPEATS, MAX_STEPS, MAX_VALUES, refuse_over
from spomlib.common.progress import progress
from spomlib.common.types import Array, Integers, Seed

from ..design.predictor import variables_of
from ..messages import FitWarning
from ..parameters import over_interval
from ..protocol import Simulable
from ..random_effects.intercepts import RandomIntercept
from ..solution import Solution
from ..uncertainty.draws import plausible_draws, site_effects
from .abundance import in_total, table
from .interpretation import far_values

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

    def __init__(self, _solution: Solution, _paths: Integers, _sites: tuple[str, ...]) -> None:
        self.paths, self._solution, self._sites = _paths, _solution, _sites
        self._stages, last = _solution.likelihood.model.stages, _solution.counts.periods[-1]
        self._years = range(last, last + _paths.shape[2])

    def __repr__(self) -> str:
        return f"<Forecast to {self._years[-1]}: {len(self.paths):,} paths>"

    def abundance(self, *, total: bool = False, level: float = 0.95) -> pd.DataFrame:
        """The mean, median and prediction interval, by site or in `total`, year and any stage.

        Parameters
        ----------
        total : bool
            Whether to add up the sites. By default each has its own rows.
        level : float
            The probability of the prediction interval, 0.95 by default.

        Returns
        -------
        pandas.DataFrame
            The columns `site` (unless in total), `year` and any `stage`, and then `mean`,
            `median`, `lower` and `upper`.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.forecast(2, draws=0).abundance(total=True)["year"].tolist()
        [3, 4, 5]
        """
        ends, (paths, sites) = [0.5, *tails(level)], self._of(total)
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
        risk = np.logical_or.accumulate(empty, axis=-1).mean(axis=0)
        return table({"site": sites, "year": self._years}, probability=risk)

    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the total over sites through the survey, and on into the forecast.

        Parameters
        ----------
        level : float
            The probability of the credible and the prediction intervals, 0.95 by default.
        ax : matplotlib.axes.Axes or None
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.forecast(5, draws=0).plot().get_xlabel()
        'year'
        """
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


class Scenario(NamedTuple):
    """The sites whose future is simulated. One that was not surveyed starts empty."""

    model: Simulable
    sites: tuple[str, ...]
    #: The covariates that never change, each with the shape (site, 1).
    steady: Mapping[str, Any]
    #: The error for any other that is not given, with places for {rate} and {name}.
    lack: str
    #: Whether a state is 0 or 1 and kept in a byte, so that more of them may be asked for.
    compact: bool = False


def as_surveyed(solution: Solution) -> Scenario:
    steady = {k: x[:, :, 0] for k, x in variables_of(solution.counts).items() if x.shape[1] == 1}
    lack = "{rate} depends on {name}, which varies over the years: give " + AS_COVARIATES
    return Scenario(solution.likelihood.model, solution.counts.sites, steady, lack)


def simulate(
    solution: Solution,
    scenario: Scenario,
    years: int,
    covariates: Mapping[str, Any] | None,
    draws: int,
    paths: int,
    seed: Seed,
) -> Forecast:
    years = whole("years", years, least=1, limit=MAX_STEPS)
    draws, paths = whole("draws", draws, limit=MAX_REPEATS), whole("paths", paths, least=1)
    likelihood, counts, rng = solution.likelihood, solution.counts, np.random.default_rng(seed)
    model, rows = likelihood.model, pd.Index(counts.sites).get_indexer(pd.Index(scenario.sites))
    most, kind = (4 * MAX_VALUES, np.int8) if scenario.compact else (MAX_VALUES, np.int64)
    size = max(draws, 1) * paths * len(rows) * (years + 1) * len(model.stages or "1")
    refuse_over(most, size, "the number of simulated values", "; take fewer paths")
    solution.repeat_grave_warnings()
    known = {"year": counts.periods[-1] + np.arange(years)[None], **scenario.steady}
    given = {} if covariates is None else dict(covariates)
    future = future_designs(solution, known, given, (len(rows), years), scenario.lack)
    points: Iterable[Array] = plausible_draws(solution, draws, rng)
    sizes, batches = [paths] * max(draws, 1), []
    if likelihood.by_sites and not draws:
        sizes = [len(part) for part in np.array_split(range(paths), min(paths, _BATCHES))]
        points = [solution.estimate] * len(sizes)
    with progress("forecast", len(sizes), "draw", items=zip(points, sizes, strict=True)) as bar:
        for point, size in bar:
            effects = site_effects(solution, point, rng)
            last = model.draw_last(likelihood.survey, solution.rates(point, effects), size, rng)
            rates = _future_rates(solution, point, effects, future, size, rng)
            states: Any = np.zeros((size, len(rows), years + 1, *last.shape[2:]), kind)
            states[:, rows >= 0, 0] = last[:, rows[rows >= 0]]
            for t in range(years):
                now = over_interval(t, model.parameters, rates)
                states[:, :, t + 1] = scenario.model.step(states[:, :, t], now, rng)
            batches.append(states)
    return Forecast(solution, np.concatenate(batches), scenario.sites)


def _future_rates(
    solution: Solution,
    point: Array,
    effects: Array,
    future: "Future",
    paths: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The rates after the survey, with these `effects` of the sites.

    A rate with shared effects gains a first axis, since each path draws those of new levels.
    """
    likelihood, linked = solution.likelihood, future.linked(solution, point)
    likelihood.add_sites(linked, effects)
    for group, values in future.groups.items():
        new, index = group.places(values) < 0, np.full(values.shape, -1)
        index[new], levels = pd.factorize(values[new])
        if len(levels):
            group.add(linked, rng.normal(0, np.exp(linked[group.sd]), (paths, len(levels))), index)
    return likelihood.natural(linked)


class Future(NamedTuple):
    """The formulas of the dynamics at other values of the covariates, over (site, interval)."""

    #: The columns and the offset of each rate.
    designs: dict[str, tuple[Array, Array]]
    #: The levels of each shared random intercept.
    groups: dict[RandomIntercept, Any]

    def linked(self, solution: Solution, point: Array) -> dict[str, Array]:
        """On the link scale, with the effects of the levels that the survey had."""
        linked, shared = solution.likelihood.linked(point), point[len(solution.mle.beta) :]
        for name, (columns, offset) in self.designs.items():
            linked[name] = np.atleast_2d(columns @ point[solution.predictor(name)[1]] + offset)
        for group, values in self.groups.items():
            group.add(linked, shared[solution.likelihood.shared[group]], group.places(values))
        return linked


def future_designs(
    solution: Solution,
    known: Mapping[str, Any],
    given: Mapping[str, Any],
    full: tuple[int, int],
    lack: str,
) -> Future:
    """The dynamics over `full` (site, interval). The years have effects only if they are `known`.

    `lack` is the error for a covariate that is neither `given` nor `known`.
    """
    dynamic = [p for p in solution.likelihood.predictors if p.parameter.level == "interval"]
    users = {name: p.parameter.name for p in reversed(dynamic) for name in p.formula.variables}
    groups = [x for x in solution.likelihood.shared if x.parameter.level == "interval"]
    groups = [x for x in groups if x.by != "year" or "year" in known]
    users |= {x.by: x.parameter.name for x in groups if x.by != "year"}
    values = {**known, **{name: np.atleast_2d(x) for name, x in given.items()}}
    if unused := solution.likelihood.unused:
        raise ValueError(
            "the survey has one period, so it says nothing of later ones. Fit it again with values "
            f"from elsewhere for {', '.join(unused)}"
        )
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
    designs = {p.parameter.name: p.at(values) for p in dynamic}
    return Future(designs, {x: (known if x.by == "year" else values)[x.by] for x in groups})
