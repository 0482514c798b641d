"""A log-likelihood with random intercepts by site and by year, which are integrated out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from spomlib.common.limits import TOLERANCE
from spomlib.common.types import Array

from ..design.formulas import Formula
from ..design.predictor import Predictor
from ..likelihood import Likelihood
from ..parameters import AXES, Parameter, Rates
from ..posterior import Posterior, mixture
from ..protocol import Score, Survey
from .laplace import Laplace
from .quadrature import Quadrature

#: The fewest nodes along an effect that still tell where its posterior lies.
COARSE = 5


class RandomIntercept(NamedTuple):
    """One random intercept."""

    parameter: Parameter
    by: str

    @property
    def sd(self) -> str:
        """The name of its standard deviation among the estimates."""
        return f"sd({self.parameter.name}|{self.by})"

    def add(self, linked: dict[str, Array], effects: Array) -> None:
        """Add effects, by site or by year along their last axis, to the rate on the link scale."""
        shape = [1] * len(AXES[self.parameter.level])
        shape[self.by == "year"] = effects.shape[-1]
        name = self.parameter.name
        linked[name] = linked[name] + effects.reshape(*effects.shape[:-1], *shape)


class Effects(NamedTuple):
    """The random effects given the counts, at the estimates."""

    #: In units of their standard deviations: (site, group), and a root of each site's covariance.
    site_mean: Array
    site_root: Array
    #: On the link scale, one group after another; and how they move with the coefficients β.
    year_mode: Array
    year_covariance: Array
    year_response: Array


def groups_of(likelihood: Likelihood, by: str) -> list[RandomIntercept]:
    return [
        RandomIntercept(p.parameter, by) for p in likelihood.predictors if by in p.formula.groups
    ]


@dataclass(frozen=True)
class MarginalLikelihood(Likelihood):
    """Each standard deviation is estimated like a rate, and comes after the model's own."""

    #: The quadrature's nodes along each effect of a site.
    order: int = field(default=COARSE, kw_only=True)
    step = 1e-3

    @classmethod
    def around(cls, plain: Likelihood) -> "MarginalLikelihood":
        counts, spreads = plain.survey.counts, []
        for group in groups_of(plain, "site") + groups_of(plain, "year"):
            name = group.parameter.name
            lengths = group.parameter.shape(counts.shape)[group.by == "year" :]
            if not lengths or lengths[0] < 2:
                raise ValueError(
                    f"{name} cannot vary by {group.by} here, so it takes no (1|{group.by})"
                )
            if group.by == "site" and not plain.model.independent_sites:
                raise ValueError(
                    f"{name} cannot have (1|site) where the sites depend on each other"
                )
            spread = Parameter(group.sd, "log", "site")
            spreads.append(Predictor.of(spread, Formula("~ 1"), counts))
        order = {1: 9, 2: 7}.get(len(groups_of(plain, "site")), COARSE)
        return cls(
            plain.model, plain.survey, [*plain.predictors, *spreads], plain.fixed, order=order
        )

    @cached_property
    def by_sites(self) -> list[RandomIntercept]:
        return groups_of(self, "site")

    def by_years(self) -> Iterator[tuple[RandomIntercept, slice]]:
        """Each intercept by year, with the place of its effects among all the years' effects."""
        stop = 0
        for group in groups_of(self, "year"):
            start, stop = stop, stop + group.parameter.shape(self.survey.y.shape)[1]
            yield group, slice(start, stop)

    def finer(self) -> "MarginalLikelihood":
        return replace(self, order=self.order + 2 * math.ceil(self.order / 4))

    def evaluate(self, z: Array, tolerance: float) -> tuple[float, Array]:
        if self._laplace is None:
            return super().evaluate(z, tolerance)
        accuracy = 1e-12 if tolerance <= TOLERANCE else self.gain / 200
        return self._laplace.evaluate(partial(self._given_years, tolerance), z, accuracy)

    def settle(self, z: Array) -> bool:
        self._centre_nodes(z)
        if (laplace := self._laplace) is not None:
            # The curvature enters through a logarithm alone, so a coarse quadrature serves for it.
            coarse = replace(self, order=COARSE)
            laplace.settle(partial(coarse._given_years, self.tolerance), z)
        return True

    def score(self, linked: Rates, tolerance: float) -> Score:
        """With the sites' effects integrated out, and any years' effects taken as known."""
        sites = len(self.survey.y)
        by_rate = {group.sd: np.zeros(sites) for group, _ in self.by_years()}
        if not self.by_sites:
            score = super().score(linked, tolerance)
            return Score(score.log_likelihood, score.gradient | by_rate)
        total, weights, gradient = self._integrate(self._quadrature, linked, tolerance)
        by_node = {name: x.reshape(*weights.shape, *x.shape[1:]) for name, x in gradient.items()}
        by_rate |= {name: np.einsum("ks,ks...->s...", weights, x) for name, x in by_node.items()}
        for group, nodes in zip(
            self.by_sites, self._quadrature.nodes.transpose(2, 0, 1), strict=True
        ):
            by_effect = by_node[group.parameter.name].reshape(*weights.shape, -1).sum(axis=2)
            by_rate[group.sd] = (weights * by_effect * nodes).sum(axis=0) * np.exp(linked[group.sd])
        return Score(total, by_rate)

    def add_years(self, linked: dict[str, Array], effects: Array) -> None:
        for group, at in self.by_years():
            group.add(linked, effects[at])

    def add_sites(self, linked: dict[str, Array], standard: Array) -> None:
        """Add effects (..., site, group) that are given in units of their standard deviations."""
        for i, group in enumerate(self.by_sites):
            group.add(linked, np.exp(linked[group.sd]) * standard[..., i])

    def effects(self, z: Array) -> Effects:
        self.evaluate(z, self.tolerance)
        sites, size, laplace = len(self.survey.y), len(self.names), self._laplace
        years = np.zeros(0), np.zeros((0, 0)), np.zeros((0, size))
        if laplace is not None:
            years = laplace.mode, laplace.covariance(z), laplace.response(z) @ self.to_z.T
        if not self.by_sites:
            return Effects(np.zeros((sites, 0)), np.zeros((sites, 0, 0)), *years)
        linked = self.linked(self.basis @ z)
        self.add_years(linked, years[0])
        nodes, weights = self.site_posterior(linked)
        mean = np.einsum("ks,ksi->si", weights, nodes)
        covariance = np.einsum("ks,ksi,ksj->sij", weights, nodes - mean, nodes - mean)
        return Effects(mean, np.linalg.cholesky(covariance), *years)

    def site_posterior(self, linked: Rates, near: Effects | None = None) -> tuple[Array, Array]:
        """The sites' effects given the counts: their nodes, and weights (node, site).

        The nodes start from `near`, or else from where the last evaluation left them.
        """
        start = near[:2] if near else (self._quadrature.mean, self._quadrature.root)
        quadrature = Quadrature(*start, self.order)
        weights = self._integrate(quadrature, linked, self.tolerance)[1]
        return quadrature.nodes, weights

    def start_nodes(self, effects: Effects, beta: Array, other: Array) -> None:
        """Place the nodes for `other` coefficients, from the effects at `beta`.

        Nodes that stretched with a larger standard deviation would ask for vast, costly rates.
        """
        if at := [self.names.index((group.sd, "Intercept")) for group in self.by_sites]:
            scale, nodes = np.exp((beta[at] - other[at]).clip(max=0)), self._quadrature
            nodes.mean, nodes.root = effects.site_mean * scale, effects.site_root * scale[:, None]

    def posterior(self, linked: Rates, effects: Effects) -> Posterior:
        nodes, weights = self.site_posterior(linked, effects)
        return mixture(self.model.smooth(*self._at_nodes(linked, nodes)), weights)

    def _centre_nodes(self, z: Array) -> None:
        if self.by_sites:
            linked = self.linked_within_reach(z)
            self.add_years(linked, np.zeros(0) if self._laplace is None else self._laplace.mode)
            self._integrate(self._quadrature, linked, self.tolerance, slack=0.2)

    def _at_nodes(self, linked: Rates, nodes: Array) -> tuple[Survey, dict[str, Array]]:
        """One copy of the survey for each node, as further sites, with its rates."""
        copies, sites = nodes.shape[:2]
        if (key := ("copies", copies)) not in self.survey.hints:
            rows = np.tile(np.arange(sites), copies)
            self.survey.hints[key] = self.model.prepare(self.survey.counts.select(positions=rows))
        self.add_sites(shifted := dict(linked), nodes)
        rates = self.natural(shifted)
        for p in self.model.parameters:
            rate, axes = rates[p.name], len(AXES[p.level])
            if rate.ndim > axes or rate.shape[:1] > (1,):
                rest = rate.shape[rate.ndim - axes + 1 :]
                rates[p.name] = np.broadcast_to(rate, (copies, sites, *rest)).reshape(-1, *rest)
        return self.survey.hints[key], rates

    def _integrate(
        self, quadrature: Quadrature, linked: Rates, tolerance: float, slack: float = 0.5
    ) -> tuple[Array, Array, dict[str, Array]]:
        def integrand(nodes: Array) -> tuple[Array, dict[str, Array]]:
            values, gradient = self.score_on(*self._at_nodes(linked, nodes), tolerance)
            return values.reshape(nodes.shape[:2]), gradient

        return quadrature.integrate(integrand, slack)

    def _given_years(
        self, tolerance: float, z: Array, effects: Array
    ) -> tuple[float, Array, Array]:
        self.add_years(linked := self.linked_within_reach(z), effects)
        score = self.score(linked, tolerance)
        by_rate = (score.gradient[group.parameter.name] for group, _ in self.by_years())
        by_year = np.concatenate([x.sum(axis=(0, *range(2, x.ndim))) for x in by_rate])
        return math.fsum(score.log_likelihood.tolist()), self.by_coordinate(score), by_year

    @property
    def _quadrature(self) -> Quadrature:
        known: dict[int, Quadrature] = self.survey.hints.setdefault("quadrature", {})
        if self.order not in known:
            mean = np.zeros((len(self.survey.y), len(self.by_sites)))
            starts = [(mean, np.tile(np.eye(mean.shape[1]), (len(mean), 1, 1)))]
            starts += [(other.mean, other.root) for other in known.values()]
            known[self.order] = Quadrature(*starts[-1], self.order)
        return known[self.order]

    @cached_property
    def _laplace(self) -> Laplace | None:
        rows = [
            self.basis[self.names.index((group.sd, "Intercept"))]
            for group, at in self.by_years()
            for _ in range(at.start, at.stop)
        ]
        return self.survey.hints.setdefault("laplace", Laplace(np.array(rows))) if rows else None
