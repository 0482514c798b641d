"""A model's parts at each abundance, since the lattice's compiled routine cannot call them.

They are μ(N), from which the rows of Q are made, and log P(y | N), which adds up to log e_t(N).
"""

import math
from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...limits import MAX_ABUNDANCE
from ..chain import CountChain


def of_sites(array: Array, sites: Integers) -> Array:
    """Some sites' rows, unless all sites share one."""
    return array if len(array) == 1 else array[sites]


def arrivals_table(chain: CountChain, sites: Integers, length: int) -> tuple[Array, Array, bool]:
    """μ and its derivatives as `TabulatedChain` holds them, and whether some μ underflows."""
    own = of_sites(chain.terms, sites)
    terms, underflows = [own[..., j, None] for j in range(2, own.shape[2])], []
    # A few far points show whether anything arrives beyond the table's end.
    n = np.concatenate([np.arange(length), length * 1.5 ** np.arange(1, 9)])
    n = n if chain.patches < 0 else n.clip(max=chain.patches)
    arrivals = np.empty((*own.shape[:2], len(n)))
    gradient = np.empty((*own.shape[:2], len(terms), length))
    with np.errstate(all="ignore"):
        with np.errstate(under="call", call=lambda *_: underflows.append(True)):
            arrivals[:] = chain.dynamics.arrivals(n, *terms)
        for j, derivative in enumerate(chain.dynamics.gradient(n[:length], *terms)):
            gradient[:, :, j] = derivative
    # Arrivals that underflow are not impossible, and the engine must not call them so.
    if underflows:
        arrivals[..., 1:] = arrivals[..., 1:].clip(min=1e-300)
    faint = arrivals[..., length - 1 :].any(axis=-1)
    arrivals[faint, length - 1] = arrivals[faint, length - 1].clip(min=1e-300)
    return np.fmin(arrivals[..., :length], 1e300), gradient, bool(underflows)


class DistinctVisits(NamedTuple):
    """The distinct visits of some sites: those with the same record and rates are one."""

    #: (site, period, visit): which each visit is, or −1 where it was missed.
    which: Integers
    #: Each has the shape (record, 1), and the rates have a further first axis.
    y: Integers
    taken: Integers
    rates: Array

    @classmethod
    def of(cls, chain: CountChain, sites: Integers) -> "DistinctVisits":
        y, taken, own = chain.y[sites], chain.taken[sites], of_sites(chain.visit_rates, sites)
        rates, made = own.reshape(math.prod(own.shape[:3]), own.shape[3]), y >= 0
        cell = np.broadcast_to(np.arange(len(rates)).reshape(own.shape[:3]), y.shape)
        columns = cell[made], y[made], taken[made]
        key = np.ravel_multi_index(columns, [column.max(initial=0) + 1 for column in columns])
        which = np.full(y.shape, -1)
        _, first, which[made] = np.unique(key, return_index=True, return_inverse=True)
        cell, y, taken = (column[first, None] for column in columns)
        return cls(which, y, taken, np.moveaxis(rates[cell], -1, 0))

    @np.errstate(all="ignore")
    def table(self, chain: CountChain, length: int) -> tuple[Array, Array, Array]:
        """`records`, `record_maxima` and `record_gradient` of `TabulatedChain`."""
        n, observation = np.arange(length) - self.taken, chain.observation
        logs = np.where(n >= 0, observation.log_pmf(self.y, n.clip(min=0), *self.rates), -np.inf)
        if not (logs <= 1e-9).all():
            row, at = np.argwhere(~(logs <= 1e-9))[0]
            raise ValueError(
                f"log_pmf of {observation!r} gives {logs[row, at]} for y = {self.y[row, 0]} and "
                f"n = {n[row, at]}, which is not the logarithm of a probability"
            )
        maxima = np.where(logs.argmax(axis=1) < length - 1, logs.max(axis=1), 0.0)
        # A record that calls for more animals than the table holds is not impossible.
        if (unseen := logs[:, -1] == -np.inf).any():
            far = np.geomspace(length, max(length, MAX_ABUNDANCE), 1000).astype(np.int64)
            beyond = observation.log_pmf(self.y[unseen], far, *self.rates[:, unseen])
            later = np.flatnonzero(unseen)[(beyond > -np.inf).any(axis=1)]
            logs[later, -1], maxima[later] = -1e300, 0.0
        gradient = np.empty((len(logs), len(self.rates), length))
        for j, derivative in enumerate(observation.slopes(self.y, n.clip(min=0), *self.rates)):
            gradient[:, j] = np.where(np.isfinite(derivative), derivative, 0.0)
        return logs, maxima, gradient
