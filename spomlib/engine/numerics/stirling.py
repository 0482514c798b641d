"""Stirling's series, and the scalar log-probabilities that rest on it. Counts need not be whole.

    log k! = log √(2πk) + k log k − k + δ(k),      δ(k) = 1/12k − 1/360k³ + ⋯
    log P(Poi(m) = k) = −log √(2πk) − δ(k) − [k log(k/m) − (k − m)]

The large terms have cancelled on paper, so the digits hold at any size. The two series take arrays
too, and `special` has the same probabilities for arrays.
"""

import math
from typing import Any

from .jit import jitable

#: From here on, the series are exact to rounding.
LARGE = 20.0


@jitable
def stirling_error(k: Any) -> Any:
    """δ(k), for large k."""
    z = 1 / (k * k)
    return (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680 - z / 1188)))) * z * k


@jitable
def stirling_derivative(k: Any) -> Any:
    """δ′(k), for k from 12."""
    z = 1 / (k * k)
    return -z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z / 132))))


@jitable
def log_split(k: float, rest: float, p: float, q: float) -> float:
    """log P(Bin(k + rest, p) = k), with q = 1 − p."""
    n = k + rest
    if min(k, rest) < LARGE or p * q == 0:
        return log_poisson(k, n * p) + log_poisson(rest, n * q) - log_poisson(n, n)
    errors = stirling_error(n) - stirling_error(k) - stirling_error(rest)
    ways = errors - math.log(2 * math.pi * k * rest / n) / 2
    return ways - _deviance(k, n * p) - _deviance(rest, n * q)


@jitable
def log_poisson(k: float, mean: float) -> float:
    if k <= 0 or mean <= 0:
        return -mean if k == 0 else -math.inf
    if k < LARGE:
        return k * math.log(mean) - mean - math.lgamma(k + 1)
    return -_deviance(k, mean) - 0.5 * math.log(2 * math.pi * k) - stirling_error(k)


@jitable
def _deviance(k: float, mean: float) -> float:
    """k log(k/mean) − (k − mean). Near 0, a series keeps its digits and spares a logarithm."""
    v = (k - mean) / (k + mean)
    if abs(v) > 0.1:
        return k * math.log(k / mean) - (k - mean)
    z = v * v
    tail = 1 / 9 + z * (1 / 11 + z * (1 / 13 + z * (1 / 15 + z / 17)))
    return v * (k - mean + 2 * k * z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * tail))))
