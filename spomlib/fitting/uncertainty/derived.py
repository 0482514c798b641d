"""Intervals for what follows from the estimates, such as a total or a trend.

The delta method serves where the likelihood is near normal. Where it is not, the quantity is worked
out again at other plausible coefficients, and its interval grows by what that changes.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache

import numpy as np

from spomlib.common.progress import EVALUATIONS, progress
from spomlib.common.types import Array

from ..diagnostics.identifiability import BOUNDARY
from ..optimize.trust_region import LocalMaximum, with_curvature
from ..solution import Solution, remembered
from .profile import profile_end

#: The share that counts of a variance's rise to the end of an interval: its mean on the way there.
_ON_THE_WAY = 0.5

#: The standard error in z past which the likelihood of an occupancy model's rate is lopsided.
_VAGUE = 0.4

#: A quantity and its variance, at one solution.
Measure = Callable[[Solution], tuple[Array, Array]]


def shifts(value: Callable[[Array], Array], point: Array, axes: Array, step: float = 1e-3) -> Array:
    """How a function of the point moves along each column of `axes`. Those come first."""
    middle = value(point)
    with progress("intervals", axes.shape[1], "step", items=axes.T) as directions:
        moved = [value(point + step * x) for x in directions]
    return (np.reshape(moved, (-1, *middle.shape)) - middle) / step


def off_boundary(solution: Solution, measure: Measure, quantile: float, reach: Array) -> Array:
    """An interval's `reach` below and above, once the rates on a boundary may leave it."""
    at = tuple(i for i, note in enumerate(solution.mle.notes) if note == BOUNDARY)
    inward = (_profile_end(solution, i, np.copysign(quantile, -solution.mle.beta[i])) for i in at)
    squared = reach**2
    for apart, _, more in _changes(solution, measure, inward):
        squared = squared + apart**2 + quantile**2 * _ON_THE_WAY * more
    return np.sqrt(squared)


def widened(solution: Solution, measure: Measure, quantile: float, reach: Array) -> Array:
    """The same, and once vague probabilities and standard deviations have had their say."""
    squared = off_boundary(solution, measure, quantile, reach) ** 2
    likelihood, mle = solution.likelihood, solution.mle
    # Few years or observers tell their standard deviation poorly, as few values do in a t-test.
    sds = (i for x, i in likelihood.sds.items() if x in likelihood.shared and not mle.notes[i])
    for _, _, more in _changes(solution, measure, (_spread(solution, i, quantile) for i in sds)):
        squared = squared + quantile**2 * _ON_THE_WAY * more
    errors = np.sqrt(np.diag(mle.covariance)) / np.linalg.norm(likelihood.basis, axis=1).clip(
        1e-300
    )
    own = np.arange(sum(len(p.terms) for p in likelihood.own) * (likelihood.model.ceiling == 1))
    vague = [int(i) for i in own if errors[i] > _VAGUE and not mle.notes[i]]
    ends = (_profile_end(solution, i, side * quantile) for i in vague for side in (-1, 1))
    for apart, variance, _ in _changes(solution, measure, ends):
        squared = np.maximum(squared, (apart > 0) * (apart**2 + quantile**2 * variance))
    return np.sqrt(squared)


def _changes(
    solution: Solution, measure: Measure, others: Iterable[Solution]
) -> Iterator[tuple[Array, Array, Array]]:
    """At each: how far the quantity is below and above, its variance, and how much that rose."""
    known = cache(lambda: measure(_as_known(solution)))
    for other in others:
        (estimate, before), (value, variance) = known(), measure(other)
        apart = np.array([estimate - value, value - estimate])
        yield apart.clip(min=0), variance, (variance - before).clip(min=0)


@remembered
def _as_known(solution: Solution) -> Solution:
    return solution.known_at(solution.mle.beta @ solution.likelihood.to_z)


@remembered
def _top(solution: Solution) -> LocalMaximum:
    likelihood = solution.restarted()
    return with_curvature(likelihood, solution.mle.beta @ likelihood.to_z, likelihood.tolerance)


@remembered
def _profile_end(solution: Solution, index: int, quantile: float) -> Solution:
    with progress("profiling", unit=EVALUATIONS):
        _, z = profile_end(solution.restarted(), solution.mle, _top(solution), index, quantile)
        return solution.known_at(z)


@remembered
def _spread(solution: Solution, index: int, quantile: float) -> Solution:
    """With one standard deviation at the upper end of a Wald interval on its own scale."""
    beta = solution.mle.beta.copy()
    beta[index] += np.log1p(quantile * np.sqrt(solution.mle.covariance[index, index]))
    return solution.known_at(beta @ solution.likelihood.to_z)
