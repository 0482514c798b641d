"""The maximum of a likelihood, and all that follows from it in terms of arrays."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy.linalg import block_diag

from spomlib.common.types import Array
from spomlib.surveys.counts import Counts

from .design.predictor import Predictor
from .diagnostics import misfit
from .diagnostics.identifiability import BOUNDARY, MLE
from .messages import FitWarning
from .posterior import Posterior
from .random_effects.marginal import Effects, MarginalLikelihood

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Solution:
    """A *point* is the coefficients β, followed by the shared random effects, if there are any."""

    likelihood: MarginalLikelihood
    mle: MLE
    effects: Effects
    #: What the functions that are `remembered` have found.
    memory: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def counts(self) -> Counts:
        return self.likelihood.survey.counts

    @cached_property
    def estimate(self) -> Array:
        """The point that was estimated."""
        return np.concatenate([self.mle.beta, self.effects.shared_mode])

    def restarted(self) -> MarginalLikelihood:
        """The likelihood to evaluate, so that no result depends on the calls that came before."""
        return self.likelihood.restarted(self.mle.beta, self.effects)

    @cached_property
    def error_axes(self) -> Array:
        """Columns whose sum, with independent standard normal weights, is the estimate's error."""
        likelihood, effects, to_z = self.likelihood, self.effects, self.likelihood.to_z
        variances, directions = np.linalg.eigh(to_z.T @ self.mle.covariance @ to_z)
        kept = variances > 1e-13 * variances.max(initial=0)
        directions = directions[:, kept] * np.sign(directions[:, kept].sum(axis=0))
        axes = likelihood.basis @ directions * np.sqrt(variances[kept])
        whole = block_diag(axes, np.linalg.cholesky(effects.shared_covariance))
        whole[len(axes) :, : axes.shape[1]] = effects.shared_response @ axes
        return whole

    @cached_property
    def checks(self) -> list[misfit.Diagnostic]:
        """The test of each source of variation that the model may lack."""
        return misfit.run_diagnostics(self.restarted(), self.linked(), self.rates())

    @cached_property
    def site_error_axes(self) -> Array:
        """How the sites' predicted effects move along `error_axes`: (site, group, axis)."""
        likelihood, step = self.restarted(), 1e-3

        def predicted(point: Array) -> Array:
            nodes, weights = likelihood.site_posterior(linked := self.linked(point))
            sds = np.exp([linked[group.sd].item() for group in likelihood.by_sites])
            return sds * np.einsum("ks,ksi->si", weights, nodes)

        moved = np.stack([predicted(self.estimate + step * x) for x in [0, *self.error_axes.T]], -1)
        return (moved[..., 1:] - moved[..., :1]) / step

    def linked(self, point: Array | None = None) -> dict[str, Array]:
        """The estimated rates on the link scale, with the shared effects and without the sites'."""
        point = self.estimate if point is None else point
        linked = self.likelihood.linked(point)
        self.likelihood.add_shared(linked, point[len(self.mle.beta) :])
        return linked

    def rates(self, point: Array | None = None, sites: Array | None = None) -> dict[str, Array]:
        """Every rate of the model, with the sites' predicted effects unless others are given."""
        linked = self.linked(point)
        self.likelihood.add_sites(linked, self.effects.site_mean if sites is None else sites)
        return self.likelihood.natural(linked)

    def new_rates(self, rng: np.random.Generator) -> dict[str, Array]:
        """The rates of another survey like this one, whose random effects are drawn afresh."""
        likelihood, linked = self.likelihood, self.likelihood.linked(self.mle.beta)
        likelihood.add_sites(linked, rng.normal(size=self.effects.site_mean.shape))
        for group in likelihood.shared:
            group.add(linked, rng.normal(0, np.exp(linked[group.sd]), len(group.levels)))
        return likelihood.natural(linked)

    def fitted(self) -> Array:
        """The mean of each count before any is seen, at the predicted effects."""
        return self.likelihood.model.expected(self.likelihood.survey, self.rates())

    def posterior(self, point: Array | None = None) -> Posterior:
        """The latent state's posterior at one point, with the sites' effects integrated out."""
        return self.restarted().posterior(self.linked(point))

    def predictor(self, name: str) -> tuple[Predictor, slice]:
        """An estimated rate's predictor, and the place of its coefficients."""
        for predictor, at, _ in self.likelihood.blocks():
            if predictor.parameter.name == name:
                return predictor, at
        estimated = ", ".join(p.parameter.name for p in self.likelihood.predictors)
        cause = "was held fixed" if name in self.likelihood.fixed else "is no parameter"
        cause = "has no part in one period" if name in self.likelihood.unused else cause
        raise ValueError(f"{name!r} {cause}; the fit estimated {estimated}")

    def warn(self, stacklevel: int) -> None:
        for message in self.mle.warnings:
            warnings.warn(message, FitWarning, stacklevel=stacklevel + 1)

    def repeat_grave_warnings(self, stacklevel: int = 4) -> None:
        """Confidence intervals that leave out a flat direction are far too narrow."""
        if not self.mle.converged or set(self.mle.notes) - {"", BOUNDARY}:
            self.warn(stacklevel)


def remembered(function: Function) -> Function:
    """A costly function of a solution and of further arguments, worked out once for each."""

    @wraps(function)
    def once(solution: Solution, *arguments: Any) -> Any:
        if (key := (function.__name__, *arguments)) not in solution.memory:
            solution.memory[key] = function(solution, *arguments)
        return solution.memory[key]

    return cast(Function, once)
