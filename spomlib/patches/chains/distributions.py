"""Binomial and Poisson distributions, with every term to full relative accuracy.

A distribution is kept only where it is above a floor, so its cost follows its spread, not its mean.
"""

import math
from collections.abc import Callable

import numpy as np

from spomlib.common.pmf import FLOOR, Pmf
from spomlib.common.types import Array


def binomial(n: int, p: float, floor: float = FLOOR) -> Pmf:
    if p in (0, 1):
        return Pmf(n if p else 0, np.ones(1))
    odds, mode = p / (1 - p), min(int((n + 1) * p), n)
    return _from_ratios(lambda k: (n + 1 - k) / k * odds, mode, n * p * (1 - p), n, floor)


def poisson(mean: float, floor: float = FLOOR) -> Pmf:
    return _from_ratios(lambda k: mean / k, int(mean), mean, math.inf, floor)


def _from_ratios(
    ratio: Callable[[Array], Array], mode: int, variance: float, top: float, floor: float
) -> Pmf:
    """The distribution with P(k)/P(k − 1) = ratio(k), built outwards from its mode."""
    depth = -math.log(floor)
    reach = int(2 * depth / 3 + math.sqrt(2 * depth * variance)) + 2  # Bernstein's inequality.
    low, high = max(mode - reach, 0), min(mode + reach, top)
    ratios = ratio(np.arange(low + 1.0, high + 1.0))
    pmf = np.ones(ratios.size + 1)
    at_mode = mode - low
    pmf[at_mode + 1 :] = ratios[at_mode:].cumprod()
    pmf[:at_mode] = (1 / ratios[:at_mode][::-1]).cumprod()[::-1]
    return Pmf.trimmed(low, pmf / pmf.sum(), floor)
