"""A log-likelihood with random intercepts, which are integrated out.

An independent site's own effects have an integral of their own. All others are *shared*: those of
years, of groupings such as observers, and of sites that exchange colonists.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from spomlib.common.limits import TOLERANCE, LimitError, refuse_over
from spomlib.common.progress import evaluated
from spomlib.common.types import Array
from spomlib.surveys.counts import Counts

from ..design.formulas import Formula
from ..design.predictor import LINKS, Predictor
from ..likelihood import Likelihood
from ..parameters import AXES, Parameter, Rates
from ..posterior import Posterior, mixture
from ..protocol import Model, Score, Survey
from .integral import Integral
from .intercepts import MAX_SHARED, RandomIntercept, intercepts_of
from .laplace import Laplace
from .quadrature import Quadrature

#: The fewest nodes along an effect that still tell where its posterior lies.
COARSE = 5

#: The nodes that a search takes where they cost no more than one.
_FREE = 15

#: The most nodes along an effect, and in a grid that is finer than the first.
MAX_NODES, MAX_GRID = 50, 400

#: Beside the quadrature's own error, a finer tolerance than this gains nothing.
_FINEST = 1e-9

#: A first abundance of this many times the highest count is too costly to follow node by node.
_WILD = 10_000


class Effects(NamedTuple):
    """The random effects given the counts, at the estimates."""

    #: In units of their standard deviations: (site, group), and a root of each site's covariance.
    site_mean: Array
    site_root: Array
    #: On the link scale, one group after another; and how they move with the coefficients β.
    shared_mode: Array
    shared_covariance: Array
    shared_response: Array


@dataclass
class Integrals:
    """Where the integrals are centred. Each evaluation moves them, and its digits depend on that.

    So only one search may use them. All that follows a fit takes `MarginalLikelihood.restarted`.
    """

    #: By order. The last is where the nodes of a new order begin.
    quadratures: dict[tuple[int, ...], Quadrature] = field(default_factory=dict)
    last: Integral | None = None
    #: The largest standard deviations of the sites' effects so far.
    widest: Array | float = 0.0
    laplace: Laplace | None = None
    #: By the number of nodes, the survey with that many copies of each site.
    copies: dict[int, Survey] = field(default_factory=dict)


@dataclass(frozen=True)
class MarginalLikelihood(Likelihood):
    """The likelihood of every fit. With no random effects, there is nothing to integrate.

    Each standard deviation is estimated like a rate, and comes after the model's own.
    """

    model: Model
    #: The quadrature's nodes along each effect of a site.
    order: int = COARSE
    #: Where a search makes do with other numbers, those along each effect.
    along: tuple[int, ...] = ()
    #: Whether the shared effects' curvature may be the outer product of the sites' scores.
    guessing: bool = False
    integrals: Integrals = field(default_factory=Integrals)

    @classmethod
    def of(cls, model: Model, survey: Survey, own: Sequence[Predictor], fixed: Rates) -> Self:
        """From the predictors of the model's own rates."""
        found = cls(model, survey, own, fixed)
        sds = (Parameter(group.sd, "log", "site") for group in found.intercepts)
        spreads = [Predictor.of(sd, Formula("~ 1"), survey.counts) for sd in sds]
        if any(group.by != "year" for group in found.shared):
            size = sum(len(group.levels) for group in found.shared)
            names = " and ".join(dict.fromkeys(f"(1|{group.by})" for group in found.shared))
            advice = ": use fewer levels, or a covariate that explains their differences"
            refuse_over(MAX_SHARED, size, f"the number of effects in {names}", advice)
        order = {1: 9, 2: 7}.get(len(found.by_sites), COARSE)
        return cls(model, survey, [*own, *spreads], fixed, order=order)

    @cached_property
    def own(self) -> list[Predictor]:
        """The predictors of the model's own rates."""
        return [p for p in self.predictors if p.parameter in self.model.parameters]

    @cached_property
    def intercepts(self) -> list[RandomIntercept]:
        return intercepts_of(self.predictors, self.survey.counts)

    @cached_property
    def by_sites(self) -> list[RandomIntercept]:
        return [x for x in self.intercepts if x.by == "site" and self.model.independent_sites]

    @cached_property
    def shared(self) -> dict[RandomIntercept, slice]:
        """Each other intercept, with the place of its effects among all the shared effects."""
        groups = [x for x in self.intercepts if x not in self.by_sites]
        ends = accumulate((len(x.levels) for x in groups), initial=0)
        return dict(zip(groups, starmap(slice, pairwise(ends)), strict=True))

    @cached_property
    def sds(self) -> dict[RandomIntercept, int]:
        """Each random intercept, with the place of its log standard deviation in β."""
        return {x: self.names.index((x.sd, "Intercept")) for x in self.intercepts}

    @property
    def orders(self) -> tuple[int, ...]:
        return self.along or (self.order,) * len(self.by_sites)

    @property
    def mixing(self) -> bool:
        """Whether the model took the first effect as a mixture, whose nodes cost little."""
        last = self.integrals.last
        return last is not None and last.mixed

    @property
    def step(self) -> float:
        return 1e-3 if self.sds else super().step

    def on(self, counts: Counts) -> Self:
        """The same, for other counts."""
        return replace(self, survey=self.model.prepare(counts), integrals=Integrals())

    def restarted(self, beta: Array, effects: Effects) -> Self:
        """The same, with its integrals centred on these effects, whatever was evaluated before."""
        again = replace(self, integrals=Integrals(copies=self.integrals.copies))
        if self.by_sites:
            again.integrals.quadratures[self.orders] = Quadrature(*effects[:2], self.orders)
        if again._laplace is not None:
            again._laplace.resume(beta @ self.to_z, effects.shared_mode, effects.shared_covariance)
        return again

    def coarse(self) -> Self:
        """The same with few nodes, wherever they have a cost."""
        few = [min(order, COARSE) for order in self.orders]
        return replace(self, along=(*[_FREE] * self.mixing, *few[self.mixing :]))

    def finer(self) -> Self:
        return replace(self, order=self.order + 2 * math.ceil(self.order / 4))

    @property
    def affordable(self) -> bool:
        """Whether a search may go on to this many nodes."""
        return self.order <= MAX_NODES and self.order ** len(self.by_sites) <= MAX_GRID

    def without_priors(self, z: Array, tolerance: float) -> tuple[float, Array]:
        if self._laplace is None:
            return super().without_priors(z, tolerance)
        accuracy = 1e-12 if tolerance <= TOLERANCE else self.gain / 200
        return self._laplace.evaluate(partial(self._given_shared, tolerance), z, accuracy)

    def outer_product(self, z: Array) -> Array | None:
        """A first guess at the curvature by z and by the shared effects, from the sites' scores.

        It costs one evaluation, but needs many more independent sites than it has rows.
        """
        size = len(z) + sum(len(group.levels) for group in self.shared)
        if not self.model.independent_sites or self.survey.sites_counted < 4 * size + 10:
            return None
        score = self.score(self.at_mode(z), self.tolerance)
        by_effect = [group.by_site(score.gradient[group.parameter.name]) for group in self.shared]
        shares = np.hstack([self.by_site(score), *by_effect])
        shares -= shares.mean(axis=0)
        return shares.T @ shares

    def first_information(self, z: Array) -> Array | None:
        """A guess at minus the Hessian, if the sites' scores give one."""
        if (product := self.outer_product(z)) is None or self._laplace is None:
            return product
        self._laplace.guess(z, product)
        return self._laplace.information(z, product)

    def settle(self, z: Array) -> bool:
        if self.by_sites:
            self.centred(self.at_mode(z))
        laplace = self._laplace
        if laplace is not None and self.guessing and (product := self.outer_product(z)) is not None:
            laplace.guess(z, product)
        elif laplace is not None:
            # The curvature enters through a logarithm alone, so a coarse quadrature serves for it.
            coarse = self.coarse()
            laplace.settle(partial(coarse._given_shared, self.tolerance), z)
        return bool(self.sds)

    def score(self, linked: Rates, tolerance: float) -> Score:
        """With the sites' effects integrated out, and any shared effects taken as known."""
        sites = len(self.survey.y)
        by_rate = {group.sd: np.zeros(sites) for group in self.shared}
        if not self.by_sites:
            score = super().score(linked, tolerance)
            return Score(score.log_likelihood, score.gradient | by_rate)
        found = self._integrate(linked, tolerance)
        by_rate |= {name: found.mean(name) for name in found.gradient}
        effects = (found.quadrature.nodes * found.sds).transpose(2, 0, 1)
        for group, effect in zip(self.by_sites, effects, strict=True):
            by_rate[group.sd] = (
                found.mean(group.parameter.name, effect).reshape(sites, -1).sum(axis=1)
            )
        return Score(found.log_likelihood, by_rate)

    def add_shared(self, linked: dict[str, Array], effects: Array) -> None:
        for group, at in self.shared.items():
            group.add(linked, effects[at])

    def add_sites(self, linked: dict[str, Array], standard: Array) -> None:
        """Add effects (..., site, group) that are given in units of their standard deviations."""
        for i, group in enumerate(self.by_sites):
            group.add(linked, np.exp(linked[group.sd]) * standard[..., i])

    def effects(self, z: Array) -> Effects:
        """The random effects given the counts, at z."""
        if self.sds:
            self.evaluate(z, self.tolerance)
        size, laplace = len(self.names), self._laplace
        shared = np.zeros(0), np.zeros((0, 0)), np.zeros((0, size))
        if laplace is not None:
            shared = laplace.mode, laplace.covariance(z), laplace.response(z) @ self.to_z.T
        linked = self.linked(self.basis @ z)
        self.add_shared(linked, shared[0])
        nodes, weights = self.site_posterior(linked)
        mean = np.einsum("ks,ksi->si", weights, nodes)
        covariance = np.einsum("ks,ksi,ksj->sij", weights, nodes - mean, nodes - mean)
        return Effects(mean, np.linalg.cholesky(covariance), *shared)

    def site_posterior(self, linked: Rates) -> tuple[Array, Array]:
        """The sites' effects given the counts: nodes (node, site, group), weights (node, site)."""
        if not self.by_sites:
            return np.zeros((1, len(self.survey.y), 0)), np.ones((1, len(self.survey.y)))
        found = self._integrate(linked, self.tolerance)
        # A node without weight may lie where the rates are costly, so the mean stands in for it.
        nodes = np.where(
            found.weights[..., None] > 1e-12, found.quadrature.nodes, found.quadrature.mean
        )
        return nodes, found.weights

    def posterior(self, linked: Rates) -> Posterior:
        """The latent state given the counts, with the sites' effects integrated out."""
        survey, rates, weights = self.copies(linked)
        posterior = self.model.smooth(survey, rates)
        return mixture(posterior, weights) if self.by_sites else posterior

    def copies(self, linked: Rates) -> tuple[Survey, dict[str, Array], Array]:
        """The sites at each value of their effects, its rates, and weights (copy, site)."""
        nodes, weights = self.site_posterior(linked)
        if not self.by_sites:
            return self.survey, self.natural(linked), weights
        return *self._at_nodes(linked, nodes), weights

    def start_nodes(self, effects: Effects, beta: Array, other: Array) -> None:
        """Place the nodes for `other` coefficients, from the effects at `beta`.

        Nodes that stretched with a larger standard deviation would ask for vast, costly rates.
        """
        if at := [self.sds[group] for group in self.by_sites]:
            scale, nodes = np.exp((beta[at] - other[at]).clip(max=0)), self._quadrature
            nodes.mean, nodes.root = effects.site_mean * scale, effects.site_root * scale[:, None]
            self.integrals.last = None

    def centred(self, linked: Rates) -> float:
        """log L given any shared effects, once the nodes lie close about each site's posterior."""
        return float(self._integrate(linked, self.tolerance, slack=0.2).log_likelihood.sum())

    def at_mode(self, z: Array) -> dict[str, Array]:
        """The rates on the link scale, with the shared effects where they were last found."""
        linked = self.linked_within_reach(z)
        self.add_shared(linked, np.zeros(0) if self._laplace is None else self._laplace.mode)
        return linked

    def _at_nodes(self, linked: Rates, nodes: Array) -> tuple[Survey, dict[str, Array]]:
        """One copy of the survey for each node, as further sites, with its rates."""
        copies, sites = nodes.shape[:2]
        if copies not in (known := self.integrals.copies):
            rows = np.tile(np.arange(sites), copies)
            known[copies] = self.model.prepare(self.survey.counts.select(positions=rows))
        self.add_sites(shifted := dict(linked), nodes)
        rates = self.natural(shifted)
        for p in self.model.parameters:
            rate, axes = rates[p.name], len(AXES[p.level])
            if rate.ndim > axes or rate.shape[:1] > (1,):
                rest = rate.shape[rate.ndim - axes + 1 :]
                rates[p.name] = np.broadcast_to(rate, (copies, sites, *rest)).reshape(-1, *rest)
        return known[copies], rates

    def _integrate(self, linked: Rates, tolerance: float, slack: float = 0.5) -> Integral:
        """The sites' integrals, on nodes that first move to where the last ones foretell."""
        quadrature, last, integrals = copy(self._quadrature), self.integrals.last, self.integrals
        sds = np.exp([linked[group.sd].item() for group in self.by_sites])
        quadrature.costly = sds * [group.parameter.link == "log" for group in self.by_sites]
        quadrature.costly[: self.mixing] = 0
        tolerance = max(tolerance, _FINEST)
        if last is not None:
            if (sds > np.maximum(2.8 * integrals.widest, 1)).any():
                raise ValueError("the sites' effects spread too far at once to be followed")
            quadrature.reach = last.quadrature.reach
            near = np.allclose(sds, last.sds, rtol=0.05)
            quadrature.ceiling = last.quadrature.ceiling + (0 if near else np.inf)
            moved = quadrature.follow(*last.foretold(linked, sds), slack).any()
            alike = last.quadrature.orders == self.orders and last.tolerance == tolerance
            if alike and not moved and all((x == last.linked[k]).all() for k, x in linked.items()):
                return last

        def integrand(nodes: Array, prior: Array) -> Score:
            if found := self._along_lines(quadrature, linked, nodes, prior, tolerance):
                return found
            values, gradient = self.score_on(*self._at_nodes(linked, nodes), tolerance)
            by_node = {k: x.reshape(*prior.shape, *x.shape[1:]) for k, x in gradient.items()}
            return Score(values.reshape(prior.shape), by_node)

        found = quadrature.integrate(integrand, slack)
        integrals.quadratures[self.orders] = quadrature
        integrals.widest = np.fmax(integrals.widest, sds)
        integrals.last = Integral(dict(linked), sds, tolerance, quadrature, *found)
        return integrals.last

    def _along_lines(
        self, quadrature: Quadrature, linked: Rates, nodes: Array, prior: Array, tolerance: float
    ) -> Score | None:
        """The score from one copy of the survey for each line, if the model can mix along it."""
        group, at = self.by_sites[0], (quadrature.place, quadrature.line)
        if group.parameter.role != "size":
            return None
        name, ends = group.parameter.name, np.unique(quadrature.line, return_index=True)[1]
        survey, rates = self._at_nodes(linked, nodes[ends])
        group.add(shifted := dict(linked), np.exp(linked[group.sd]) * nodes[..., 0])
        shape = self.orders[0], len(ends), prior.shape[1]
        values, logs = np.ones(shape), np.full(shape, -np.inf)
        values[at], logs[at] = LINKS[group.parameter.link][1](shifted[name]), prior
        rates[name], weights = (x.reshape(len(x), -1) for x in (values, softmax(logs, axis=0)))
        if not (score := self.model.mixed_score(survey, rates, name, weights, tolerance)):
            # A copy for each node would take minutes over one that is so far out.
            if self.mixing and values.max() > _WILD * (10 + survey.y.max()):
                raise LimitError(
                    f"{name} would reach {values.max():.2g} at a far value of its effect"
                )
            return None
        evaluated()
        gradient = {}
        for p in (x.parameter for x in self.own):
            x = score.gradient[p.name] * LINKS[p.link][2](rates[p.name])
            by_line = (*shape[1:], *x.shape[1:])
            gradient[p.name] = x.reshape(shape)[at] if p.name == name else x.reshape(by_line)
        return Score(score.log_likelihood.reshape(shape)[at], gradient)

    def _given_shared(
        self, tolerance: float, z: Array, effects: Array
    ) -> tuple[float, Array, Array]:
        self.add_shared(linked := self.linked_within_reach(z), effects)
        score = self.score(linked, tolerance)
        by_effect = [group.by_level(score.gradient[group.parameter.name]) for group in self.shared]
        value = math.fsum(score.log_likelihood.tolist())
        return value, self.by_coordinate(score), np.concatenate(by_effect)

    @property
    def _quadrature(self) -> Quadrature:
        if self.orders not in (known := self.integrals.quadratures):
            mean = np.zeros((len(self.survey.y), len(self.by_sites)))
            starts = [(mean, np.tile(np.eye(mean.shape[1]), (len(mean), 1, 1)))]
            starts += [(other.mean, other.root) for other in known.values()]
            known[self.orders] = Quadrature(*starts[-1], self.orders)
        return known[self.orders]

    @property
    def _laplace(self) -> Laplace | None:
        if self.integrals.laplace is None and self.shared:
            sizes = [at.stop - at.start for at in self.shared.values()]
            by_group = self.basis[[self.sds[group] for group in self.shared]]
            self.integrals.laplace = Laplace(np.repeat(by_group, sizes, axis=0))
        return self.integrals.laplace
