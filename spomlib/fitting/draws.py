"""Draws of the coefficients that the likelihood finds plausible."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..common.limits import LimitError
from ..common.types import Array
from .diagnosis import FitWarning
from .mixed import Mixed, groups_of
from .optimiser import across_ridge
from .problem import Problem
from .solution import Solution

#: The most that the logarithm of a rate may rise past a point that is known to be plausible.
_STEP = 1.5

#: Past this standard error of its logarithm, a standard deviation may well be 0. The likelihood is
#: then nearer to normal in the sd itself, and a log-normal tail would be far too long.
_VAGUE = 0.5


def plausible(solution: Solution, draws: int, rng: np.random.Generator) -> Iterator[Array]:
    """Normal draws of the point. Near a boundary those can be absurd, so the likelihood has a veto.

    With no draws, it is the estimate alone.
    """
    axes, problem, result = solution.error_axes, solution.problem.rough(), solution.result
    least = result.log_likelihood - chdtri(max(axes.shape[1], 1), 1e-6) / 2
    size, to_z = len(result.beta), problem.to_z
    information: Any = np.linalg.pinv(to_z.T @ result.covariance @ to_z, 1e-14, hermitian=True)
    vague, unknown = vague_sds(solution), []

    def vetted(shift: Array) -> Array | None:
        # An absurd rate can take minutes to refute, and a milder one on the way there does as well.
        steps = max(math.ceil(_rise(problem, result.beta, shift[:size]) / _STEP), 1)
        for step in range(1, steps + 1):
            point = solution.estimate + shift * (step / steps)
            if isinstance(problem, Mixed) and result.effects is not None:
                problem.start_nodes(result.effects, result.beta, point)
            drawn, slope = point[:size] @ to_z, (result.beta - point[:size]) @ to_z @ information
            z = across_ridge(problem, drawn, information, slope)
            if not problem.evaluate(z, 1e-6)[0] > least:
                return None
        point[:size] += problem.basis @ (z - drawn)
        return point

    if not draws:
        yield solution.estimate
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


def vague_sds(solution: Solution) -> list[int]:
    """The places among the coefficients of the standard deviations that may well be 0."""
    problem = solution.problem
    groups = groups_of(problem, "site") + groups_of(problem, "year")
    sds = [problem.names.index((group.sd, "Intercept")) for group in groups]
    return [i for i in sds if solution.result.covariance[i, i] > _VAGUE**2]


def _rise(problem: Problem, beta: Array, shift: Array) -> float:
    """The most that a shift adds to the logarithm of any rate, or of any overdispersion."""
    before, after, most = problem.linked(beta), problem.linked(beta + shift), 0.0
    for p in (x.parameter for x in problem.predictors if x.parameter.link == "log"):
        change = (after[p.name] - before[p.name]) * (-1 if p.role == "dispersion" else 1)
        most = np.nanmax(change, initial=most)
    return most
