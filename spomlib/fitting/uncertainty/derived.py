"""Intervals for what follows from the estimates, such as a total or a trend.

Inside the rates' ranges the delta method serves. It takes a rate on its boundary as known, so each
such rate is also moved to the end of its profile interval, and what that changes is added.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from spomlib.common.arguments import tails
from spomlib.common.progress import EVALUATIONS, progress
from spomlib.common.types import Array

from ..diagnostics.identifiability import BOUNDARY
from ..optimize.trust_region import with_curvature
from ..solution import Solution, remembered
from .profile import profile_end

#: A quantity and its variance, at one solution.
Measure = Callable[[Solution], tuple[Array, Array]]


def shifts(value: Callable[[Array], Array], point: Array, axes: Array, step: float = 1e-3) -> Array:
    """How a function of the point moves along each column of `axes`. Those come first."""
    middle = value(point)
    with progress("intervals", axes.shape[1], "step", items=axes.T) as directions:
        moved = [value(point + step * x) for x in directions]
    return (np.reshape(moved, (-1, *middle.shape)) - middle) / step


def off_boundary(solution: Solution, measure: Measure, level: float) -> Array:
    """What the rates on a boundary add to an interval's squared reach: below, and above."""
    if BOUNDARY not in solution.mle.notes:
        return np.zeros(2)
    quantile = ndtri(tails(level)[1])
    (estimate, variance), *inside = map(measure, _inward(solution, quantile))
    added = np.zeros((2, *estimate.shape))
    for other, spread in inside:
        with np.errstate(invalid="ignore"):
            apart = np.array([estimate - other, other - estimate])
            added += np.fmax(apart, 0) ** 2 + quantile**2 * np.fmax(spread - variance, 0)
    return added


@remembered
def _inward(solution: Solution, quantile: float) -> list[Solution]:
    """With the coefficients taken as known: at the estimates, and at the end of each profile."""
    likelihood, mle = solution.restarted(), solution.mle
    with progress("profiling", unit=EVALUATIONS):
        top = with_curvature(likelihood, mle.beta @ likelihood.to_z, likelihood.tolerance)
        ends = [
            profile_end(likelihood, mle, top, i, np.copysign(quantile, -mle.beta[i]))[1]
            for i, note in enumerate(mle.notes)
            if note == BOUNDARY
        ]
        return [solution.known_at(z) for z in (top.z, *ends)]
