"""The posterior distribution of the stages: whole from the lattice, or from two moments."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from spomlib.common.arguments import tails
from spomlib.common.limits import MAX_VALUES, refuse_over
from spomlib.common.pmf import Pmf
from spomlib.common.types import Array, Integers
from spomlib.engine.stages.moments import matched
from spomlib.fitting.posterior import Marginals, Posterior

#: What a matched distribution leaves out at each end.
_TAIL = 1e-12


class JointPmfs(NamedTuple):
    #: By site and period, the joint pmf.
    pmfs: list[list[Array]]

    def posterior(self) -> Posterior:
        marginals = np.array([[list(_margins(joint)) for joint in site] for site in self.pmfs])
        return Posterior(lambda: marginals[..., :-1], stages_together=lambda: marginals[..., -1])

    def draw_last(self, size: int, rng: np.random.Generator) -> Integers:
        draws = []
        for *_, joint in self.pmfs:
            cells = rng.choice(joint.size, size, p=joint.ravel() / joint.sum())
            draws.append(np.stack(np.unravel_index(cells, joint.shape), axis=-1))
        return np.stack(draws, axis=1)


def _margins(joint: Array) -> Iterator[Pmf]:
    """The distribution of each stage, and then of their sum."""
    joint = joint / math.fsum(joint.sum(axis=-1).ravel())
    for stage in range(joint.ndim):
        yield Pmf(0, np.moveaxis(joint, stage, 0).reshape(joint.shape[stage], -1).sum(axis=1))
    together = np.broadcast_to(sum(np.indices(joint.shape, sparse=True)), joint.shape)
    yield Pmf(0, np.bincount(together.ravel(), joint.ravel()).astype(float))


class Moments(NamedTuple):
    #: (site, period, stage), and the covariance has a second axis of stages.
    mean: Array
    covariance: Array
    #: The animals that are certain: in each stage, and in all together.
    least: Array
    least_together: Array

    def posterior(self) -> "MomentMatched":
        together = MomentMatched(
            self.mean.sum(-1), self.covariance.sum((-2, -1)), self.least_together
        )
        return MomentMatched(
            self.mean, np.diagonal(self.covariance, 0, -2, -1), self.least, together
        )

    def draw_last(self, size: int, rng: np.random.Generator) -> Integers:
        """Each stage has its matched distribution, and a normal copula ties them together."""
        variances, axes = np.linalg.eigh(self.covariance[:, -1])
        root = axes * np.sqrt(variances.clip(min=0))[:, None]
        normal = np.einsum("sij,nsj->nsi", root, rng.standard_normal((size, *variances.shape)))
        shares = ndtr(normal / np.linalg.norm(root, axis=-1).clip(min=1e-100))
        return self.posterior().quantile(shares.clip(_TAIL, 1 - _TAIL), np.s_[:, -1])


class MomentMatched(Posterior):
    """The animals that are certain, and a distribution matched to the moments of the rest."""

    def __init__(
        self, mean: Array, variance: Array, least: Array, together: "MomentMatched | None" = None
    ) -> None:
        moments = np.maximum(mean, least), variance.clip(min=0)
        super().__init__(
            self._matched_marginals, moments, (lambda: together.marginals) if together else None
        )
        self._least, self._together = least, together

    def quantile(self, share: Any, at: Any = ...) -> Integers:
        rest = matched("ppf", share, (self.mean - self._least)[at], self.variance[at])
        return (self._least[at] + rest).astype(np.int64)

    def _matched_marginals(self) -> Marginals:
        low, high = self.quantile(_TAIL), self.quantile(1 - _TAIL)
        advice = ": use mean, variance and interval"
        refuse_over(MAX_VALUES, (high - low).sum(), "the numbers in these distributions", advice)
        marginals = np.empty(low.shape, dtype=object)
        for at, least in np.ndenumerate(self._least):
            rest = np.arange(int(low[at]), int(high[at]) + 1) - least
            pmf = matched("pmf", rest, self.mean[at] - least, self.variance[at])
            marginals[at] = Pmf(int(low[at]), pmf / pmf.sum())
        return marginals

    def interval(self, level: float = 0.95) -> tuple[Integers, Integers]:
        lower, upper = tails(level)
        return self.quantile(lower), self.quantile(upper)

    def sum_stages(self) -> "MomentMatched":
        return self._together or self

    def sum_sites(self) -> "MomentMatched":
        mean, variance, least = np.sum([self.mean, self.variance, self._least], 1, keepdims=True)
        return MomentMatched(mean, variance, least, self._together and self._together.sum_sites())
