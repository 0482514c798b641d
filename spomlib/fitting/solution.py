"""The maximum of a likelihood, and all that follows from it in terms of arrays."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..common.progress import EVALUATIONS, progress
from ..common.types import Array
from ..surveys.counts import Counts
from . import misfit
from .diagnosis import BOUNDARY, FitWarning, Result, diagnose
from .mixed import Mixed
from .optimiser import search
from .posing import pose, usable
from .posterior import Posterior
from .predictor import Predictor
from .problem import Problem
from .protocol import Model
from .slips import slips
from .staged import search_mixed


@dataclass(frozen=True)
class Solution:
    """A *point* is the coefficients β, followed by the effects of the years, if there are any."""

    problem: Problem
    result: Result

    @property
    def counts(self) -> Counts:
        return self.problem.survey.counts

    @cached_property
    def estimate(self) -> Array:
        """The point that was estimated."""
        effects = self.result.effects
        return np.concatenate([self.result.beta, () if effects is None else effects.year_mode])

    @cached_property
    def error_axes(self) -> Array:
        """Columns whose sum, with independent standard normal weights, is the estimate's error."""
        problem, effects = self.problem, self.result.effects
        to_z = problem.to_z
        variances, directions = np.linalg.eigh(to_z.T @ self.result.covariance @ to_z)
        kept = variances > 1e-13 * variances.max(initial=0)
        directions = directions[:, kept] * np.sign(directions[:, kept].sum(axis=0))
        axes = problem.basis @ directions * np.sqrt(variances[kept])
        if effects is None:
            return axes
        whole = block_diag(axes, np.linalg.cholesky(effects.year_covariance))
        whole[len(axes) :, : axes.shape[1]] = effects.year_response @ axes
        return whole

    @cached_property
    def checks(self) -> list[misfit.Check]:
        """The test of each source of variation that the model may lack."""
        return misfit.examine(self.problem, self.linked(), self.rates())

    @cached_property
    def site_error_axes(self) -> Array:
        """How the sites' predicted effects move along `error_axes`: (site, group, axis)."""
        problem, effects, step = self.problem, self.result.effects, 1e-3
        assert isinstance(problem, Mixed) and effects is not None

        def predicted(point: Array) -> Array:
            nodes, weights = problem.site_law(linked := self.linked(point), effects)
            sds = np.exp([linked[group.sd].item() for group in problem.by_sites])
            return sds * np.einsum("ks,ksi->si", weights, nodes)

        moved = np.stack([predicted(self.estimate + step * x) for x in [0, *self.error_axes.T]], -1)
        return (moved[..., 1:] - moved[..., :1]) / step

    def linked(self, point: Array | None = None) -> dict[str, Array]:
        """The estimated rates on the link scale, with the years' effects and without the sites'."""
        point = self.estimate if point is None else point
        linked = self.problem.linked(point)
        if isinstance(self.problem, Mixed):
            self.problem.add_years(linked, point[len(self.result.beta) :])
        return linked

    def rates(self, point: Array | None = None, sites: Array | None = None) -> dict[str, Array]:
        """Every rate of the model, with the sites' predicted effects unless others are given."""
        linked = self.linked(point)
        if isinstance(self.problem, Mixed) and self.result.effects is not None:
            self.problem.add_sites(
                linked, self.result.effects.site_mean if sites is None else sites
            )
        return self.problem.natural(linked)

    def new_rates(self, rng: np.random.Generator) -> dict[str, Array]:
        """The rates of another survey like this one, whose sites and years are drawn afresh."""
        problem, linked = self.problem, self.problem.linked(self.result.beta)
        if isinstance(problem, Mixed):
            problem.add_sites(
                linked, rng.normal(size=(len(self.counts.sites), len(problem.by_sites)))
            )
            for group, at in problem.by_years():
                group.add(linked, rng.normal(0, np.exp(linked[group.sd]), at.stop - at.start))
        return problem.natural(linked)

    def fitted(self) -> Array:
        """The mean of each count before any is seen, at the predicted effects."""
        model = self.problem.model
        return model.expected(model.as_made(self.problem.survey, self.rates()), self.counts.shape)

    def posterior(self, point: Array | None = None) -> Posterior:
        """The latent state's posterior at one point, with the sites' effects integrated out."""
        problem, effects = self.problem, self.result.effects
        if isinstance(problem, Mixed) and effects is not None and problem.by_sites:
            return problem.posterior(self.linked(point), effects)
        return problem.model.smooth(problem.survey, self.rates(point))

    def predictor(self, name: str) -> tuple[Predictor, slice]:
        """An estimated rate's predictor, and the place of its coefficients."""
        for predictor, at, _ in self.problem.blocks():
            if predictor.parameter.name == name:
                return predictor, at
        estimated = ", ".join(p.parameter.name for p in self.problem.predictors)
        cause = "was held fixed" if name in self.problem.fixed else "is no parameter"
        raise ValueError(f"{name!r} {cause}; the fit estimated {estimated}")

    def warn(self, stacklevel: int) -> None:
        for message in self.result.warnings:
            warnings.warn(message, FitWarning, stacklevel=stacklevel + 1)

    def repeat_grave_warnings(self) -> None:
        """Confidence intervals that leave out a flat direction are far too narrow."""
        if not self.result.converged or set(self.result.notes) - {"", BOUNDARY}:
            self.warn(stacklevel=4)


def solve(model: Model, counts: Counts, given: Mapping[str, Any]) -> Solution:
    """Fit, and warn the caller's caller of any reason not to trust the result."""
    counts, left_out = usable(model, counts, given)
    problem = pose(model, counts, given)
    doubts = slips(problem)
    for message in doubts:  # Before the search, which a slip can make long.
        warnings.warn(message, FitWarning, stacklevel=3)
    with progress("fitting", unit=EVALUATIONS):
        try:
            solution = _maximum(problem)
        except ValueError as error:
            error.args = (
                " ".join([*doubts, "Then the search failed:"] * bool(doubts) + [str(error)]),
            )
            raise
        problem, result, checks = solution.problem, solution.result, solution.checks
    cautions = model.cautions(problem.survey, problem.fixed)
    result.warnings[:] = [*left_out, *cautions, *result.warnings]
    result.warnings.extend(misfit.weak_detection(problem, result))
    result.warnings.extend(misfit.warnings_of(problem, checks))
    solution.warn(stacklevel=3)
    result.warnings[:0] = doubts
    return solution


def _maximum(problem: Problem) -> Solution:
    starts = problem.model.starts(problem.survey, problem.fixed)
    if not isinstance(problem, Mixed):
        return Solution(
            problem, diagnose(problem, *search(problem, list(map(problem.start, starts))))
        )
    problem, peak, doubts = search_mixed(problem, starts)
    result = diagnose(problem, peak)
    result.warnings.extend(doubts)
    return Solution(problem, result._replace(effects=problem.effects(peak.z)))
