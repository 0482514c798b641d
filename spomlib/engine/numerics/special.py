"""The log-probabilities of `stirling`, and some more, for arrays. They hold at any size."""

from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, xlogy

from .stirling import LARGE, stirling_derivative, stirling_error


def at_own_mean(k: Any) -> Any:
    """log(k^k e^−k / k!) for |k|, which is about −log √(2πk)."""
    k = np.abs(np.asarray(k, dtype=float))
    result, small = np.asarray(-0.5 * np.log(2 * np.pi * k) - stirling_error(k)), k < LARGE
    few = k[small]
    result[small] = xlogy(few, few) - few - gammaln(few + 1)
    return result


def _deviance(k: Any, mean: Any, excess: Any) -> Any:
    """k log(k/mean) − excess, where the caller has excess = k − mean to full precision."""
    log_ratio = np.asarray(np.log1p(excess / mean))
    far = ~(np.abs(log_ratio) < 3)
    if far.any():
        np.copyto(log_ratio, np.where(k > 0, np.log(k) - np.log(mean), 0.0), where=far)
    return k * log_ratio - excess


def _log_split(k: Any, rest: Any, p: Any, q: Any) -> Any:
    """log P(Bin(k + rest, p) = k), with q = 1 − p."""
    n, excess = k + rest, k * q - rest * p
    ways = at_own_mean(k) + at_own_mean(rest) - at_own_mean(n)
    value = ways - _deviance(k, n * p, excess) - _deviance(rest, n * q, -excess)
    return np.where((k >= 0) & (rest >= 0), value, -np.inf)


@np.errstate(all="ignore")
def log_poisson(k: Any, mean: Any) -> Any:
    """log P(Poi(mean) = k), arranged so that the large terms cancel exactly."""
    return np.where(k < 0, -np.inf, at_own_mean(k) - _deviance(k, mean, 1.0 * k - mean))


@np.errstate(all="ignore")
def log_binomial(k: Any, n: Any, p: Any) -> Any:
    """log P(Bin(n, p) = k)."""
    return _log_split(np.asarray(k, dtype=float), n - k, p, 1 - p)


@np.errstate(all="ignore")
def log_negative_binomial(k: Any, mean: Any, shape: Any) -> Any:
    """log P(X = k), where X has that mean and the variance mean + mean²/shape."""
    k, whole = np.asarray(k, dtype=float), mean + shape
    return _log_split(k, shape, mean / whole, shape / whole) - np.log1p(np.abs(k) / shape)


@np.errstate(all="ignore")
def log_beta_binomial(k: Any, n: Any, a: Any, b: Any) -> Any:
    """log P(Bin(n, Beta(a, b)) = k)."""
    # Bayes' rule holds at any p, and at the posterior mean its three terms are small.
    hits, misses = np.abs(k) + a, np.abs(n - k) + b
    p, q = hits / (hits + misses), misses / (hits + misses)
    prior = _log_split(a, b, p, q) + np.log(a * b / (a + b))
    posterior = _log_split(hits, misses, p, q) + np.log(hits * q)
    value = log_binomial(k, n, p) + prior - posterior
    return value if np.all(a * b) else np.where(a * b, value, log_binomial(k, n, a / (a + b)))


@np.errstate(all="ignore")
def digamma_step(x: Any, k: Any) -> Any:
    """1/x + 1/(x + 1) + ⋯ + 1/(x + k − 1)."""
    errors = stirling_derivative(x + k) - stirling_derivative(x)
    large = np.log1p(k / x) + k / (2 * x * (x + k)) + errors
    return np.where(x < LARGE, digamma(x + k) - digamma(x), large)
