"""The distribution of abundance given the counts."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spomlib.common.arguments import tails
from spomlib.common.limits import MAX_VALUES, refuse_over
from spomlib.common.pmf import Pmf
from spomlib.common.types import Array, Integers

#: An array of `Pmf` objects.
Marginals = NDArray[np.object_]


class Posterior:
    """The distribution of abundance or occupancy given the data, as `posterior` returns it.

    Its shape is (site, period), or (site, period, stage) for a model with stages.
    """

    def __init__(
        self,
        marginals: Callable[[], Marginals],
        moments: tuple[Array, Array | None] | None = None,
        stages_together: Callable[[], Marginals] | None = None,
    ) -> None:
        # Whole distributions can cost far more than their moments, so they are found on demand.
        self._find_marginals = marginals
        self._moments = moments
        self._stages_together = stages_together

    @cached_property
    def marginals(self) -> Marginals:
        """A `Pmf` for each entry."""
        return self._find_marginals()

    @cached_property
    def mean(self) -> Array:
        """E(N | counts)."""
        if self._moments is not None:
            return self._moments[0]
        return np.vectorize(Pmf.mean, otypes=[float])(self.marginals)

    @cached_property
    def variance(self) -> Array:
        """Var(N | counts)."""
        if self._moments is not None and self._moments[1] is not None:
            return self._moments[1]
        return np.vectorize(Pmf.variance, otypes=[float])(self.marginals)

    @cached_property
    def pmf(self) -> Array:
        """P(N = n | counts), with n = 0, 1, ... along a further, last axis."""
        length = max(marginal.stop for marginal in self.marginals.ravel().tolist())
        advice = ": use mean, variance and interval, or fewer sites at a time"
        refuse_over(MAX_VALUES, length * self.marginals.size, "the numbers in the pmf", advice)
        pmf = np.zeros((*self.marginals.shape, length))
        for index, marginal in np.ndenumerate(self.marginals):
            pmf[index][marginal.support] = marginal.pmf
        return pmf

    def interval(self, level: float = 0.95) -> tuple[Integers, Integers]:
        """The ends of the equal-tailed credible interval with probability at least `level`."""
        (lower, upper), quantile = tails(level), np.vectorize(Pmf.quantile, otypes=[np.int64])
        return quantile(self.marginals, lower), quantile(self.marginals, upper)

    def sum_stages(self) -> "Posterior":
        """The distribution of all stages together, with shape (site, period)."""
        return self if self._stages_together is None else Posterior(self._stages_together)

    def sum_sites(self) -> "Posterior":
        """The distribution of all sites together. The site axis stays, with length 1."""

        def add_up(find_marginals: Callable[[], Marginals]) -> Callable[[], Marginals]:
            return lambda: _in_pairs(find_marginals())

        moments = self.mean.sum(axis=0, keepdims=True), self.variance.sum(axis=0, keepdims=True)
        together = self._stages_together and add_up(self._stages_together)
        return Posterior(add_up(lambda: self.marginals), moments, together)

    def __getstate__(self) -> dict[str, Any]:
        # What finds the distributions cannot be pickled, so the distributions go in its place.
        found = partial(np.asarray, self.marginals)
        together = self._stages_together and partial(np.asarray, self._stages_together())
        return vars(self) | {"_find_marginals": found, "_stages_together": together}

    def __repr__(self) -> str:
        return f"<Posterior of the latent state, shape {self.mean.shape}>"


def _in_pairs(marginals: Marginals) -> Marginals:
    """Add up along the first axis. A running total would make every sum as long as the last."""
    plus = np.frompyfunc(partial(Pmf.plus, floor=1e-22), 2, 1)
    while half := len(marginals) // 2:
        marginals = np.concatenate(
            [plus(marginals[:half], marginals[half : 2 * half]), marginals[2 * half :]]
        )
    return marginals


def last_periods(posteriors: Sequence[Posterior]) -> Posterior:
    """The last period of each of several posteriors, side by side."""

    def last(read: Callable[[Posterior], NDArray[Any]]) -> NDArray[Any]:
        return np.stack([read(posterior)[:, -1] for posterior in posteriors], axis=1)

    def together() -> Marginals:
        return last(lambda posterior: posterior.sum_stages().marginals)

    return Posterior(
        lambda: last(attrgetter("marginals")),
        (last(attrgetter("mean")), last(attrgetter("variance"))),
        together if posteriors[0]._stages_together else None,
    )


def mixture(copied: Posterior, weights: Array) -> Posterior:
    """Average the copies of each site, with `weights` (copy, site). Copies follow in blocks."""

    def by_copy(x: NDArray[Any]) -> NDArray[Any]:
        return x.reshape(*weights.shape, *x.shape[1:])

    def mixed(find_marginals: Callable[[], Marginals]) -> Marginals:
        copies = by_copy(find_marginals())
        marginals = np.empty(copies.shape[1:], dtype=object)
        for index in np.ndindex(marginals.shape):
            marginals[index] = Pmf.mixture(copies[(slice(None), *index)], weights[:, index[0]])
        return marginals

    average = partial(np.einsum, "ks,ks...->s...", weights)
    mean = average(by_copy(copied.mean))
    variance = average(by_copy(copied.variance) + (by_copy(copied.mean) - mean) ** 2)
    together = copied._stages_together and partial(mixed, copied._stages_together)
    return Posterior(partial(mixed, lambda: copied.marginals), (mean, variance), together)
