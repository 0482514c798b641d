"""Draws of the coefficients that the likelihood finds plausible."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtri

from spomlib.common.limits import LimitError
from spomlib.common.types import Array

from ..likelihood import Likelihood
from ..messages import FitWarning
from ..optimize.trust_region import across_ridge
from ..solution import Solution

#: The most that the logarithm of a rate may rise past a point that is known to be plausible.
_STEP = 1.5

#: Past this standard error of its logarithm, a standard deviation may well be 0. The likelihood is
#: then nearer to normal in the sd itself, and a log-normal tail would be far too long.
_VAGUE = 0.5


def plausible_draws(solution: Solution, draws: int, rng: np.random.Generator) -> Iterator[Array]:
    """Normal draws of the point. Near a boundary those can be absurd, so the likelihood has a veto.

    With no draws, it is the estimate alone.
    """
    axes, likelihood, mle = solution.error_axes, solution.restarted().rough(), solution.mle
    size, to_z = len(mle.beta), likelihood.to_z
    top = mle.log_likelihood + likelihood.log_prior(mle.beta @ to_z)[0]
    least = top - chdtri(max(axes.shape[1], 1), 1e-6) / 2
    information: Any = np.linalg.pinv(to_z.T @ mle.covariance @ to_z, 1e-14, hermitian=True)
    vague, unknown = _vague_sds(solution), []

    def vetted(shift: Array) -> Array | None:
        # An absurd rate can take minutes to refute, and a milder one on the way there does as well.
        steps = max(math.ceil(_rise(likelihood, mle.beta, shift[:size]) / _STEP), 1)
        for step in range(1, steps + 1):
            point = solution.estimate + shift * (step / steps)
            likelihood.start_nodes(solution.effects, mle.beta, point)
            drawn, gradient = point[:size] @ to_z, (mle.beta - point[:size]) @ to_z @ information
            z = across_ridge(likelihood, drawn, information, gradient)
            if not likelihood.evaluate(z, 1e-6)[0] > least:
                return None
        point[:size] += likelihood.basis @ (z - drawn)
        return point

    if not draws:
        yield solution.estimate
        return
    likelihood.settle(mle.beta @ to_z)
    for _ in range(draws):
        for _ in range(200):
            shift = axes @ rng.standard_normal(axes.shape[1])
            shift[vague] = np.log(np.abs(1 + shift[vague]))
            try:
                if (point := vetted(shift)) is not None:
                    yield point
                    break
            except ValueError as error:
                unknown += [error] * isinstance(error, LimitError)
        else:
            raise ValueError(
                "the estimates' error is too far from normal to draw from: simplify the model, or "
                "take the estimates as known with draws=0"
            )
    if len(unknown) > draws / 100:
        message = (
            f"{len(unknown)} of {len(unknown) + draws} draws of the rates could not be computed "
            f"and were left out, so the forecast's upper limits may be too low: {unknown[0]}"
        )
        warnings.warn(message, FitWarning, stacklevel=2)


def site_effects(solution: Solution, point: Array, rng: np.random.Generator) -> Array:
    """One draw of each site's effects given its counts, from among the quadrature's nodes."""
    if not solution.likelihood.by_sites:
        return solution.effects.site_mean
    likelihood, beta = solution.restarted().rough(), solution.mle.beta
    at = [likelihood.sds[group] for group in likelihood.by_sites]
    if (point[at] - beta[at]).max() > 1 or _vague_sds(solution):
        likelihood.start_nodes(solution.effects, beta, point)
    nodes, weights = likelihood.site_posterior(solution.linked(point))
    return nodes[rng.multinomial(1, weights.T).argmax(axis=1), np.arange(weights.shape[1])]


def _vague_sds(solution: Solution) -> list[int]:
    """The places among the coefficients of the standard deviations that may well be 0."""
    variances = np.diag(solution.mle.covariance)
    return [i for i in solution.likelihood.sds.values() if variances[i] > _VAGUE**2]


def _rise(likelihood: Likelihood, beta: Array, shift: Array) -> float:
    """The most that a shift adds to the logarithm of any rate, or of any overdispersion."""
    before, after, most = likelihood.linked(beta), likelihood.linked(beta + shift), 0.0
    for p in (x.parameter for x in likelihood.predictors if x.parameter.link == "log"):
        change = (after[p.name] - before[p.name]) * (-1 if p.role == "dispersion" else 1)
        most = np.nanmax(change, initial=most)
    return most
