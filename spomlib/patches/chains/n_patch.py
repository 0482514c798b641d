"""The N-patch chain: n′ = Bin(n + Bin(N − n, c(n/N)), s).

A patch is occupied at the next census with probability s if it is occupied now, and s c(n/N) if
not, independently of the others. So n′ = Bin(n, s) + Bin(N − n, s c(n/N)), the form used here.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common.arguments import probability, whole
from spomlib.common.limits import MAX_COUNT, MAX_STATE, refuse_over
from spomlib.common.types import Array, Integers, Seed

from ..asymptotics.large_deviations import LargeDeviations
from ..colonization import Colonization, evaluate_probability, require_callable
from . import absorption, distributions
from .paths import simulate_paths


def step(n: Integers, N: int, s: ArrayLike, c: ArrayLike, rng: np.random.Generator) -> Integers:
    """Draw the next census. `s`, and the value `c` of c(n/N), broadcast against `n`."""
    survival = np.asarray(s, dtype=float)
    return rng.binomial(n, survival) + rng.binomial(N - n, survival * np.asarray(c))


@dataclass(frozen=True)
class NPatch:
    """The number of occupied patches among N, counted after each extinction phase.

    Each empty patch is colonized with probability c(n/N), and then each occupied patch survives
    with probability s (Buckley and Pollett, 2010). The exact methods take N up to 6,000, and
    raise `LimitError` beyond.

    Parameters
    ----------
    N : int
        The number of patches, at least 1.
    s : float
        The probability that an occupied patch survives the extinction phase.
    c : collections.abc.Callable
        The probability of colonization, as a function from [0, 1] to [0, 1]: a family such as
        `Saturating`, or any callable. Where c(0) > 0 an empty network can be colonized again, and
        extinction means the first visit to 0.

    Examples
    --------
    Extinction is certain, but the time that it takes grows exponentially with N:

    >>> import spomlib as sp
    >>> for N in (30, 60):
    ...     chain = sp.NPatch(N, s=0.8, c=lambda x: 0.7 * x)
    ...     print(f"{chain.mean_extinction_time(n0=N // 2):.4g}")
    1.671e+06
    1.052e+12
    """

    N: int
    s: float
    c: Colonization

    def __post_init__(self) -> None:
        object.__setattr__(self, "N", whole("N", self.N, least=1, most=MAX_COUNT))
        object.__setattr__(self, "s", probability("s", self.s))
        require_callable("c", self.c)
        some_states = np.linspace(0, self.N, min(self.N, 100) + 1).round()
        evaluate_probability(self.c, some_states / self.N)

    def simulate(
        self, n0: int, steps: int, *, size: int | None = None, rng: Seed = None
    ) -> Integers:
        """Draw paths n_0, …, n_steps, up to 10⁸ values in all.

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start, from 0 to N.
        steps : int
            The number of censuses after the first.
        size : int or None
            The number of independent paths. By default there is one, with no axis of its own.
        rng : int or numpy.random.Generator or None
            A seed or a generator. By default each call draws afresh.

        Returns
        -------
        numpy.ndarray
            Integers of shape (steps + 1,), or (size, steps + 1) where `size` is given.

        Examples
        --------
        >>> import spomlib as sp
        >>> chain = sp.NPatch(N=60, s=0.8, c=sp.Linear(0.7))
        >>> paths = chain.simulate(n0=30, steps=200, size=5, rng=1)
        >>> paths.shape, paths[:, 0]
        ((5, 201), array([30, 30, 30, 30, 30]))
        """
        return simulate_paths(self._step, whole("n0", n0, most=self.N), steps, size, rng)

    def transition_matrix(self) -> Array:
        """P(n′ = j | n = i) in row i and column j, of shape (N + 1, N + 1)."""
        N, s = self.N, self.s
        refuse_over(
            MAX_STATE, N, "the number of patches in an exact distribution", "; simulate instead"
        )
        matrix = np.empty((N + 1, N + 1))
        for n, c in enumerate(evaluate_probability(self.c, np.arange(N + 1) / N).tolist()):
            distribution = distributions.binomial(n, s).plus(distributions.binomial(N - n, s * c))
            matrix[n] = distribution.dense(N + 1)
        return matrix

    def quasi_stationary(self) -> Array:
        """The limit of P(n_t = n | not yet extinct): a pmf on 0, …, N, with 0 at index 0."""
        return absorption.quasi_stationary(self.transition_matrix())

    def mean_extinction_time(self, n0: int) -> float:
        """The expected number of steps from `n0` occupied patches to none.

        It keeps its relative accuracy up to 1e280, and raises `OverflowError` beyond. It is
        infinite where s = 1.
        """
        if (n0 := whole("n0", n0, most=self.N)) == 0:
            return 0.0
        if self.s == 1:
            return math.inf
        return absorption.FundamentalMatrix(self.transition_matrix()).mean_time(n0)

    def lifetime_exponent(self) -> float:
        """The limit V of log(mean time to extinction)/N as N grows, to 0.5%.

        The mean lifetime is about exp(V N), so each further 1/V patches multiply it by e. V does
        not depend on this model's own N. It is 0 where the limit map has no positive fixed point,
        as at or below the extinction threshold, and infinite where s = 1.

        With an Allee effect or several attractors the start matters, and V is that of the start
        which lasts longest. With a mainland, so that c(0) > 0, no extinction is final, and V
        is that of the first census with no patch occupied.

        Raises
        ------
        LimitError
            Where ever finer grids of occupancy do not agree on the value.

        Examples
        --------
        >>> import spomlib as sp
        >>> print(f"{sp.NPatch(N=60, s=0.8, c=lambda x: 0.7 * x).lifetime_exponent():.2f}")
        0.46
        """
        return LargeDeviations(self.s, self.c, finite=True).lifetime_exponent()

    def _step(self, n: Integers, rng: np.random.Generator) -> Integers:
        return step(n, self.N, self.s, evaluate_probability(self.c, n / self.N), rng)
