"""The first period's distribution of abundance, as the compiled routines for one stage need it.

With c_k the coefficients of its generating function at s = 1 − q + r z, and λ its mean:

    c_{k+1} = c_k λr/(k + 1)     (Poisson),     times (κ ± k)/(κ ± λq)     (the others).

The further number κ is the negative binomial's dispersion (+), the number of patches (−), or else
the zero inflation. The lattice has q = r = 1, where the coefficients are the pmf.
"""

import math

from spomlib.common.types import Array

from ..numerics.arithmetic import Numbers, exp, inverse, plus, scale, times, total
from ..numerics.jit import jitable
from ..numerics.pmfs import band, from_ratios, sum_band

POISSON, NEGATIVE_BINOMIAL, ZERO_INFLATED, BINOMIAL = range(4)


@jitable
def initial_ratio(kind: int, mean: float, shape: float, q: float, r: float, k: int) -> float:
    """Coefficient k + 1 over coefficient k, before any zero inflation."""
    if kind == NEGATIVE_BINOMIAL:
        return mean * r / (k + 1) * (shape + k) / (shape + mean * q)
    if kind == BINOMIAL:
        return mean * r / (k + 1) * (shape - k) / (shape - mean * q)
    return mean * r / (k + 1)


@jitable
def initial_series(
    out: Numbers, size: int, kind: int, mean: float, shape: float, q: float, r: float
) -> None:
    """The first coefficients, of any kind but the binomial."""
    log_none = -shape * math.log1p(mean * q / shape) if kind == NEGATIVE_BINOMIAL else -mean * q
    out[0] = exp(out, log_none)
    for k in range(size - 1):
        out[k + 1] = times(out[k], initial_ratio(kind, mean, shape, q, r, k))
    if kind == ZERO_INFLATED:
        inflate(out, size, shape)


@jitable
def initial_pmf(
    out: Numbers, kind: int, mean: float, shape: float, ratios: Array, depth: float
) -> tuple[float, float]:
    """Put the pmf in `out` if it is no longer than `ratios`, and return its ends."""
    if kind == NEGATIVE_BINOMIAL:
        # It is a Poisson distribution whose mean has a gamma distribution, and that has these
        # tails.
        spread = math.sqrt(2 * depth / shape)
        least, most = mean * max(1 - spread, 0.0), mean * (1 + spread + depth / shape)
        low, high = band(least, least, depth)[0], band(most, most, depth)[1]
    elif kind == BINOMIAL:
        low, high = sum_band(int(shape), mean / shape, 0.0, -1, depth)
    else:
        low, high = band(mean, mean, depth)
    low = 0.0 if kind == ZERO_INFLATED else low
    if high + 2 < len(ratios):
        size, pmf = int(high - low) + 1, out[int(low) :]
        for i in range(size - 1):
            ratios[i] = initial_ratio(kind, mean, shape, 1.0, 1.0, int(low) + i)
        from_ratios(pmf, size, ratios)
        scale(pmf, size, inverse(total(pmf, size)))
        if kind == ZERO_INFLATED:
            inflate(pmf, size, shape)
    return low, high


@jitable
def inflate(out: Numbers, size: int, zero_inflation: float) -> None:
    scale(out, size, 1 - zero_inflation)
    out[0] = plus(out[0], times(exp(out, 0.0), zero_inflation))


@jitable
def initial_gradient(
    weights: Array, lowest: int, kind: int, mean: float, shape: float, q: float
) -> tuple[float, float]:
    """∂ log L by the mean and by the further number, from the posterior weight of each order."""
    by_mean = by_shape = harmonic = 0.0
    marked = mean * q
    for k in range(0 if kind == NEGATIVE_BINOMIAL else lowest, lowest + len(weights)):
        weight = weights[k - lowest] if k >= lowest else 0.0
        of_mean, of_shape = (k / mean if k else 0.0) - q, 0.0
        if kind == NEGATIVE_BINOMIAL:
            of_mean *= shape / (shape + marked)
            of_shape = harmonic + marked / (shape + marked) - math.log1p(marked / shape)
            harmonic += (marked - k) / ((shape + k) * (shape + marked))
        elif kind == BINOMIAL:
            of_mean *= shape / (shape - marked) if marked < shape else 0.0
        elif kind == ZERO_INFLATED and k:
            of_shape = -1 / (1 - shape)
        elif kind == ZERO_INFLATED and shape > 0:
            none = shape + (1 - shape) * math.exp(-marked)
            of_mean *= 1 - shape / none
            of_shape = -math.expm1(-marked) / none
        if weight > 0:
            by_mean += weight * of_mean
            by_shape += weight * of_shape
    return by_mean, by_shape
