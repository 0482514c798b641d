"""Each site's integral over its standard normal effects, by adaptive Gauss–Hermite quadrature."""

from collections.abc import Callable
from itertools import product
from typing import TypeVar

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm

from spomlib.common.types import Array

Extra = TypeVar("Extra")


class Quadrature:
    """Nodes at mean + root · x for each site. They stay put while they suit the site's posterior,
    so that the integral is a smooth function of the rates."""

    def __init__(self, mean: Array, root: Array, order: int) -> None:
        self.mean, self.root, self.order = mean, root, order
        x, w = roots_hermitenorm(order)
        grid = np.array(list(product(range(order), repeat=mean.shape[1])))
        log_w = np.log(w / w.sum())[grid].sum(axis=1)
        kept = log_w > np.log(w[0] / w.sum()) - mean.shape[1] - 1  # A grid's corners add nothing.
        self._x, self._log_w = x[grid[kept]], log_w[kept]

    def __len__(self) -> int:
        return len(self._x)

    @property
    def nodes(self) -> Array:
        """Shape (node, site, effect)."""
        return self.mean + np.einsum("sij,kj->ksi", self.root, self._x)

    def integrate(
        self, integrand: Callable[[Array], tuple[Array, Extra]], slack: float = 0.5
    ) -> tuple[Array, Array, Extra]:
        """By site log ∫, the nodes' posterior weights, and what else the integrand gave at them.

        The nodes move until each posterior's mean is within `slack` standard deviations of theirs.
        """
        before = self.mean, self.root
        try:
            for _ in range(40):
                nodes = self.nodes
                log_likelihood, extra = integrand(nodes)
                terms = log_likelihood + ((self._x[:, None] ** 2 - nodes**2) / 2).sum(axis=2)
                terms += self._log_w[:, None] + np.linalg.slogdet(self.root)[1]
                total = logsumexp(terms, axis=0)
                if not np.isfinite(total).all():
                    raise ValueError("the counts of a site are impossible at these rates")
                weights = np.exp(terms - total)
                if not self._moved(weights, slack):
                    return total, weights, extra
            raise ValueError("the integral over the sites' effects does not settle")
        except ValueError:
            self.mean, self.root = before
            raise

    def _moved(self, weights: Array, slack: float) -> bool:
        shift = weights.T @ self._x
        apart = self._x[:, None] - shift
        variances, axes = np.linalg.eigh(np.einsum("ks,ksi,ksj->sij", weights, apart, apart))
        # Weights piled on one node say little of the spread. At the edge, they ask for more.
        reach = np.linalg.norm(shift, axis=1, keepdims=True) / self._x.max()
        scales = np.sqrt(np.maximum(variances, np.where(reach > 0.9, 2.0, 0.1)))
        if np.abs(shift).max() < slack and np.abs(np.log(scales)).max() < slack / 2:
            return False
        self.mean = self.mean + np.einsum("sij,sj->si", self.root, shift)
        root = self.root @ (axes * scales[:, None])
        self.root = np.linalg.cholesky(root @ root.transpose(0, 2, 1))
        return True
