"""The branching limit: n′ = Bin(n + Poi(m n), s).

Each occupied patch leaves Bernoulli(s) + Poi(m s) occupied patches, so the offspring have the
generating function G(z) = (1 − s(1 − z)) exp(−m s (1 − z)).
"""

import math
import sys
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common.arguments import non_negative, probability, whole
from spomlib.common.limits import MAX_STEPS, refuse_over
from spomlib.common.types import Integers, Seed

from ..colonization import Linear
from .infinite_patch import InfinitePatch


@dataclass(frozen=True)
class Branching:
    """The N-patch chain while few of very many patches are occupied: a Galton–Watson process.

    Parameters
    ----------
    s : float
        The probability that an occupied patch survives the extinction phase.
    m : float
        The mean number of patches that each occupied patch colonizes, c′(0): at least 0.

    Examples
    --------
    Extinction is certain unless R = (1 + m) s is above 1:

    >>> import spomlib as sp
    >>> [round(sp.Branching(s=0.8, m=m).extinction_probability(), 6) for m in (0.25, 0.7)]
    [1.0, 0.290915]
    """

    s: float
    m: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", probability("s", self.s))
        object.__setattr__(self, "m", non_negative("m", self.m))

    def offspring_pgf(self, z: ArrayLike) -> Any:
        """G(z), for real or complex z."""
        lost = self.s * (1 - np.asarray(z))
        return (1 - lost) * np.exp(-self.m * lost)

    def mean(self, n0: int, steps: int) -> float:
        """E(n_t) at t = `steps`, which is n0 R^t with R = (1 + m) s.

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start.
        steps : int
            The time t, at least 0.

        Returns
        -------
        float
            The mean over all paths, those that have died out included.

        Examples
        --------
        >>> import spomlib as sp
        >>> round(sp.Branching(s=0.8, m=0.7).mean(n0=10, steps=2), 6)  # 10 × 1.36²
        18.496
        """
        return whole("n0", n0) * self._growth(whole("steps", steps))

    def variance(self, n0: int, steps: int) -> float:
        """Var(n_t) at t = `steps`: n0 σ² R^(t−1) (1 + R + … + R^(t−1)), with σ² = s(1 − s + m).

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start.
        steps : int
            The time t, at least 0.

        Returns
        -------
        float
            The variance over all paths, those that have died out included.

        Examples
        --------
        At the threshold R = 1 the mean stays put, and the variance grows in proportion to time:

        >>> import spomlib as sp
        >>> [sp.Branching(s=0.5, m=1).variance(n0=1, steps=t) for t in (1, 10, 100)]
        [0.75, 7.5, 75.0]
        """
        n0, steps = whole("n0", n0), whole("steps", steps)
        if steps == 0:
            return 0.0
        last, excess = self._growth(steps - 1), self._excess()
        if abs(excess) > 0.5:
            series = (self._growth(steps) - 1) / excess
        else:
            series = math.expm1(steps * math.log1p(excess)) / excess if excess else steps
        return n0 * self.s * (1 - self.s + self.m) * last * series

    def extinction_probability(self, n0: int = 1, *, by: int | None = None) -> float:
        """The probability of dying out from `n0` patches, ever (η^n0) or within `by` steps.

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start: 1 by default.
        by : int or None
            The number of steps t. By default there is no end to them.

        Returns
        -------
        float
            P(n_t = 0), or its limit η^n0, where η is the least root of G(z) = z in [0, 1].

        Examples
        --------
        Most of the lines that die out do so early:

        >>> import spomlib as sp
        >>> process = sp.Branching(s=0.8, m=0.7)
        >>> [round(process.extinction_probability(by=t), 6) for t in (3, None)]
        [0.215734, 0.290915]
        """
        return math.exp(self._log_extinction(n0, by))

    def survival_probability(self, n0: int = 1, *, by: int | None = None) -> float:
        """One less `extinction_probability`, with full relative accuracy however small it is.

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start: 1 by default.
        by : int or None
            The number of steps t. By default there is no end to them.

        Returns
        -------
        float
            P(n_t > 0), or its limit.

        Examples
        --------
        Below the threshold, a subtraction from 1 would lose it:

        >>> import spomlib as sp
        >>> process = sp.Branching(s=0.4, m=0.5)
        >>> print(f"{process.survival_probability(by=100):.3g}")
        4.55e-23
        >>> 1 - process.extinction_probability(by=100)
        0.0
        """
        return 0.0 - math.expm1(self._log_extinction(n0, by))

    def simulate(
        self, n0: int, steps: int, *, size: int | None = None, rng: Seed = None
    ) -> Integers:
        """Draw paths n_0, …, n_steps, up to 10⁸ values in all.

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start.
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

        Raises
        ------
        OverflowError
            Where a path would outgrow a 64-bit integer.

        Examples
        --------
        >>> import spomlib as sp
        >>> paths = sp.Branching(s=0.8, m=0.7).simulate(n0=1, steps=20, size=10_000, rng=1)
        >>> print(paths.shape, (paths[:, -1] == 0).mean().round(1))  # The share that died out.
        (10000, 21) 0.3
        """
        return InfinitePatch(self.s, Linear(self.m), 1).simulate(n0, steps, size=size, rng=rng)

    def _growth(self, steps: int) -> float:
        try:
            return ((1 + self.m) * self.s) ** steps
        except OverflowError:
            raise OverflowError(f"the mean after {steps} steps overflows a float") from None

    def _excess(self) -> float:
        """R − 1 without cancellation, and 0 where only the rounding of s and m says otherwise."""
        excess = float((1 + Fraction(self.m)) * Fraction(self.s) - 1)
        return 0.0 if abs(excess) <= sys.float_info.epsilon else excess

    def _log_extinction(self, n0: int, by: int | None) -> float:
        """The logarithm keeps the digits of a probability near 0 and of one near 1."""
        n0, steps = whole("n0", n0), None if by is None else whole("by", by)
        if n0 == 0:
            return 0.0
        if self.s == 1:
            return -math.inf
        return n0 * (self._log_eta() if steps is None else self._log_iterate(steps))

    def _log_iterate(self, steps: int) -> float:
        """log G(G(… G(0)))."""
        if abs(self._excess()) < 1 / MAX_STEPS:  # So near the threshold, it cannot settle in time.
            refuse_over(MAX_STEPS, steps, "the number of steps")
        log_q = -math.inf
        for _ in range(min(steps, MAX_STEPS)):
            lost = -self.s * math.expm1(log_q)
            previous, log_q = log_q, math.log1p(-lost) - self.m * lost
            if log_q <= previous:
                return log_q
        refuse_over(MAX_STEPS, steps, "the number of steps")
        return log_q

    def _log_eta(self) -> float:
        from scipy.optimize import brentq

        s, m, excess = self.s, self.m, self._excess()
        if excess <= 0:
            return 0.0
        k = np.arange(2, 64)
        coefficients = -np.expm1(k * math.log(s)) / k

        def gap(y: float) -> float:
            """(log G(η) − log η)/u at η = exp(−y) = 1 − u: dividing removes the root η = 1."""
            u = -math.expm1(-y)
            if u < 0.5:
                return float(coefficients @ u ** (k - 1)) - excess
            return float(np.logaddexp(math.log(s), math.log1p(-s) + y)) / u - m * s

        beyond = 2 * (m * s - math.log1p(-s)) + 1  # η is at least G(0).
        return -brentq(gap, 0, beyond, xtol=1e-300, rtol=1e-15, maxiter=500)
