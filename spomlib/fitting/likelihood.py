"""A log-likelihood as a function of one vector of coefficients."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from spomlib.common.limits import LimitError
from spomlib.common.progress import evaluated
from spomlib.common.types import Array

from .design.predictor import LINKS, Predictor
from .parameters import Rates, summed_to
from .priors import Priors
from .protocol import Estimable, Score, Survey


@dataclass(frozen=True)
class Likelihood:
    """The optimiser works in coordinates z, and the user sees coefficients β = basis · z."""

    model: Estimable
    survey: Survey
    predictors: Sequence[Predictor]
    fixed: Rates
    #: The engine's tolerance during a search, and the gain in log L that is too small to pursue.
    tolerance: float = 1e-9
    gain: float = 2e-6
    priors: Priors = field(default_factory=Priors)
    #: The rates in `fixed` that one period has no use for, and that were given no value.
    unused: tuple[str, ...] = ()

    @property
    def held(self) -> dict[str, Array]:
        """The rates that were held fixed."""
        return {name: rate for name, rate in self.fixed.items() if name not in self.unused}

    @property
    def step(self) -> float:
        """The step of the differences that give the curvature at the maximum."""
        return 1e-5

    def rough(self) -> Self:
        """The same, for the many searches whose maxima are needed to three decimals only."""
        return replace(self, tolerance=1e-6, gain=3e-4)

    @cached_property
    def basis(self) -> Array:
        return _block_diagonal([predictor.basis for predictor in self.predictors])

    @cached_property
    def aliased(self) -> Array:
        return _block_diagonal([predictor.aliased for predictor in self.predictors])

    @cached_property
    def names(self) -> list[tuple[str, str]]:
        """The parameter and the term of each coefficient."""
        return [(p.parameter.name, term) for p in self.predictors for term in p.terms]

    def is_aliased(self, index: int) -> bool:
        """Whether other terms repeat that of a coefficient, so that no count determines it."""
        share = np.abs(self.aliased[index]).max(initial=0)
        return bool(share > 1e-7 * np.linalg.norm(self.basis[index]))

    def blocks(self) -> list[tuple[Predictor, slice, slice]]:
        """Each predictor, with its places in β and in z."""
        return self._blocks

    def linked(self, beta: Array) -> dict[str, Array]:
        """The estimated rates on the link scale."""
        return {p.parameter.name: p.linked(beta[at]) for p, at, _ in self.blocks()}

    def natural(self, linked: Rates) -> dict[str, Array]:
        """Every rate of the model, from the estimated ones on the link scale."""
        estimated = (p for p in self.model.parameters if p.name not in self.fixed)
        return {**self.fixed, **{p.name: LINKS[p.link][1](linked[p.name]) for p in estimated}}

    def rates(self, beta: Array) -> dict[str, Array]:
        """Every rate of the model, with any random effects at 0."""
        return self.natural(self.linked(beta))

    def coordinates(self, beta: Array) -> Array:
        """The z that gives the same rates as β."""
        both: Any = np.linalg.solve(np.hstack([self.basis, self.aliased]), beta)
        return both[: self.basis.shape[1]]

    @cached_property
    def to_z(self) -> Array:
        """`coordinates` as a matrix: z = β · to_z."""
        return self.coordinates(np.eye(len(self.basis))).T

    def start(self, rates: Mapping[str, float]) -> Array:
        by_rate = (p.constant(rates[p.parameter.name]) for p in self.predictors)
        return self.allowed(np.concatenate([[], *by_rate]))

    def allowed(self, z: Array) -> Array:
        """A point near z that the priors allow."""
        if not self.priors.own:
            return z
        return self.coordinates(self.priors.allowed(self.basis @ z, self.names))

    def faint_detection(self, rates: Rates, margin: float = 1.0) -> list[str]:
        """The estimated detections that are at the least that the model follows."""
        least = margin * self._least_detection
        return [
            p.parameter.name
            for p in self.predictors
            if p.parameter.role == "detection" and rates[p.parameter.name][p.used].mean() < least
        ]

    def near_faint(self, z: Array) -> list[str]:
        """The same, near enough at z that a search should stop."""
        if not self._least_detection:
            return []
        return self.faint_detection(self.rates(self.basis @ z), margin=1.3)

    def evaluate(self, z: Array, tolerance: float) -> tuple[float, Array]:
        """What a fit maximizes, log L plus any log prior, and its gradient by z.

        It raises `ValueError` where the rates are out of reach.
        """
        prior, by_prior = self.log_prior(z)
        value, gradient = self.without_priors(z, tolerance)
        return value + prior, gradient + by_prior

    def log_prior(self, z: Array) -> tuple[float, Any]:
        if not self.priors:
            return 0.0, 0.0
        return self.priors.log_density(z, self.names, self.basis, self.to_z)

    def without_priors(self, z: Array, tolerance: float) -> tuple[float, Array]:
        score = self.score(self.linked_within_reach(z), tolerance)
        return math.fsum(score.log_likelihood.tolist()), self.by_coordinate(score)

    def refuse_impossible(self, z: Array) -> None:
        rates = self.rates(self.basis @ z)
        log_likelihood = self.model.score(self.survey, rates, self.tolerance).log_likelihood
        consequence = "the model cannot be fitted: check those counts, and any rates held fixed"
        self.model.refuse_impossible(self.survey, rates, log_likelihood, consequence)

    def settle(self, z: Array) -> bool:
        """Centre on z whatever `evaluate` approximates, and say whether there is any such thing."""
        return False

    def linked_within_reach(self, z: Array) -> dict[str, Array]:
        linked = self.linked(self.basis @ z)
        if self._least_detection and (faint := self.faint_detection(self.natural(linked))):
            raise LimitError(f"{faint[0]} is too low for this model to be computed")
        return linked

    def score(self, linked: Rates, tolerance: float) -> Score:
        """The model's score, with its derivatives by the estimated rates on the link scale."""
        return self.score_on(self.survey, self.natural(linked), tolerance)

    def score_on(self, survey: Survey, rates: Rates, tolerance: float) -> Score:
        evaluated()
        log_likelihood, gradient = self.model.score(survey, rates, tolerance)
        estimated = (p for p in self.model.parameters if p.name not in self.fixed)
        by_link = {p.name: gradient[p.name] * LINKS[p.link][2](rates[p.name]) for p in estimated}
        return Score(log_likelihood, by_link)

    def by_coordinate(self, score: Score) -> Array:
        gradient = np.empty(self.basis.shape[1])
        for p, _, at in self.blocks():
            by_rate = summed_to(np.asarray(score.gradient[p.parameter.name]), p.offset.shape)
            gradient[at] = by_rate.ravel().dot(self._whitened[p.parameter.name])
        return gradient

    def by_site(self, score: Score) -> Array:
        """Each independent site's share of the gradient by z: shape (site, coordinate)."""
        sites = len(score.log_likelihood)
        shares = np.zeros((sites, self.basis.shape[1]))
        for p, _, at in self.blocks():
            if p.parameter.level == "survey":  # No site has a share in such a rate.
                continue
            by_rate = summed_to(score.gradient[p.parameter.name], (sites, *p.offset.shape[1:]))
            by_rate, columns = by_rate.reshape(sites, 1, -1), self._whitened[p.parameter.name]
            columns = columns.reshape(len(p.offset), by_rate.shape[2], columns.shape[1])
            shares[:, at] = (by_rate @ columns)[:, 0]
        return shares

    @cached_property
    def _blocks(self) -> list[tuple[Predictor, slice, slice]]:
        places = _places([predictor.basis for predictor in self.predictors])
        return [(p, *at) for p, at in zip(self.predictors, places, strict=True)]

    @cached_property
    def _least_detection(self) -> float:
        return self.model.least_detection(self.survey)

    @cached_property
    def _whitened(self) -> dict[str, Array]:
        """By rate, the columns of z, with a row for each of the rate's values."""
        return {
            p.parameter.name: np.nan_to_num(p.columns.reshape(p.used.size, len(p.basis))) @ p.basis
            for p in self.predictors
        }


def _places(blocks: Sequence[Array]) -> Iterator[tuple[slice, slice]]:
    """The rows and the columns of each block of a block-diagonal matrix."""
    row = column = 0
    for height, width in map(np.shape, blocks):
        yield slice(row, row := row + height), slice(column, column := column + width)


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """SciPy's takes as long as several evaluations of a quick likelihood."""
    whole = np.zeros([sum(block.shape[axis] for block in blocks) for axis in (0, 1)])
    for block, at in zip(blocks, _places(blocks), strict=True):
        whole[at] = block
    return whole
