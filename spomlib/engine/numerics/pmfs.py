"""Probabilities for the lattices, each to full relative accuracy.

A pmf is built from the ratios of neighbouring terms, outwards from its mode, so that only terms
that are truly tiny can underflow.
"""

import math

import numpy as np

from spomlib.common.types import Array, Integers

from .arithmetic import Numbers, inverse, scale, times, total
from .jit import jitable
from .stirling import log_split

_LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(256)])


@jitable
def log_binomial(k: int, n: int, p: float) -> float:
    """log P(Bin(n, p) = k), for k ≤ n."""
    if p == 0 or p == 1:
        return 0.0 if k == n * p else -math.inf
    if k == 0:
        return n * math.log1p(-p)
    if n < len(_LOG_FACTORIALS):
        ways = _LOG_FACTORIALS[n] - _LOG_FACTORIALS[k] - _LOG_FACTORIALS[n - k]
        return ways + k * math.log(p) + (n - k) * math.log1p(-p)
    return log_split(float(k), float(n - k), p, 1 - p)


@jitable
def from_ratios(out: Numbers, size: int, ratios: Array) -> int:
    """Fill in out[k + 1] = ratios[k] out[k], with 1 at the mode, and return the mode."""
    mode = 0
    while mode < size - 1 and ratios[mode] > 1:
        mode += 1
    out[mode] = 1
    for k in range(mode, size - 1):
        out[k + 1] = times(out[k], ratios[k])
    for k in range(mode - 1, -1, -1):
        out[k] = times(out[k + 1], 1 / ratios[k])
    return mode


@jitable
def band(mean: float, variance: float, depth: float) -> tuple[float, float]:
    """Outside these ends a sum of Bernoulli and Poisson numbers has mass under e^−depth each."""
    if variance == 0:
        return np.rint(mean), np.rint(mean)
    reach = depth / 3 + math.sqrt(depth * (depth / 9 + 2 * variance))  # Bernstein's inequality.
    return max(np.floor(mean - reach), 0.0), np.ceil(mean + reach)


@jitable
def sum_band(n: int, a: float, mu: float, m: int, depth: float) -> tuple[float, float]:
    """The band of Bin(n, a) plus arrivals of mean mu: Poisson if m < 0, else out of m trials."""
    b = mu / m if m > 0 else 0.0
    low, high = band(n * a + mu, n * a * (1 - a) + mu * (1 - b), depth)
    least = (n if a == 1 else 0) + (m if b == 1 else 0)
    most = (n if a else 0) + (0 if mu == 0 else m if m >= 0 else high)
    return max(low, least), min(high, most)


@jitable
def sum_pmf(
    out: Numbers, low: int, size: int, n: int, a: float, mu: float, m: int, ratios: Array
) -> None:
    """That sum's pmf on its band, in time proportional to the band.

    Its generating function gives L_k P(k + 1) = M_k P(k) + R_k P(k − 1). L and R are positive and
    M falls with k, so going up while M ≥ 0, and down from the top for the rest, never subtracts.
    """
    b = mu / m if m > 0 else 0.0
    a = a if n else 0.0
    neither = (1 - a) * (1 - b)
    three_terms = a > 0 and mu > 0 and neither > 0
    i, ratio = 0, _ratio(low - 1, n, a, mu, m) if three_terms and low else math.inf
    while i < size - 1 and neither > 0:
        k = low + i
        middle = (n - k) * a * (1 - b) + (mu - k * b) * (1 - a)
        if middle < 0:
            break
        carried = a * (mu + b * (n - k + 1)) / ratio if three_terms else 0.0
        ratios[i] = ratio = (middle + carried) / (neither * (k + 1))
        i += 1
    ratio = _ratio(low + size - 1, n, a, mu, m) if three_terms and i < size - 1 else 0.0
    for k in range(low + size - 1, low + i, -1):
        middle = (n - k) * a * (1 - b) + (mu - k * b) * (1 - a)
        ratio = a * (mu + b * (n - k + 1)) / (neither * (k + 1) * ratio - middle)
        ratios[k - 1 - low] = ratio
    from_ratios(out, size, ratios)
    scale(out, size, inverse(total(out, size)))


@jitable
def _ratio(k: int, n: int, a: float, mu: float, m: int) -> float:
    """P(k + 1)/P(k), by a direct sum over the number j that the binomial gives towards k."""
    b = mu / m if m > 0 else 0.0
    odds, first, last = a / (1 - a), max(0, k - m) if m >= 0 else 0, min(n, k)

    def arrival(j: int) -> float:
        return ((m - k + j) * b if m >= 0 else mu) / (1 - b)

    def rise(j: int) -> float:
        return (n - j) * odds / (j + 1) * (k - j) / arrival(j + 1)

    mode, above = first, last
    while mode < above:
        middle = (mode + above) // 2
        mode, above = (middle + 1, above) if rise(middle) > 1 else (mode, middle)
    mass = result = 0.0
    j, weight = mode, 1.0
    while j <= last and weight > 1e-20:
        mass, result = mass + weight, result + weight * ((n - j) * odds + arrival(j))
        j, weight = j + 1, weight * rise(j)
    j, weight = mode, 1.0
    while j > first and weight > 1e-20:
        j, weight = j - 1, weight / rise(j - 1)
        mass, result = mass + weight, result + weight * ((n - j) * odds + arrival(j))
    return result / (mass * (k + 1))


@jitable
def countable(y: Integers, p: Array, low: float, high: float) -> tuple[float, float]:
    """The abundances from `low` to `high` that allow one period's counts. There may be none."""
    for v in range(len(y)):
        if y[v] >= 0:
            low = max(low, y[v])
            high = -1.0 if y[v] and p[v] == 0 else min(high, y[v]) if p[v] == 1 else high
    return low, high


@jitable
def detection_weights(
    out: Numbers, low: int, size: int, y: Integers, p: Array, ratios: Array
) -> float:
    """Fill in P(counts | N) over its maximum, for countable N from `low`; return that one's log."""
    missed = 1.0
    for v in range(len(y)):
        missed *= 1 - p[v] if y[v] >= 0 else 1.0
    for i in range(size - 1):
        ratios[i] = missed
    for v in range(len(y)):
        if y[v] > 0:
            spare = low + 1.0 - y[v]
            for i in range(size - 1):
                ratios[i] *= (low + 1.0 + i) / (spare + i)
    if missed < 1e-250:  # Among hundreds of visits the two products must be taken together.
        for i in range(size - 1):
            exponent = 0.0
            for v in range(len(y)):
                if y[v] >= 0:
                    exponent += math.log((1 - p[v]) * (low + 1.0 + i) / (low + 1.0 + i - y[v]))
            ratios[i] = math.exp(exponent)
    mode, log_max = low + from_ratios(out, size, ratios), 0.0
    for v in range(len(y)):
        if y[v] >= 0:
            log_max += log_binomial(y[v], mode, p[v])
    return log_max
