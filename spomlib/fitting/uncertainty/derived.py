"""Intervals for what follows from the estimates, such as a total or a trend.

The delta method serves where the likelihood is near normal. Where it is not, the quantity is worked
out again at other plausible coefficients, and its interval grows by what that changes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import null_space

from spomlib.common.progress import EVALUATIONS, progress
from spomlib.common.types import Array

from ..diagnostics.identifiability import BOUNDARY, INSEPARABLE
from ..optimize.trust_region import FLAT, LocalMaximum, with_curvature
from ..solution import Solution, remembered
from .profile import profile_end

#: The share that counts of a variance's rise to the end of an interval: its mean on the way there.
_ON_THE_WAY = 0.5

#: The standard error in z past which the likelihood of a probability is lopsided, with occupancy.
_VAGUE = 0.4

#: The levels of a random intercept that tell its standard deviation well enough.
_MANY = 40

#: The change in a logarithm, for a unit step along a flat direction, that leaves it undetermined.
_SHARE = 0.003

#: A quantity and its variance, at one solution.
Measure = Callable[[Solution], tuple[Array, Array]]


def shifts(value: Callable[[Array], Array], point: Array, axes: Array, step: float = 1e-3) -> Array:
    """How a function of the point moves along each column of `axes`. Those come first."""
    middle = value(point)
    with progress("intervals", axes.shape[1], "step", items=axes.T) as directions:
        moved = [value(point + step * x) for x in directions]
    return (np.reshape(moved, (-1, *middle.shape)) - middle) / step


def is_arbitrary(solution: Solution, logarithm: Callable[[Array], Array]) -> Any:
    """Whether a quantity takes other values at other coefficients that fit as well."""
    mle, shared = solution.mle, len(solution.effects.shared_mode)
    if INSEPARABLE not in mle.notes:
        return False
    lengths = np.linalg.norm(solution.likelihood.to_z.T @ mle.flat, axis=0)
    flat = np.pad(mle.flat[:, lengths > 0.5], [(0, shared), (0, 0)])  # The rest move no rate.
    return np.linalg.norm(shifts(logarithm, solution.estimate, flat), axis=0) > _SHARE


def off_boundary(solution: Solution, measure: Measure, quantile: float, reach: Array) -> Array:
    """An interval's `reach` below and above, once the rates on a boundary may leave it."""
    mle, squared = solution.mle, reach**2
    for i in (i for i, note in enumerate(mle.notes) if note == BOUNDARY):
        inward = _profile_end(solution, i, np.copysign(quantile, -mle.beta[i]), False)
        apart, _, more = _change(measure(solution), measure(inward))
        squared = squared + apart**2 + quantile**2 * _ON_THE_WAY * more
    return np.sqrt(squared)


def widened(solution: Solution, measure: Measure, quantile: float, reach: Array) -> Array:
    """The same, and once vague standard deviations and probabilities have had their say."""
    squared = off_boundary(solution, measure, quantile, reach) ** 2
    likelihood, mle, found = solution.likelihood, solution.mle, measure(solution)
    # Few years or observers tell their standard deviation poorly, as few values do in a t-test.
    few = (likelihood.sds[x] for x in likelihood.shared if len(x.levels) < _MANY)
    for i in (i for i in few if not mle.notes[i]):
        _, _, more = _change(found, measure(_spread(solution, i, quantile)))
        squared = squared + quantile**2 * _ON_THE_WAY * more
    lopsided = np.diag(mle.covariance) > _VAGUE**2 * (likelihood.basis**2).sum(axis=1)
    logits = [p.parameter.link == "logit" for p in likelihood.predictors for _ in p.terms]
    for i in np.flatnonzero(
        lopsided & np.array(logits, bool) & (likelihood.model.ceiling == 1)
    ).tolist():
        for end in () if mle.notes[i] else (-quantile, quantile):
            apart, variance, _ = _change(found, measure(_profile_end(solution, i, end, True)))
            squared = np.maximum(squared, (apart > 0) * (apart**2 + quantile**2 * variance))
    return np.sqrt(squared)


def _change(before: tuple[Array, Array], after: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """How far a quantity fell and how far it rose; its new variance; and how far that rose."""
    apart = np.array([before[0] - after[0], after[0] - before[0]])
    return apart.clip(min=0), after[1], (after[1] - before[1]).clip(min=0)


def _held_at(solution: Solution, z: Array, index: int | None) -> Solution:
    """At z, with one coefficient taken as known, or else all. Any that were flat stay so."""
    likelihood, mle = solution.restarted(), solution.mle
    likelihood.settle(z)
    covariance = np.zeros(mle.covariance.shape)
    if index is not None:
        held = [index, *np.flatnonzero(np.array(mle.notes) != "")]
        free = null_space(likelihood.basis[held])
        information = with_curvature(likelihood, z, likelihood.tolerance).information
        curvatures, directions = np.linalg.eigh(free.T @ information @ free)
        axes = (likelihood.basis @ free @ directions)[:, curvatures > FLAT]
        covariance = axes / curvatures[curvatures > FLAT] @ axes.T
    moved = mle._replace(beta=likelihood.basis @ z, covariance=covariance)
    return Solution(solution.likelihood, moved, likelihood.effects(z))


@remembered
def _top(solution: Solution) -> LocalMaximum:
    likelihood = solution.restarted()
    return with_curvature(likelihood, solution.mle.beta @ likelihood.to_z, likelihood.tolerance)


@remembered
def _profile_end(solution: Solution, index: int, quantile: float, all_known: bool) -> Solution:
    with progress("profiling", unit=EVALUATIONS):
        _, z = profile_end(solution.restarted(), solution.mle, _top(solution), index, quantile)
        return _held_at(solution, z, None if all_known else index)


@remembered
def _spread(solution: Solution, index: int, quantile: float) -> Solution:
    """With one standard deviation at the upper end of a Wald interval on its own scale."""
    beta = solution.mle.beta.copy()
    beta[index] += np.log1p(quantile * np.sqrt(solution.mle.covariance[index, index]))
    return _held_at(solution, beta @ solution.likelihood.to_z, index)
