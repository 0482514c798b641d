"""Exact distributions of the infinite-patch chain, truncated where the rest is negligible."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spomlib.common.limits import MAX_PMF_STATE, MAX_STATE, MAX_VALUES, LimitError, refuse_over
from spomlib.common.pmf import FLOOR, Pmf
from spomlib.common.types import Array, Integers

from ..asymptotics.orbits import intensity_where_defined
from ..colonization import Colonization, evaluate_intensity
from . import absorption, distributions

#: The probability that a truncation may misplace.
_TOLERANCE = 1e-14

#: A distribution carried through time drops the terms below this.
_NEGLIGIBLE = 1e-20


@dataclass(frozen=True)
class ExactDistributions:
    """The distributions that follow from n′ = Bin(n, s) + Poi(s N μ(n/N))."""

    s: float
    mu: Colonization
    N: float

    def through_time(self, n0: int, steps: int) -> Array:
        refuse_over(MAX_PMF_STATE, n0, "the number of patches in an exact distribution")
        history = [Pmf(n0, np.ones(1))]
        rows: dict[int, Pmf] = {}
        stored, width = 0, n0 + 1
        for _ in range(steps):
            start, pmf = history[-1].start, history[-1].pmf
            states = start + np.flatnonzero(pmf >= _NEGLIGIBLE)
            new = np.array([n for n in states.tolist() if n not in rows], dtype=int)
            # A row spans about 19 standard deviations.
            stored += int(19 * np.sqrt(self.s * (1 - self.s) * new + self._arrivals(new)).sum())
            refuse_over(MAX_VALUES, stored, "the number of transitions", "; simulate instead")
            rows.update(zip(new.tolist(), self.transitions(new, _NEGLIGIBLE), strict=True))
            following = np.zeros(max(rows[n].stop for n in states.tolist()))
            for n, weight in zip(states.tolist(), pmf[states - start].tolist(), strict=True):
                following[rows[n].start : rows[n].stop] += weight * rows[n].pmf
            history.append(Pmf.trimmed(0, following, _NEGLIGIBLE))
            width = max(width, history[-1].stop)
            refuse_over(MAX_VALUES, width * (steps + 1), "the number of probabilities")
        return np.stack([distribution.dense(width) for distribution in history])

    def quasi_stationary(self) -> Array:
        for matrix, overshoot in self._truncations(1):
            distribution = absorption.quasi_stationary(matrix)
            if distribution @ overshoot <= _TOLERANCE * (distribution @ matrix[:, 1:].sum(axis=1)):
                return distribution
        raise _too_wide()

    def mean_extinction_time(self, n0: int) -> float:
        for matrix, overshoot in self._truncations(n0):
            G = absorption.FundamentalMatrix(matrix)
            time = G.mean_time(n0)
            # The expected number of overshoots in a lifetime bounds the probability of any.
            if G.times(overshoot[1:])[n0 - 1] <= _TOLERANCE:
                return time
        raise _too_wide()

    def _arrivals(self, states: Integers) -> Array:
        return self.s * self.N * evaluate_intensity(self.mu, states / self.N)

    def transitions(self, states: Integers, floor: float = FLOOR) -> Iterator[Pmf]:
        for n, mean in zip(states.tolist(), self._arrivals(states).tolist(), strict=True):
            refuse_over(MAX_PMF_STATE, n + mean, "the number of patches in an exact distribution")
            survivors = distributions.binomial(n, self.s, floor)
            yield survivors.plus(distributions.poisson(mean, floor), floor)

    def _truncations(self, n0: int) -> Iterator[tuple[Array, Array]]:
        """Ever larger chains that stop at a top state, and the probabilities of passing it."""
        top = self._first_bound(n0)
        while True:
            matrix, overshoot = np.empty((top + 1, top + 1)), np.empty(top + 1)
            for n, distribution in enumerate(self.transitions(np.arange(top + 1))):
                matrix[n] = distribution.dense(top + 1)
                overshoot[n] = distribution.pmf[max(top + 1 - distribution.start, 0) :].sum()
            matrix[:, top] += overshoot
            yield matrix, overshoot
            if top == MAX_STATE:
                return
            top = min(top * 3 // 2, MAX_STATE)

    def _first_bound(self, n0: int) -> int:
        """A state well above all that can be reached from where the chain tends to grow."""
        n = np.unique(np.geomspace(1, 1e12, 6000).round())
        mean = self.s * (n + self.N * intensity_where_defined(self.mu, n / self.N))
        growing = n[mean >= n * (1 - 1e-15)]
        if growing.size and growing[-1] == n[-1]:
            raise ValueError(
                "no density dependence pulls this chain back from large numbers, so it has "
                "neither a quasi-stationary distribution nor a finite mean time to extinction"
            )
        reach = max(n0, growing.max(initial=1))
        reach = max(reach, mean[n <= reach].max())
        if reach > MAX_STATE:
            raise _too_wide()
        return min(int(reach + 9 * np.sqrt(reach)) + 40, MAX_STATE)


def _too_wide() -> LimitError:
    return LimitError(
        f"the chain ranges beyond {MAX_STATE:,} occupied patches, the limit for this exact method; "
        "lower N, or simulate"
    )
