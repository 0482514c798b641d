"""The sites' integrals at one set of rates, and where they put each posterior at the next.

A small change δ in the rates moves the posterior mean of an effect u by Cov(u, δ · ∂ log L).
"""

from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ..parameters import Rates
from .quadrature import Quadrature

#: The most that the effects are foretold to spread at once, as a factor.
_SPREAD = 1.5


class Integral(NamedTuple):
    linked: Rates
    sds: Array
    tolerance: float
    quadrature: Quadrature
    log_likelihood: Array
    #: (node, site): the posterior weights.
    weights: Array
    #: (node or line, site, ...): by each rate on the link scale, or its mean along each line.
    gradient: dict[str, Array]

    @property
    def mixed(self) -> bool:
        """Whether the model took each line of nodes as one mixture."""
        return min(map(len, self.gradient.values())) < len(self.weights)

    def rows(self, name: str) -> Integers:
        """Each node's row in the gradient by one rate."""
        by_node = len(self.gradient[name]) == len(self.weights)
        return np.arange(len(self.weights)) if by_node else self.quadrature.line

    def mean(self, name: str, factor: Array | float = 1.0) -> Array:
        """The posterior mean of the gradient by one rate, times a `factor` (node, site)."""
        gradient = self.gradient[name]
        weights = np.eye(len(gradient))[:, self.rows(name)] @ (self.weights * factor)
        return np.einsum("ks,ks...->s...", weights, gradient)

    def foretold(self, linked: Rates, sds: Array) -> tuple[Array, Array]:
        """Each posterior's mean and covariance at other rates, to first order."""
        mean, covariance = self.quadrature.moments(self.weights)
        rise = np.zeros(self.weights.shape)
        for name, by_node in self.gradient.items():
            if (change := np.nan_to_num(linked[name] - self.linked[name]).clip(-2, 2)).any():
                change = np.broadcast_to(change, by_node.shape[1:]).reshape(len(mean), -1)
                by_row = np.einsum("ksi,si->ks", by_node.reshape(-1, *change.shape), change)
                rise += by_row[self.rows(name)]
        shift = np.einsum("ks,ksi->si", self.weights * rise, self.quadrature.nodes - mean)
        most = np.minimum(2 / self.sds, 3)
        return _rescaled(mean + shift.clip(-most, most), covariance, sds / self.sds)


def _rescaled(mean: Array, covariance: Array, ratios: Array) -> tuple[Array, Array]:
    """Normal posteriors of standardised effects, once their standard deviations grow by `ratios`.

    Past a small growth the effects stay as they are, since vast ones would ask for costly rates.
    """
    near, unit = ratios.clip(max=_SPREAD), np.eye(len(ratios))
    precisions, axes = np.linalg.eigh(np.linalg.inv(covariance))
    pull = np.linalg.solve(covariance, mean[..., None]) * near[:, None]
    # What the counts add to the prior's precision scales with the effects. A deficit is left alone.
    added, lacking = (
        (axes * x[:, None]) @ axes.mT for x in (precisions.clip(1) - 1, precisions.clip(max=1) - 1)
    )
    covariance, rest = np.linalg.inv(unit + lacking + near[:, None] * added * near), near / ratios
    return (covariance @ pull)[..., 0] * rest, rest[:, None] * covariance * rest
