"""Binomial and Poisson laws and their sums, with every term to full relative accuracy.

A law is kept only where it is above a floor, so its cost follows its spread and not its mean.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .colonization import Array

#: Probabilities below this count as 0.
FLOOR = 1e-300


class Law(NamedTuple):
    """P(start + k) = pmf[k]."""

    start: int
    pmf: Array

    @property
    def stop(self) -> int:
        return self.start + self.pmf.size

    def dense(self, length: int) -> Array:
        """The pmf on 0, …, length − 1, without what lies beyond."""
        pmf = np.zeros(length)
        pmf[self.start : self.stop] = self.pmf[: max(length - self.start, 0)]
        return pmf


def binomial(n: int, p: float, floor: float = FLOOR) -> Law:
    if p in (0, 1):
        return Law(n if p else 0, np.ones(1))
    odds, mode = p / (1 - p), min(int((n + 1) * p), n)
    return _from_ratios(lambda k: (n + 1 - k) / k * odds, mode, n * p * (1 - p), n, floor)


def poisson(mean: float, floor: float = FLOOR) -> Law:
    return _from_ratios(lambda k: mean / k, int(mean), mean, math.inf, floor)


def independent_sum(first: Law, second: Law, floor: float = FLOOR) -> Law:
    # Scaling keeps the products clear of subnormal numbers, on which processors crawl.
    scaled = np.convolve(first.pmf * 1e150, second.pmf * 1e150)
    start, kept = trimmed(first.start + second.start, scaled, floor * 1e300)
    return Law(start, kept / kept.sum())


def trimmed(start: int, pmf: Array, floor: float) -> Law:
    """The law without the ends that lie below `floor`."""
    kept = np.flatnonzero(pmf >= floor)
    return Law(start + int(kept[0]), pmf[kept[0] : kept[-1] + 1])


def _from_ratios(
    ratio: Callable[[Array], Array], mode: int, variance: float, top: float, floor: float
) -> Law:
    """The law with P(k)/P(k − 1) = ratio(k), built outwards from its mode."""
    depth = -math.log(floor)
    reach = int(2 * depth / 3 + math.sqrt(2 * depth * variance)) + 2  # Bernstein's inequality.
    low, high = max(mode - reach, 0), min(mode + reach, top)
    ratios = ratio(np.arange(low + 1.0, high + 1.0))
    pmf = np.ones(ratios.size + 1)
    peak = mode - low
    pmf[peak + 1 :] = ratios[peak:].cumprod()
    pmf[:peak] = (1 / ratios[:peak][::-1]).cumprod()[::-1]
    return trimmed(low, pmf / pmf.sum(), floor)
