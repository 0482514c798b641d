"""Each site's integral over its standard normal effects, by adaptive Gauss–Hermite quadrature."""

from collections.abc import Callable
from itertools import product
from typing import TypeVar

import numpy as np
from scipy.special import roots_hermitenorm

from spomlib.common.limits import LimitError
from spomlib.common.types import Array, Mask

Extra = TypeVar("Extra")

#: On the link scale, how far above a site's bulk the integrand is first followed. It is followed
#: further if the nodes that are held back there have this much weight.
_REACH, _NEGLIGIBLE = 2.5, 1e-10


class Quadrature:
    """Nodes at mean + root · x for each site. They stay put while they suit the site's posterior,
    so that the integral is a smooth function of the rates."""

    def __init__(self, mean: Array, root: Array, orders: tuple[int, ...]) -> None:
        self.mean, self.root, self.orders = mean, _upper_root(root @ root.mT), orders
        x, w = zip(*map(roots_hermitenorm, orders), strict=True)
        shares = [np.log(weights / weights.sum()) for weights in w]
        log_w = np.sum(list(product(*shares)), axis=1)
        kept = log_w > min(map(min, shares)) - len(orders) - 1  # A grid's corners add nothing.
        self._x, self._log_w = np.array(list(product(*x)))[kept], log_w[kept]
        #: For each node, its line, on which only the first effect varies, and its place on that.
        self.place, others = np.divmod(np.flatnonzero(kept), len(kept) // orders[0])
        self.line = np.unique(others, return_inverse=True)[1]
        #: For each effect whose high values are costly, its standard deviation. Otherwise 0.
        self.costly = np.zeros(mean.shape[1])
        #: By effect, the most at which the integrand can be computed. Beyond, it is taken as level.
        self.ceiling = np.full(mean.shape[1], np.inf)
        #: By site: its reach, and how many times the usual slack it has been granted.
        self.reach, self.leeway = np.full((len(mean), 1), _REACH), np.ones(len(mean))

    def __len__(self) -> int:
        return len(self._x)

    @property
    def nodes(self) -> Array:
        """Shape (node, site, effect). Those far out in a costly tail are held back."""
        return np.minimum(self._places, np.minimum(self._reached, self.ceiling))

    @property
    def _reached(self) -> Array:
        bulk = self.mean + 1.3 * np.linalg.norm(self.root, axis=2)
        return bulk + self.reach / self.costly.clip(min=1e-100)

    @property
    def _places(self) -> Array:
        return self.mean + (self.root @ self._x.T).transpose(2, 0, 1)

    def integrate(
        self, integrand: Callable[[Array, Array], tuple[Array, Extra]], slack: float = 0.5
    ) -> tuple[Array, Array, Extra]:
        """By site log ∫, the nodes' posterior weights, and what else the integrand gave at them.

        The integrand takes the nodes and the logarithms of their weights. The nodes move until each
        posterior's mean is within `slack` standard deviations of theirs.
        """
        swings = np.zeros(len(self.mean))
        for _ in range(40):
            places, nodes = self._places, self.nodes
            prior = ((self._x[:, None] ** 2 - places**2) / 2).sum(axis=2) + self._log_w[:, None]
            prior += np.log(self.root.diagonal(axis1=1, axis2=2)).sum(axis=1)
            try:
                log_likelihood, extra = integrand(nodes, prior)
            except LimitError:
                lower = nodes.max(axis=(0, 1)) - 0.25 / self.costly.clip(min=0.25)
                self.ceiling = np.where(self.costly > 0, lower, np.inf)
                if (
                    not self.costly.any()
                    or (self.mean > self.ceiling).any()
                    or self.ceiling.min() < 2
                ):
                    raise
                continue
            if not np.isfinite(top := (log_likelihood + prior).max(axis=0)).all():
                raise ValueError("the counts of a site are impossible at these rates")
            weights = np.exp(log_likelihood + prior - top)
            total, weights = top + np.log(weights.sum(axis=0)), weights / weights.sum(axis=0)
            held = ((nodes < places) & (nodes < self.ceiling)).any(axis=2)
            cut = (weights * held).sum(axis=0) > _NEGLIGIBLE
            self.reach = self.reach + cut[:, None]
            moved = self.follow(*self.moments(weights), slack)
            if not (moved | cut).any():
                return total, weights, extra
            # Nodes may swing for ever between two modes. A finer rule then shows what that costs.
            swings += (swung := moved & (weights.max(axis=0) < 0.9))
            self.leeway = self.leeway * np.where(swung & (swings > 2), 1.5, 1)
        raise ValueError("the integral over the sites' effects does not settle")

    def past_ceiling(self, weights: Array) -> float:
        """The weight of the nodes that could not be computed, at all sites together."""
        return float(weights[(self._places > self.ceiling).any(axis=2)].sum())

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Each posterior's mean and covariance, as far as the weights of the nodes show them."""
        shift, pairs = weights.T @ self._x, self._x[:, :, None] * self._x[:, None]
        spread = np.tensordot(weights.T, pairs, 1) - shift[:, :, None] * shift[:, None]
        variances, axes = np.linalg.eigh(spread)
        # Weights piled on one node say little of the spread. At the edge, they ask for more.
        edge = np.linalg.norm(shift / self._x.max(axis=0), axis=1, keepdims=True) > 0.9
        root = self.root @ (axes * np.sqrt(variances.clip(np.where(edge, 2.0, 0.1)))[:, None])
        return self.mean + np.einsum("sij,sj->si", self.root, shift), root @ root.mT

    def follow(self, mean: Array, covariance: Array, slack: float) -> Mask:
        """Move the nodes of the sites whose posteriors they do not suit, and say which moved."""
        inverse = np.linalg.inv(self.root)
        shift = np.einsum("sij,sj->si", inverse, mean - self.mean)
        stretch = np.log(np.linalg.eigvalsh(inverse @ covariance @ inverse.mT))
        moved = ~(np.abs([shift, stretch]).max(axis=(0, 2)) < (slack * self.leeway).clip(max=2))
        if moved.any():
            self.mean = np.where(moved[:, None], mean, self.mean)
            self.root = np.where(moved[:, None, None], _upper_root(covariance), self.root)
        return moved


def _upper_root(covariance: Array) -> Array:
    return np.asarray(np.linalg.cholesky(covariance[:, ::-1, ::-1]), float)[:, ::-1, ::-1]
