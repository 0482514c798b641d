"""Occupancy and turnover by year, from the rates alone."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from spomlib.common.types import Array
from spomlib.fitting.results.indices import COLUMNS
from spomlib.fitting.results.prediction import normal_quantile
from spomlib.fitting.solution import Solution, remembered
from spomlib.fitting.uncertainty.derived import shifts, widened

#: Near 0 and 1 an interval on the logit scale runs out to the other end. So it reaches no further
#: than this many times as far as one on the scale of probability.
_SKEW = 1.5


def projected(solution: Solution, level: float, *, turnover: bool) -> pd.DataFrame:
    quantile, years = normal_quantile(level), solution.counts.periods[turnover:]
    if not years:
        raise ValueError("turnover needs two years or more, and the survey has one")
    solution.repeat_grave_warnings()

    def measure(at: Solution) -> tuple[Array, Array]:
        return _with_variance(at, turnover)

    share, variance = measure(solution)
    inside, sides, plain = share.clip(1e-12, 1 - 1e-12), [[-1], [1]], quantile * np.sqrt(variance)
    reach = np.abs(expit(logit(inside) + sides * plain / (inside * (1 - inside))) - inside)
    reach = widened(solution, measure, quantile, reach.clip(max=_SKEW * plain))
    ends = (share + sides * reach).clip(0, 1)
    return pd.DataFrame(np.transpose([share, *ends]), pd.Index(years, name="year"), COLUMNS)


@remembered
def _with_variance(solution: Solution, turnover: bool) -> tuple[Array, Array]:
    model: Any = solution.likelihood.model

    def shares(point: Array) -> Array:
        survey, rates, weights = solution.restarted().copies(solution.linked(point))
        occupied, colonized = weights.ravel() @ model.project(survey, rates) / weights.sum()
        return colonized[1:] / occupied[1:].clip(min=1e-300) if turnover else occupied

    # With dispersal the shares are simulated, and so move by small jumps: the steps are long.
    steps = [1e-3] if model.independent_sites else [-0.7, 0.7]
    moved = [shifts(shares, solution.estimate, solution.error_axes, step) for step in steps]
    return shares(solution.estimate), (np.mean(moved, axis=0) ** 2).sum(axis=0)
