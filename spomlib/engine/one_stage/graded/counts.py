"""Binomial and beta-binomial counts, at states that need not be whole.

log P(y | x) = log C(x, y) + y log p + (x − y) log(1 − p),
or             log C(x, y) + log B(y + p φ, x − y + (1 − p) φ) − log B(p φ, (1 − p) φ).
"""

import numpy as np

from spomlib.common.types import Array, Integers

from ...numerics.jit import jitable
from .lanes import (
    LANES,
    Lanes,
    any_above,
    digamma,
    if_above,
    larger,
    load,
    log,
    log1p,
    log_gamma,
    same,
    store,
)


@jitable
def gather(seen: Array, y: Integers, detection: Array, sites: Integers, t: int) -> None:
    """Fill in (2, visit, lane): the counts of one period, and their detections."""
    s, g, w = detection.shape
    for v in range(y.shape[2]):
        for i, site in enumerate(sites):
            seen[0, v, i] = y[site, t, v]
            seen[1, v, i] = detection[site * (s > 1), t * (g > 1), v * (w > 1)]


@jitable
def log_ways(x: Array, y: Integers, sites: Integers) -> Array:
    """(count, state): log C(x, y), or a vast negative number where x < y."""
    most, width = 0, len(x) + LANES
    for site in sites:
        for t in range(y.shape[1]):
            for v in range(y.shape[2]):
                most = max(most, y[site, t, v])
    ways = np.empty((most + 1, width))
    for n in range(0, len(x), LANES):
        value = same(0.0)
        for count in range(most + 1):
            store(ways, count * width + n, value)
            left = load(x, n) - count
            value += log(larger(left, 1.0) / (count + 1)) - if_above(1.0, left, 1e300)
    return ways


@jitable
def log_counts(
    logs: Array, x: Array, low: int, high: int, seen: Array, ways: Array, phi: float, dispersed: int
) -> Lanes:
    """Fill in log P(a period's counts | each state), less a constant, which is returned."""
    visits, slope, level, made = seen.shape[1], same(0.0), same(0.0), same(0.0)
    for v in range(visits):
        y, p = load(seen, v * LANES), load(seen, (visits + v) * LANES)
        if v < dispersed:
            hits = log_gamma(larger(y, 0.0) + p * phi) - log_gamma(p * phi)
            level += if_above(y, -1.0, hits - log_gamma((1.0 - p) * phi) + log_gamma(same(phi)))
            made += if_above(y, -1.0, 1.0)
        else:
            missed = if_above(y, -1.0, log1p(-p))
            slope, level = slope + missed, level + if_above(y, 0.0, y * (log(p) - missed))
    for n in range(low, high):
        value = slope * x[n] - made * log_gamma(same(x[n] + phi)) if phi else slope * x[n]
        for v in range(dispersed):
            y, p = load(seen, v * LANES), load(seen, (visits + v) * LANES)
            if any_above(y, -1.0):
                value += if_above(y, -1.0, log_gamma(larger(x[n] - y, 0.0) + (1.0 - p) * phi))
        store(logs, n * LANES, value)
    for v in range(visits):
        for i in range(LANES):
            count = int(seen[0, v, i])
            for n in range(low, high if count > 0 else 0):
                logs[np.uint64(n * LANES + i)] += ways[np.uint64(count), np.uint64(n)]
    return level


@jitable
def visit_gradient(
    seen: Array, pmf: Array, x: Array, low: int, high: int, phi: float, dispersed: int, mean: Lanes
) -> None:
    """Put the beta-binomial's derivatives by p and by φ in the place of the counts and of p."""
    visits, every, none = seen.shape[1], same(0.0), digamma(same(phi))
    for n in range(low, high):
        every += load(pmf, n * LANES) * (digamma(same(x[n] + phi)) - none)
    for v in range(visits):
        y, p = load(seen, v * LANES), load(seen, (visits + v) * LANES)
        if v >= dispersed:
            by_p = if_above(y, 0.0, y / p) - (mean - y) / (1.0 - p)
            store(seen, v * LANES, if_above(y, -1.0, by_p))
            store(seen, (visits + v) * LANES, 0.0)
            continue
        hits, rest = digamma(larger(y, 0.0) + p * phi) - digamma(p * phi), (1.0 - p) * phi
        misses, none = same(0.0), digamma(rest)
        for n in range(low, high if any_above(y, -1.0) else 0):
            misses += load(pmf, n * LANES) * (digamma(larger(x[n] - y, 0.0) + rest) - none)
        by_phi = p * hits + (1.0 - p) * misses - every
        store(seen, v * LANES, if_above(y, -1.0, phi * (hits - misses)))
        store(seen, (visits + v) * LANES, if_above(y, -1.0, by_phi))
