"""The forward and backward sweeps of a block of sites that share their states.

    α_t(x_j) = e_t(x_j) w_j Σ_i α_{t−1}(x_i) Q(x_i, x_j),     log Q(m, n) = A(n) + n L(m) + C(m).

Q(m, ·) is Poisson or negative binomial with mean μ(m), and w_j is the width of state j. As on the
whole lattice, the forward sweep drops what is under e^−depth, and the backward sweep shows how far
later counts could have raised that. It also shows how much may lie past the last state.
"""

import math
from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...numerics.jit import compiled, force_inline, inline_in_caller, jitable
from ..chain import Smoothed
from ..lattice.sweeps import PREDICTED, SMOOTHED
from .lanes import (
    LANES,
    Lanes,
    any_above,
    digamma,
    exp,
    if_above,
    larger,
    load,
    log,
    log1p,
    log_gamma,
    same,
    store,
)

#: In `Blocks.found`: log L; the greatest factor by which later counts raise a probability; the
#: share of L that may lie past the last state; and the highest state that the tolerance needs.
LOG_LIKELIHOOD, SURPRISE, BEYOND, HIGHEST = range(4)

#: The numbers in the store of rows of Q, past which the intervals take turns in it.
_STORE = 2_000_000


class Blocks(NamedTuple):
    """Some blocks of sites, with their states end to end."""

    #: (block, lane), and (block,): where its states start, with the end after the last; its depth;
    #: and whether it needs more than the forward sweep.
    sites: Integers
    starts: Integers
    depth: Array
    whole: Integers
    #: By state, and then a lane of padding: x; A(x) + log w; and 1/k + ⋯ + 1/(k + x − 1).
    states: Array
    base: Array
    harmonic: Array
    #: (1 + term, interval or 1, state, lane or 1): μ, and its derivatives.
    arrivals: Array
    #: (state, lane): the first period's probabilities, which become its posterior.
    first: Array
    #: (period or 0, state, lane): the distributions that are kept.
    kept: Array
    #: (block, 4, lane).
    found: Array


class SharedChain(NamedTuple):
    """What all blocks have in common."""

    y: Integers
    #: (site or 1, period or 1, visit or 1).
    detection: Array
    #: (site,): the number of periods to follow.
    periods: Integers
    #: The dispersions of the arrivals and of detection, each 0 if there is none.
    k: float
    phi: float
    #: The periods, from the first, in which abundance past the last state may crash to any value.
    crashing: int
    filtering: bool
    keep: int
    tolerance: float


@compiled
def forward_backward(blocks: Blocks, model: SharedChain, out: Smoothed) -> None:
    periods, visits = model.y.shape[1:]
    _, intervals, _, lanes = blocks.arrivals.shape
    most = 0
    for b in range(len(blocks.sites)):
        most = max(most, blocks.starts[b + 1] - blocks.starts[b])
    slots = max(min(intervals, _STORE // (lanes * most * most)), 1) if lanes == 1 else 1
    # For each row of Q: the interval that it was made for, and its ends.
    rows, bands = np.empty(slots * most * (most + LANES) * lanes), np.empty((slots, most, 3), np.int64)
    filters, weights = np.empty((periods, most * LANES)), np.empty((periods, most * LANES))
    windows, by_period = np.empty((periods, 2), np.int64), np.empty((periods, 2, LANES))
    work, beta, seen = np.empty(most * LANES), np.empty(most * LANES), np.empty((2, visits, LANES))
    sums = np.empty((len(blocks.arrivals) + 3, LANES))
    for b in range(len(blocks.sites)):
        for slot in range(slots):
            for m in range(most):
                bands[slot, m, 0] = -1
        _forward(blocks, b, model, rows, bands, filters, weights, windows, by_period, work, seen, sums)
        if blocks.whole[b]:
            _backward(
                blocks, b, model, rows, bands, filters, weights, windows, by_period, work, seen, sums, beta, out
            )


@force_inline
def _entry(array: Array, at: int, lanes: int) -> Lanes:
    """An entry of a flat table that has a value for each lane, or one for all."""
    return load(array, at * LANES) if lanes > 1 else same(array[np.uint64(at)])


@jitable
def _make_row(
    rows: Array, at: int, lanes: int, x: Array, base: Array, mu: Lanes, k: float, depth: float
) -> tuple[int, int]:
    """Store a row of Q from `at`, and return the ends of the part that is over e^−depth."""
    slope = log(mu / (mu + k) if k else mu)
    level = -(k * log1p(mu / k) if k else mu)
    low, high = 0, len(x)
    while low < high and not any_above(slope * x[low] + level + base[low], -depth):
        low += 1
    # One arrival is always kept, for the derivative by a tiny mean.
    while high > low + 2 and not any_above(slope * x[high - 1] + level + base[high - 1], -depth):
        high -= 1
    for n in range(low, high, LANES // lanes):
        state, own = (same(x[n]), same(base[n])) if lanes > 1 else (load(x, n), load(base, n))
        store(rows, (at + n) * lanes, exp(slope * state + level + own))
    return low, high


@jitable
def _gather(seen: Array, y: Integers, detection: Array, sites: Integers, t: int) -> None:
    """Each lane's counts of one period, and their detections."""
    s, g, w = detection.shape
    for i in range(LANES):
        for v in range(y.shape[2]):
            seen[0, v, i] = y[sites[i], t, v]
            seen[1, v, i] = detection[sites[i] * (s > 1), t * (g > 1), v * (w > 1)]


@jitable
def _log_counts(
    logs: Array, x: Array, low: int, high: int, seen: Array, ways: Array, phi: float
) -> Lanes:
    """log P(a period's counts | each state), less a constant, which is returned."""
    visits, slope, level, made = seen.shape[1], same(0.0), same(0.0), same(0.0)
    for v in range(visits):
        y, p = load(seen, v * LANES), load(seen, (visits + v) * LANES)
        if phi:
            hits = log_gamma(larger(y, 0.0) + p * phi) - log_gamma(p * phi)
            level += if_above(y, -1.0, hits - log_gamma((1.0 - p) * phi) + log_gamma(same(phi)))
            made += if_above(y, -1.0, 1.0)
        else:
            missed = if_above(y, -1.0, log1p(-p))
            slope, level = slope + missed, level + if_above(y, 0.0, y * (log(p) - missed))
    for n in range(low, high):
        value = -made * log_gamma(same(x[n] + phi)) if phi else slope * x[n]
        for v in range(visits if phi else 0):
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
def _log_ways(x: Array, y: Integers, sites: Integers) -> Array:
    """(count, state): the logarithm of the binomial coefficient."""
    most = 0
    for site in sites:
        for t in range(y.shape[1]):
            for v in range(y.shape[2]):
                most = max(most, y[site, t, v])
    width = len(x) + LANES
    ways = np.zeros((most + 1, width))
    for count in range(1, most + 1):
        for n in range(0, len(x), LANES):
            left = load(x, n) - (count - 1.0)
            step = log(larger(left, 1.0) / count) - if_above(1.0, left, 1e300)
            store(ways, count * width + n, load(ways, (count - 1) * width + n) + step)
    return ways


@inline_in_caller
def _forward(
    blocks: Blocks,
    b: int,
    model: SharedChain,
    rows: Array,
    bands: Integers,
    filters: Array,
    weights: Array,
    windows: Integers,
    by_period: Array,
    work: Array,
    seen: Array,
    sums: Array,
) -> None:
    sites, start, stop, depth = blocks.sites[b], blocks.starts[b], blocks.starts[b + 1], blocks.depth[b]
    x, base, size = blocks.states[start:stop], blocks.base[start:stop], stop - start
    _, intervals, every, lanes = blocks.arrivals.shape
    means, stride, floor = blocks.arrivals.ravel(), bands.shape[1] + LANES, math.exp(-depth)
    ways, total = _log_ways(x, model.y, sites), same(0.0)
    for i in range(LANES):
        sums[0, i] = model.periods[sites[i]]
    periods = load(sums, 0)
    for t in range(len(windows)):
        filtered, weight, leaping = filters[t], weights[t], same(0.0)
        for n in range(size):
            store(work, n * LANES, same(0.0) if t else load(blocks.first, (start + n) * LANES))
        if t:
            g, earlier = (t - 1) % intervals, filters[t - 1]
            slot = g % len(bands)
            for m in range(windows[t - 1, 0], windows[t - 1, 1]):
                alpha, mu = load(earlier, m * LANES), _entry(means, g * every + start + m, lanes)
                at = (slot * bands.shape[1] + m) * stride
                if bands[slot, m, 0] != g:
                    bands[slot, m, 0] = g
                    bands[slot, m, 1], bands[slot, m, 2] = _make_row(
                        rows, at, lanes, x, base, mu, model.k, depth
                    )
                for n in range(bands[slot, m, 1], bands[slot, m, 2]):
                    store(work, n * LANES, load(work, n * LANES) + alpha * _entry(rows, at + n, lanes))
                leaping += if_above(mu, x[size - 1], alpha)
        for n in range(size if model.keep == PREDICTED else 0):
            store(blocks.kept, (t * every + start + n) * LANES, load(work, n * LANES))
        leaping += load(work, (size - 1) * LANES)
        low, high = _window(work, 0, size, floor)
        high = size if any_above(leaping, floor) else high

        _gather(seen, model.y, model.detection, sites, t)
        level, top, mass = _log_counts(weight, x, low, high, seen, ways, model.phi), same(-1e299), same(0.0)
        for n in range(low, high):
            top = larger(load(weight, n * LANES), top)
        for n in range(low, high):
            chance = exp(load(weight, n * LANES) - top)
            store(weight, n * LANES, chance)
            mass += chance * load(work, n * LANES)
        mass = larger(mass, 1e-300)
        total += if_above(periods, t, level + top + log(mass))
        factor = if_above(periods, t, 1.0 / mass)
        for n in range(low, high):
            scaled = load(weight, n * LANES) * factor
            alpha = scaled * load(work, n * LANES)
            store(weight, n * LANES, scaled)
            store(filtered, n * LANES, if_above(alpha, 1e-150, alpha))
        last = load(weight, (size - 1) * LANES) if high == size else same(0.0)
        store(by_period, 2 * t * LANES, factor)
        # A predicted distribution must itself end among the states.
        last += if_above(periods, t, 1.0 * (model.keep == PREDICTED))
        store(by_period, (2 * t + 1) * LANES, leaping * last)
        windows[t, 0], windows[t, 1] = _window(filtered, low, high, floor)
    store(blocks.found, (4 * b + LOG_LIKELIHOOD) * LANES, total)


@force_inline
def _window(values: Array, low: int, high: int, floor: float) -> tuple[int, int]:
    while low < high and not any_above(load(values, low * LANES), floor):
        low += 1
    while low < high and not any_above(load(values, (high - 1) * LANES), floor):
        high -= 1
    return low, high


@inline_in_caller
def _backward(
    blocks: Blocks,
    b: int,
    model: SharedChain,
    rows: Array,
    bands: Integers,
    filters: Array,
    weights: Array,
    windows: Integers,
    by_period: Array,
    work: Array,
    seen: Array,
    sums: Array,
    beta: Array,
    out: Smoothed,
) -> None:
    sites, start, stop, depth = blocks.sites[b], blocks.starts[b], blocks.starts[b + 1], blocks.depth[b]
    x, base, size = blocks.states[start:stop], blocks.base[start:stop], stop - start
    harmonic, k, periods = blocks.harmonic[start:stop], model.k, load(sums, 0)
    terms, intervals, every, lanes = blocks.arrivals.shape
    means, stride = blocks.arrivals.ravel(), bands.shape[1] + LANES
    surprise = beyond = highest = same(0.0)
    after = until = 0
    for t in range(len(windows) - 1, -1, -1):
        filtered, low, high, g = filters[t], windows[t, 0], windows[t, 1], t % intervals
        slot, by_k, greatest = g % len(bands), same(0.0), same(0.0)
        ending = same(1.0) if model.filtering else if_above(t + 2, periods, 1.0)
        for j in range(1, terms):
            store(sums, j * LANES, 0.0)
        for m in range(low, high):
            s0 = s1 = s2 = same(0.0)
            if after < until:
                alpha, mu = load(filtered, m * LANES), _entry(means, g * every + start + m, lanes)
                at = (slot * bands.shape[1] + m) * stride
                if bands[slot, m, 0] != g:
                    bands[slot, m, 0] = g
                    bands[slot, m, 1], bands[slot, m, 2] = _make_row(rows, at, lanes, x, base, mu, k, depth)
                for n in range(max(bands[slot, m, 1], after), min(bands[slot, m, 2], until)):
                    step = _entry(rows, at + n, lanes) * load(work, n * LANES)
                    s0, s1 = s0 + step, s1 + step * x[np.uint64(n)]
                    s2 += step * harmonic[np.uint64(n)]
                by_mu = alpha * (s1 / mu - s0)
                if k:
                    by_k += alpha * (s2 - log1p(mu / k) * s0) - by_mu * (mu / (mu + k))
                    by_mu *= k / (mu + k)
                for j in range(1, terms):
                    by_term = _entry(means, (j * intervals + g) * every + start + m, lanes)
                    store(sums, j * LANES, load(sums, j * LANES) + by_mu * by_term)
            store(beta, m * LANES, s0 + ending)
            greatest = larger(s0 + ending, greatest)
        store(sums, terms * LANES, by_k)

        last = load(beta, (size - 1) * LANES) if low < high == size else same(0.0)
        last = greatest if t < model.crashing else larger(last, 1.0 * (model.keep == PREDICTED))
        beyond = larger(load(by_period, (2 * t + 1) * LANES) * last, beyond)
        surprise = larger(load(by_period, 2 * t * LANES) * greatest, surprise)
        mean = square = same(0.0)
        for n in range(low, high):
            alpha, later = load(filtered, n * LANES), load(beta, n * LANES)
            store(work, n * LANES, load(weights[t], n * LANES) * later)
            needed = alpha * (greatest if t < model.crashing else later)
            highest = larger(if_above(needed, model.tolerance / 10, x[n]), highest)
            posterior = alpha if model.filtering else alpha * later
            store(filtered, n * LANES, posterior)
            mean += posterior * x[n]
        for n in range(low, high):
            square += load(filtered, n * LANES) * ((x[n] - mean) * (x[n] - mean))
        for n in range(low, high if model.keep == SMOOTHED else 0):
            store(blocks.kept, (t * every + start + n) * LANES, load(filtered, n * LANES))
        store(sums, (terms + 1) * LANES, mean)
        store(sums, (terms + 2) * LANES, square)
        for i in range(LANES):
            site = sites[i]
            out.mean[site, t], out.variance[site, t] = sums[terms + 1, i], sums[terms + 2, i]
            for j in range(1, terms + 1 if t < len(windows) - 1 else 0):
                out.term_gradient[site, t, j % terms + 1] = sums[j, i]
        if model.phi:
            _gather(seen, model.y, model.detection, sites, t)
            _visit_gradient(seen, filtered, x, low, high, model.phi)
            for i in range(LANES):
                for v in range(seen.shape[1]):
                    for j in range(2):
                        out.visit_gradient[sites[i], t, v, j] = seen[j, v, i]
        after, until = low, high
    for n in range(size):
        posterior = load(filters, n * LANES) if after <= n < until else same(0.0)
        store(blocks.first, (start + n) * LANES, posterior)
    store(blocks.found, (4 * b + SURPRISE) * LANES, surprise)
    store(blocks.found, (4 * b + BEYOND) * LANES, beyond)
    store(blocks.found, (4 * b + HIGHEST) * LANES, highest)


@jitable
def _visit_gradient(seen: Array, pmf: Array, x: Array, low: int, high: int, phi: float) -> None:
    """Put the beta-binomial's derivatives by p and by φ in the place of the counts and of p."""
    visits, every, none = seen.shape[1], same(0.0), digamma(same(phi))
    low, high = _window(pmf, low, high, 1e-18)
    for n in range(low, high):
        every += load(pmf, n * LANES) * (digamma(same(x[n] + phi)) - none)
    for v in range(visits):
        y, p = load(seen, v * LANES), load(seen, (visits + v) * LANES)
        hits = digamma(larger(y, 0.0) + p * phi) - digamma(p * phi)
        misses, none = same(0.0), digamma((1.0 - p) * phi)
        for n in range(low, high if any_above(y, -1.0) else 0):
            misses += load(pmf, n * LANES) * (digamma(larger(x[n] - y, 0.0) + (1.0 - p) * phi) - none)
        store(seen, v * LANES, if_above(y, -1.0, phi * (hits - misses)))
        store(seen, (visits + v) * LANES, if_above(y, -1.0, p * hits + (1.0 - p) * misses - every))
