"""The population index and the trend: contrasts of the logarithms of the yearly totals.

They need the covariance of the totals given the counts. One more visit in year t, with a small
detection ε, that sees nothing would weight each path by (1 − ε)^{N_t}. So it would lower every
posterior mean by ε Cov(N_s, N_t), and one smoothing pass gives a whole column.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.progress import progress
from spomlib.common.types import Array, Mask

from ..messages import FitWarning
from ..solution import Solution, remembered
from ..uncertainty.derived import is_arbitrary, shifts, widened
from .prediction import normal_quantile

#: What stands for a total of 0, so that it has a logarithm.
_NONE = 1e-100

COLUMNS = ["estimate", "lower", "upper"]


def index(solution: Solution, base: Any, level: float) -> pd.DataFrame:
    years = pd.Index(solution.counts.periods, name="year")
    contrasts = np.eye(len(years))
    contrasts[:, _place(solution, "base", base, 0)] -= 1
    return pd.DataFrame(_ratios(solution, contrasts, level), years, COLUMNS)


def trend(solution: Solution, first: Any, last: Any, level: float) -> pd.Series:
    years = np.array(solution.counts.periods, dtype=float)
    ends = _place(solution, "first", first, 0), _place(solution, "last", last, len(years) - 1)
    if ends[0] >= ends[1]:
        raise ValueError(
            f"a trend needs two years or more, and this is from {years[ends[0]]:.0f} to "
            f"{years[ends[1]]:.0f}"
        )
    within = (years >= years[ends[0]]) & (years <= years[ends[1]])
    centred = (years - years[within].mean()) * within
    (found,) = _ratios(solution, centred[None] / (centred @ centred), level)
    return pd.Series(found, COLUMNS, name="trend")


def _place(solution: Solution, argument: str, year: Any, default: int) -> int:
    years = list(solution.counts.periods)
    if year is not None and (np.ndim(year) or isinstance(year, bool) or year not in years):
        raise ValueError(
            f"{argument} must be a year of the survey, from {years[0]} to {years[-1]}, not {year!r}"
        )
    return default if year is None else years.index(year)


def _ratios(solution: Solution, contrasts: Array, level: float) -> Array:
    """For each row c, exp(c · log total) and the ends of its interval."""
    quantile = normal_quantile(level)
    solution.repeat_grave_warnings(stacklevel=5)

    def measure(at: Solution) -> tuple[Array, Array]:
        total, covariance = _totals(at)
        weights = contrasts / total
        variance = np.einsum("it,ts,is->i", weights, covariance, weights)
        return contrasts @ np.log(total), variance.clip(min=0)

    def logarithms(point: Array) -> Array:
        return contrasts @ np.log(_mean_totals(solution, point).clip(min=_NONE))

    open_ended = _open_ends(solution, contrasts, quantile) | is_arbitrary(solution, logarithms)
    middle, variance = measure(solution)
    reach = widened(solution, measure, quantile, quantile * np.sqrt(variance))
    below, above = np.where(open_ended, np.inf, reach)
    with np.errstate(over="ignore"):
        found = np.exp([middle, middle - below, middle + above]).T
    return np.where(found < _NONE**0.5, 0.0, found)


def _open_ends(solution: Solution, contrasts: Array, quantile: float) -> Mask:
    """Below and above. Where none were seen and few are expected, the total may be 0."""
    (total, covariance), years = _totals(solution), np.array(solution.counts.periods)
    seen = np.moveaxis(solution.likelihood.survey.y > 0, 1, 0).reshape(len(years), -1).any(axis=1)
    empty = ~seen & (total**2 < quantile**2 * np.diag(covariance))
    # An index of 0 is an answer, but a base of 0 gives none, and nor does a logarithm in a trend.
    needed = ((contrasts != 0) & (contrasts != 1)).any(axis=0)
    if (gone := needed & (total <= _NONE)).any():
        raise ValueError(
            f"the total is 0 in {years[gone][0]}, so it gives no ratio: use other years"
        )
    if (doubtful := needed & empty).any():
        year = doubtful.argmax()
        message = (
            f"none were seen in {years[year]}, and the total may be 0 then, so the interval is "
            "open. Use other years."
            if solution.likelihood.survey.made[:, year].any()
            else f"{years[year]} was not surveyed, and this model says too little of its total, so "
            "the interval is open. Use other years. Or, if a formula has C(year), put (1|year) in "
            "its place, which ties that year to the others."
        )
        warnings.warn(message, FitWarning, stacklevel=5)
    return np.array([(sign * contrasts[:, empty] > 0).any(axis=1) for sign in (1, -1)])


def _mean_totals(solution: Solution, point: Array) -> Array:
    survey, rates, weights = solution.restarted().copies(solution.linked(point))
    mean = solution.likelihood.model.tilted(survey, rates)(np.zeros(survey.y.shape[1]))
    return weights.ravel() @ mean


@remembered
def _totals(solution: Solution) -> tuple[Array, Array]:
    """The mean and the covariance of the totals given the counts, with the estimates' error."""
    survey, rates, weights = solution.restarted().copies(solution.linked())
    tilted, periods = solution.likelihood.model.tilted(survey, rates), survey.y.shape[1]
    mean, weight = tilted(np.zeros(periods)), weights.ravel()
    step = 0.1 / (100 + mean.max())
    with progress("index", periods, "year", items=np.eye(periods)) as years:
        within = np.array([weight @ (mean - tilted(step * year)) / step for year in years])
    by_copy = mean.reshape(*weights.shape, periods)
    apart = (by_copy - np.einsum("ks,kst->st", weights, by_copy)).reshape(mean.shape)
    moved = shifts(partial(_mean_totals, solution), solution.estimate, solution.error_axes)
    covariance = (within + within.T) / 2 + (apart.T * weight) @ apart + moved.T @ moved
    return (weight @ mean).clip(min=_NONE), covariance
