"""The N-patch model, fitted to the histories of single patches."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlog1py, xlogy

from spomlib.common.types import Array, Integers
from spomlib.fitting.design.predictor import formula_of, variables_of
from spomlib.fitting.estimation import maximum_likelihood
from spomlib.fitting.parameters import Parameter, Rates, over_interval
from spomlib.fitting.posterior import Posterior
from spomlib.fitting.protocol import MISSED, Score, Survey
from spomlib.fitting.results.fit import Fit
from spomlib.fitting.solution import Solution
from spomlib.patches.chains.n_patch import NPatch
from spomlib.patches.colonization import Saturating
from spomlib.surveys.counts import Counts

from ..base import HiddenMarkovModel
from .patch_occupancy import PatchOccupancy, never_surveyed


@dataclass
class EqualPatches(HiddenMarkovModel):
    """The likelihood of each pair of censuses running, given the share occupied at the first."""

    #: The share occupied in the first year, from which simulations start.
    occupancy: float
    independent_sites = False
    ceiling = 1
    parameters = (
        Parameter("survival", "logit", "interval", "survival"),
        Parameter("beta", "log", "interval", "gain"),
    )

    def describe(self) -> dict[str, Any]:
        return {"kind": "EqualPatches", "options": {"occupancy": self.occupancy}}

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "EqualPatches":
        return cls(**options)

    def as_fit(self, solution: Solution) -> "PatchFit":
        return PatchFit(solution)

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        return never_surveyed(survey)

    def starts(self, survey: Survey, fixed: Rates) -> list[Mapping[str, float]]:
        return [{"survival": s, "beta": 1.0} for s in (0.5, 0.9)]

    def score(self, survey: Survey, rates: Rates, tolerance: float = 0.0) -> Score:
        y, s, x = survey.y[..., 0], rates["survival"], _shares(survey.counts)[:-1]
        held, c = y[:, :-1] == 1, Saturating.formula(x, rates["beta"])
        on, off = ((y[:, :-1] != MISSED) & (y[:, 1:] == state) for state in (1, 0))
        reached = np.where(held, 1, c)
        p = s * reached
        derivative = on / p.clip(min=1e-300) - off / (1 - p).clip(min=1e-300)
        gradient = {"survival": derivative * reached, "beta": derivative * ~held * s * x * (1 - c)}
        return Score((xlogy(on, p) + xlog1py(off, -p)).sum(axis=1), gradient)

    def smooth(self, survey: Survey, rates: Rates) -> Posterior:
        model, *given = self._apart(survey, rates)
        return model.smooth(*given)

    def tilted(self, survey: Survey, rates: Rates) -> Callable[[Array], Array]:
        model, *given = self._apart(survey, rates)
        return model.tilted(*given)

    def _apart(self, survey: Survey, rates: Rates) -> Any:
        """Given the shares occupied, the patches are independent."""
        c = Saturating.formula(_shares(survey.counts)[:-1], rates["beta"])
        given = dict(occupancy=self.occupancy, survival=rates["survival"], colonization=c)
        return PatchOccupancy().ready(survey.counts, given | {"detection": 1})

    def cumulative(self, survey: Survey, rates: Rates) -> tuple[Array, Array]:
        y, blank = survey.counts.values, np.full(survey.y.shape, np.nan)
        blank[:, 1:, 0] = 1 - _next_probability(y[:, :-1, 0], _shares(survey.counts)[:-1], rates)
        return y * blank, y + (1 - y) * blank

    def expected(self, survey: Survey, rates: Rates) -> Array:
        """By the deterministic limit."""
        x = [np.full(len(survey.y), self.occupancy)]
        for t in range(survey.y.shape[1] - 1):
            x.append(_next_probability(x[-1], x[-1], over_interval(t, self.parameters, rates)))
        return np.transpose(x)[..., None]

    def first(self, rates: Rates, sites: int, rng: np.random.Generator) -> Integers:
        return rng.binomial(1, self.occupancy, sites)

    def step(self, n: Integers, rates: Rates, rng: np.random.Generator) -> Integers:
        return rng.binomial(1, _next_probability(n, n.mean(axis=-1, keepdims=True), rates))

    def observe(self, hidden: Integers, rates: Rates, visits: int, rng: np.random.Generator) -> Any:
        return hidden[..., None]


def _next_probability(z: Any, x: Any, rates: Rates) -> Array:
    return rates["survival"] * (z + (1 - z) * Saturating.formula(x, rates["beta"]))


def _shares(counts: Counts) -> Array:
    """The share occupied among the patches surveyed, interpolated over years with no survey."""
    y, years = counts.values[..., 0], np.array(counts.periods)
    surveyed = ~np.isnan(y).all(axis=0)
    return np.interp(years, years[surveyed], np.nanmean(y[:, surveyed], axis=0))


class PatchFit(Fit):
    """The result of `fit_patch_histories`. Its abundance is 1 for an occupied patch, or else 0."""

    first_year_given = True

    def title(self) -> list[str]:
        sites, years = self.counts.sites, self.counts.periods
        return [f"N-patch model: {len(sites):,} patches, {years[0]} to {years[-1]}"]

    def chain(self, year: int | None = None) -> NPatch:
        """The fitted chain. Where the rates vary, name the year in which an interval begins."""
        rates, years = self.solution.rates(), self.counts.periods[:-1]
        if year not in years and (year is not None or any(x.size > 1 for x in rates.values())):
            raise ValueError(f"give a year from {years[0]} to {years[-1]}, not {year}")
        at = 0 if year is None else years.index(year)
        s, beta = (rates[p.name][0, min(at, rates[p.name].size - 1)] for p in self.model.parameters)
        return NPatch(len(self.counts.sites), s, Saturating(beta))


def fit_patch_histories(
    histories: Any,
    *,
    survival: Any = "~ 1",
    beta: Any = "~ 1",
    covariates: Mapping[str, Any] | None = None,
    priors: Any = None,
    start: Any = None,
) -> PatchFit:
    """Fit the N-patch model, with c(x) = 1 − exp(−β x), to a table of patches by year.

    The census follows the extinction phase, so an occupied patch stays so with probability s, and
    an empty one becomes so with probability s c(x). With missing entries, x is the share occupied
    among the patches surveyed that year, and a patch informs the intervals of which it was
    surveyed at both ends. That presumes that being missed has nothing to do with being occupied.

    Parameters
    ----------
    histories : Counts or pandas.DataFrame or numpy.typing.ArrayLike
        A row a patch and a column a year, holding 0, 1 and NaN. A DataFrame's columns are its
        years, and one that is absent is a gap. An array's are numbered from 1. `Counts` with one
        visit a year will do too.
    survival, beta : str or numpy.typing.ArrayLike
        Formulas or fixed values. ``"~ 0 + C(year)"`` gives each interval its own rate.
    covariates : dict[str, numpy.typing.ArrayLike] or None
        By name, a value for each year from the first to the last. An interval uses its first.
    priors : dict or str or None
        As in `OpenPopulation.fit`.
    start : Fit or pandas.Series or None
        As in `OpenPopulation.fit`.

    Returns
    -------
    PatchFit
        A `Fit` whose likelihood takes the first year as given.

    Examples
    --------
    >>> import spomlib as sp
    >>> fit = sp.fit_patch_histories([[1, 1, 0, 0], [0, 1, 1, 1], [1, 0, None, 1], [0, 0, 0, 1],
    ...                               [1, 1, 1, 0], [0, 0, 1, 1]])
    >>> chain = fit.chain()
    >>> chain.N, round(chain.s, 2), round(chain.c.beta, 1)
    (6, 0.67, 1.9)
    """
    counts = histories if isinstance(histories, Counts) else _as_counts(histories)
    by_year = {name: np.asarray(x)[None] for name, x in (covariates or {}).items()}
    counts = replace(counts, covariates=counts.covariates | by_year)
    if counts.shape[2:] != (1,):
        raise ValueError("this model takes one census a year: for more visits use PatchOccupancy")
    y, before = counts.values[..., 0], counts.values[:, :-1, 0]
    if (y > 1).any():
        patch, t = np.argwhere(y > 1)[0]
        raise ValueError(
            f"row {patch + 1}, year {counts.periods[t]}: {y[patch, t]:g} is not 0 or 1"
        )
    if np.isnan(before + y[:, 1:]).all():
        raise ValueError(
            "no patch was surveyed in two years running. PatchOccupancy sums over the years "
            "between surveys. With the histories as Counts, or as an array of shape (patch, year, "
            "1), try PatchOccupancy().fit(histories, detection=1)"
        )
    shares = _shares(counts)
    if (orphans := (shares[:-1] == 0) & ((before == 0) & (y[:, 1:] == 1)).any(axis=0)).any():
        raise ValueError(
            f"a patch was colonized after {counts.periods[orphans.argmax()]}, when none was seen "
            "occupied, which the model does not allow"
        )
    given = {"survival": survival, "beta": beta}
    for parameter, rate in zip(EqualPatches.parameters, given.values(), strict=True):
        if np.shape(rate) not in ((), (1,), before.shape[1:]):
            raise ValueError("a fixed rate must be one number, or one for each interval")
        formula = formula_of(parameter, rate if isinstance(rate, str) else "~ 1", counts)
        for term in formula.variables + formula.groups:
            if len(variables_of(counts)[term]) > 1:
                raise ValueError(
                    f"all patches are alike in this model, so a formula cannot name {term}: use "
                    "PatchOccupancy"
                )
    model, start = EqualPatches(float(shares[0])), getattr(start, "solution", start)
    return PatchFit(maximum_likelihood(model, counts, given, priors, start))


def _as_counts(table: Any) -> Counts:
    sites, years = (), range(0)
    if isinstance(table, pd.DataFrame):
        labels = pd.to_numeric(pd.Series(table.columns), errors="coerce")
        if not ((labels % 1 == 0).all() and labels.is_unique and np.ptp(labels) <= 1e4):
            raise ValueError(f"the columns must be different years, not {list(table.columns)}")
        years = range(int(labels.min()), int(labels.max()) + 1)
        table = table.set_axis(labels.astype(int), axis=1).reindex(columns=years)
        sites = tuple(table.index) if table.index.astype(str).is_unique else ()
    if np.ndim(table) != 2:
        raise ValueError("the histories must be a table, with a row a patch and a column a year")
    return Counts(np.asarray(table)[..., None], sites, tuple(years))
