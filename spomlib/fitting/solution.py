"""The maximum of a likelihood, and all that follows from it in terms of arrays."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spomlib.common.progress import EVALUATIONS, progress
from spomlib.common.types import Array
from spomlib.surveys.counts import Counts

from .design.formula_warnings import formula_warnings
from .design.predictor import Predictor
from .diagnostics import misfit
from .diagnostics.identifiability import BOUNDARY, MLE, FitWarning, diagnose
from .estimation import build_likelihood, complete_cases
from .likelihood import Likelihood
from .optimize.trust_region import multistart
from .posterior import Posterior
from .protocol import Model
from .random_effects.marginal import MarginalLikelihood
from .random_effects.search import maximize_marginal


@dataclass(frozen=True)
class Solution:
    """A *point* is the coefficients β, followed by the effects of the years, if there are any."""

    likelihood: Likelihood
    mle: MLE

    @property
    def counts(self) -> Counts:
        return self.likelihood.survey.counts

    @cached_property
    def estimate(self) -> Array:
        """The point that was estimated."""
        effects = self.mle.effects
        return np.concatenate([self.mle.beta, () if effects is None else effects.year_mode])

    @cached_property
    def error_axes(self) -> Array:
        """Columns whose sum, with independent standard normal weights, is the estimate's error."""
        likelihood, effects = self.likelihood, self.mle.effects
        to_z = likelihood.to_z
        variances, directions = np.linalg.eigh(to_z.T @ self.mle.covariance @ to_z)
        kept = variances > 1e-13 * variances.max(initial=0)
        directions = directions[:, kept] * np.sign(directions[:, kept].sum(axis=0))
        axes = likelihood.basis @ directions * np.sqrt(variances[kept])
        if effects is None:
            return axes
        whole = block_diag(axes, np.linalg.cholesky(effects.year_covariance))
        whole[len(axes) :, : axes.shape[1]] = effects.year_response @ axes
        return whole

    @cached_property
    def checks(self) -> list[misfit.Diagnostic]:
        """The test of each source of variation that the model may lack."""
        return misfit.run_diagnostics(self.likelihood, self.linked(), self.rates())

    @cached_property
    def site_error_axes(self) -> Array:
        """How the sites' predicted effects move along `error_axes`: (site, group, axis)."""
        likelihood, effects, step = self.likelihood, self.mle.effects, 1e-3
        assert isinstance(likelihood, MarginalLikelihood) and effects is not None

        def predicted(point: Array) -> Array:
            nodes, weights = likelihood.site_posterior(linked := self.linked(point), effects)
            sds = np.exp([linked[group.sd].item() for group in likelihood.by_sites])
            return sds * np.einsum("ks,ksi->si", weights, nodes)

        moved = np.stack([predicted(self.estimate + step * x) for x in [0, *self.error_axes.T]], -1)
        return (moved[..., 1:] - moved[..., :1]) / step

    def linked(self, point: Array | None = None) -> dict[str, Array]:
        """The estimated rates on the link scale, with the years' effects and without the sites'."""
        point = self.estimate if point is None else point
        linked = self.likelihood.linked(point)
        if isinstance(self.likelihood, MarginalLikelihood):
            self.likelihood.add_years(linked, point[len(self.mle.beta) :])
        return linked

    def rates(self, point: Array | None = None, sites: Array | None = None) -> dict[str, Array]:
        """Every rate of the model, with the sites' predicted effects unless others are given."""
        linked = self.linked(point)
        if isinstance(self.likelihood, MarginalLikelihood) and self.mle.effects is not None:
            self.likelihood.add_sites(
                linked, self.mle.effects.site_mean if sites is None else sites
            )
        return self.likelihood.natural(linked)

    def new_rates(self, rng: np.random.Generator) -> dict[str, Array]:
        """The rates of another survey like this one, whose sites and years are drawn afresh."""
        likelihood, linked = self.likelihood, self.likelihood.linked(self.mle.beta)
        if isinstance(likelihood, MarginalLikelihood):
            likelihood.add_sites(
                linked, rng.normal(size=(len(self.counts.sites), len(likelihood.by_sites)))
            )
            for group, at in likelihood.by_years():
                group.add(linked, rng.normal(0, np.exp(linked[group.sd]), at.stop - at.start))
        return likelihood.natural(linked)

    def fitted(self) -> Array:
        """The mean of each count before any is seen, at the predicted effects."""
        model = self.likelihood.model
        return model.expected(
            model.as_made(self.likelihood.survey, self.rates()), self.counts.shape
        )

    def posterior(self, point: Array | None = None) -> Posterior:
        """The latent state's posterior at one point, with the sites' effects integrated out."""
        likelihood, effects = self.likelihood, self.mle.effects
        if (
            isinstance(likelihood, MarginalLikelihood)
            and effects is not None
            and likelihood.by_sites
        ):
            return likelihood.posterior(self.linked(point), effects)
        return likelihood.model.smooth(likelihood.survey, self.rates(point))

    def predictor(self, name: str) -> tuple[Predictor, slice]:
        """An estimated rate's predictor, and the place of its coefficients."""
        for predictor, at, _ in self.likelihood.blocks():
            if predictor.parameter.name == name:
                return predictor, at
        estimated = ", ".join(p.parameter.name for p in self.likelihood.predictors)
        cause = "was held fixed" if name in self.likelihood.fixed else "is no parameter"
        raise ValueError(f"{name!r} {cause}; the fit estimated {estimated}")

    def warn(self, stacklevel: int) -> None:
        for message in self.mle.warnings:
            warnings.warn(message, FitWarning, stacklevel=stacklevel + 1)

    def repeat_grave_warnings(self) -> None:
        """Confidence intervals that leave out a flat direction are far too narrow."""
        if not self.mle.converged or set(self.mle.notes) - {"", BOUNDARY}:
            self.warn(stacklevel=4)


def maximum_likelihood(model: Model, counts: Counts, given: Mapping[str, Any]) -> Solution:
    """Fit, and warn the caller's caller of any reason not to trust the result."""
    counts, left_out = complete_cases(model, counts, given)
    likelihood = build_likelihood(model, counts, given)
    doubts = formula_warnings(likelihood)
    for message in doubts:  # Before the search, which a slip can make long.
        warnings.warn(message, FitWarning, stacklevel=3)
    with progress("fitting", unit=EVALUATIONS):
        try:
            solution = _maximum(likelihood)
        except ValueError as error:
            error.args = (
                " ".join([*doubts, "Then the search failed:"] * bool(doubts) + [str(error)]),
            )
            raise
        likelihood, mle, checks = solution.likelihood, solution.mle, solution.checks
    cautions = model.cautions(likelihood.survey, likelihood.fixed)
    mle.warnings[:] = [*left_out, *cautions, *mle.warnings]
    mle.warnings.extend(misfit.weak_detection(likelihood, mle))
    mle.warnings.extend(misfit.warnings_of(likelihood, checks))
    solution.warn(stacklevel=3)
    mle.warnings[:0] = doubts
    return solution


def _maximum(likelihood: Likelihood) -> Solution:
    starts = likelihood.model.starts(likelihood.survey, likelihood.fixed)
    if not isinstance(likelihood, MarginalLikelihood):
        return Solution(
            likelihood,
            diagnose(likelihood, *multistart(likelihood, list(map(likelihood.start, starts)))),
        )
    likelihood, maximum, doubts = maximize_marginal(likelihood, starts)
    mle = diagnose(likelihood, maximum)
    mle.warnings.extend(doubts)
    return Solution(likelihood, mle._replace(effects=likelihood.effects(maximum.z)))
