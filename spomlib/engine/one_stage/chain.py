"""A one-stage model at given rates, as every route takes it, and what every route returns.

N_1 ~ initial,     N_{t+1} = Bin(N_t, ω) + arrivals of mean μ(N_t),     y_tv ~ observation(N_t).
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from spomlib.common.types import Array, Integers


class CountDistribution(Protocol):
    """The distribution of the first abundance, or of the arrivals. Arguments broadcast."""

    #: Its code in `initial`.
    kind: int

    def log_pmf(self, n: Any, mean: Any, shape: Any) -> Any: ...

    def gradient(self, n: Any, mean: Any, shape: Any) -> tuple[Any, Any]: ...


class ArrivalMean(Protocol):
    """μ(N), the mean of the arrivals, and its derivative by each term. Arguments broadcast."""

    #: Whether μ = γ N + ι, with the terms γ and ι.
    linear: bool
    #: Whether μ is known to have no kink or jump in N.
    smooth: bool

    def humped(self, *terms: Any) -> bool: ...

    def arrivals(self, n: Any, *terms: Any) -> Any: ...

    def gradient(self, n: Any, *terms: Any) -> list[Any]: ...


class VisitDistribution(Protocol):
    """log P(a visit records y | n animals), and its derivative by each rate."""

    #: Its code in `visits`.
    kind: int

    def log_pmf(self, y: Any, n: Any, *rates: Any) -> Any: ...

    def slopes(self, y: Any, n: Any, *rates: Any) -> list[Any]: ...

    def below(self, y: Any, n: Any, *rates: Any) -> Any: ...


@dataclass
class WarmStart:
    """What calls on one survey leave for the next. It moves no result beyond the tolerance."""

    #: (site,): the first site that has the same counts.
    twins: Integers | None = None
    #: (site, period): the Taylor orders that sufficed, by tolerance.
    orders: dict[float, Integers] = field(default_factory=dict)
    #: (site, period): the lattice's caps, by tolerance and by the pmfs that were kept.
    caps: dict[tuple[float, int], Integers] = field(default_factory=dict)
    #: (3, site): for the graded states likewise, the cap, the steps of fineness, and the depth.
    grades: dict[tuple[float, int], Array] = field(default_factory=dict)
    #: The length of lattice that sufficed.
    length: int = 0
    #: The same for the survey whose removal passes are pooled.
    pooled: "WarmStart | None" = None


class CountChain(NamedTuple):
    """N′ = Bin(N, ω) + arrivals of mean μ(N), seen through visits."""

    #: (site, period, visit), negative where missed.
    y: Integers
    #: In the same shape, the animals that earlier visits of the period took out of reach.
    taken: Integers
    initial: CountDistribution
    #: (site, 2): the initial distribution's mean and shape.
    first: Array
    dynamics: ArrivalMean
    arrivals: CountDistribution
    #: (site or 1, interval or 1, term): ω, the shape of the arrivals, then the terms of μ.
    terms: Array
    #: Arrivals are binomial on this many patches less N, unless it is negative.
    patches: int
    observation: VisitDistribution
    #: (site or 1, period or 1, visit or 1, rate): the rates of the observation.
    visit_rates: Array
    #: Whether each visit is Bin(N, p). The derivative by p then follows from the mean, and is left
    #: out.
    binomial: bool
    warm: WarmStart
    #: Whether each period's distribution is given the counts so far alone. The backward sweep then
    #: starts afresh at every period, and adds up the posteriors of all the shorter surveys, so the
    #: states that it approves carry each of them. The derivatives have no meaning.
    filtering: bool = False


def periods_counted(y: Integers) -> Integers:
    """For each site, the periods up to its last count: at least one."""
    return ((y >= 0).any(axis=2) * np.arange(1, y.shape[1] + 1)).max(axis=1).clip(min=1)


class Smoothed(NamedTuple):
    """What a method fills in for the sites that it solves."""

    status: Integers
    log_likelihood: Array
    #: (site, period), given all the counts, up to each site's last count at the least.
    mean: Array
    variance: Array
    #: The derivatives by `first`, `terms` and `visit_rates`, with every axis at full length.
    first_gradient: Array
    term_gradient: Array
    visit_gradient: Array

    @classmethod
    def empty(cls, chain: CountChain) -> "Smoothed":
        sites, periods, visits = chain.y.shape
        return cls(
            np.zeros(sites, dtype=np.int64),
            np.zeros(sites),
            np.zeros((sites, periods)),
            np.full((sites, periods), np.nan),
            np.zeros((sites, 2)),
            np.zeros((sites, periods - 1, chain.terms.shape[-1])),
            np.zeros((sites, periods, visits, chain.visit_rates.shape[-1] * (not chain.binomial))),
        )


class Mixture(NamedTuple):
    """A first abundance whose mean takes one of several values."""

    #: (part, site): the means, and their probabilities.
    means: Array
    weights: Array
    #: What a method fills in: each part's likelihood over the mixture's, and with a further axis,
    #: the derivatives of its logarithm by the mean and by the shape.
    ratios: Array
    gradient: Array

    @classmethod
    def of(cls, means: Array, weights: Array) -> "Mixture":
        return cls(means, weights, np.ones(means.shape), np.zeros((*means.shape, 2)))


class PackedPmfs(NamedTuple):
    """A distribution of abundance for each period of one site, end to end."""

    #: (period,): each distribution's least abundance, and its length.
    lowest: Integers
    sizes: Integers
    pmf: Array
