"""The forward and backward sweeps of a block of sites that share their states.

    α_t(x_j) = e_t(x_j) w_j Σ_i α_{t−1}(x_i) Q(x_i, x_j),     log Q(m, n) = A(n) + n L(m) + C(m).

Q(m, ·) is Poisson or negative binomial with mean μ(m), and w_j is the width of state j. The first
period is a mixture of such rows. As on the whole lattice, the forward sweep drops what is under
e^−depth, and the backward sweep shows how far later counts could have raised that. It also shows
how much may lie past the last state.
"""

import math
from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...numerics.jit import compiled, force_inline, inline_in_caller, jitable
from ..chain import Smoothed
from ..lattice.sweeps import PREDICTED, SMOOTHED
from .counts import gather, log_counts, log_ways, visit_gradient
from .lanes import (
    LANES,
    Lanes,
    any_above,
    exp,
    if_above,
    larger,
    load,
    load_one,
    log,
    log1p,
    same,
    store,
)

#: In `Blocks.found`: log L; the greatest factor by which later counts raise a probability; the
#: share of L that may lie past the last state; the highest state that the tolerance needs; and the
#: likelihood given no animals at first, over L.
LOG_LIKELIHOOD, SURPRISE, BEYOND, HIGHEST, IF_EMPTY = range(5)

#: The numbers in the store of rows of Q, past which the intervals take turns in it.
_STORE = 2_000_000


class Blocks(NamedTuple):
    """Some blocks of sites, with their states end to end."""

    #: (block, lane), and (block,): where its states start, with the end after the last; its depth.
    sites: Integers
    starts: Integers
    depth: Array
    #: The number of blocks, from the first, that need more than the forward sweep.
    whole: int
    #: By state, and then a lane of padding: x. With a first axis for the arrivals and for the first
    #: period: A(x) + log w, and H(x) = 1/k + ⋯ + 1/(k + x − 1).
    states: Array
    base: Array
    harmonic: Array
    #: (1 + term, interval or 1, state, lane or 1): μ, and its derivatives.
    arrivals: Array
    #: (block, part, 3, lane): the mean and the weight of each part of the first period's mixture,
    #: and the weight of an empty site. They become the means over that part of 1, x and H(x), each
    #: times the likelihood given x, over L.
    first: Array
    #: (period or 0, state, lane): the distributions that are kept.
    kept: Array
    #: (block, 5, lane).
    found: Array


class SharedChain(NamedTuple):
    """What all blocks have in common."""

    y: Integers
    #: (site or 1, period or 1, visit or 1).
    detection: Array
    #: (site,): the number of periods to follow.
    periods: Integers
    #: The dispersions of the arrivals, of the first period and of detection; 0 where there is none.
    k: float
    first_k: float
    phi: float
    #: The number of visits, from the first, that are beta-binomial. The others are binomial.
    dispersed: int
    #: The periods, from the first, after which abundance past the last state may fall to any value.
    crashing: int
    filtering: bool
    keep: int
    tolerance: float


class _Scratch(NamedTuple):
    #: The rows of Q, and (slot, state, 3): the interval that each was made for, and its ends.
    rows: Array
    bands: Integers
    #: (period, state × lane): the filtered distributions, and the weights of the counts.
    filters: Array
    weights: Array
    #: (period, 2): each filter's ends. With lanes: 1/P(counts), and the filter at the last state.
    windows: Integers
    by_period: Array
    work: Array
    beta: Array
    #: (2, visit, lane), as `gather` fills it in, and (any, lane): sums on their way out.
    seen: Array
    sums: Array


@compiled
def forward_backward(blocks: Blocks, model: SharedChain, out: Smoothed) -> None:
    (terms, intervals, _, lanes), (_, periods, visits) = blocks.arrivals.shape, model.y.shape
    most = 0
    for b in range(len(blocks.sites)):
        most = max(most, blocks.starts[b + 1] - blocks.starts[b])
    slots = max(min(intervals, _STORE // most**2), 1) if lanes == 1 else 1
    space = _Scratch(
        _aligned(1, slots * most * (most + LANES) * lanes),
        np.empty((slots, most, 3), np.int64),
        _aligned(periods, most * LANES),
        _aligned(periods, most * LANES),
        np.empty((periods, 2), np.int64),
        _aligned(2 * periods, LANES),
        _aligned(most, LANES),
        _aligned(most, LANES),
        np.empty((2, visits, LANES)),
        _aligned(terms + 3, LANES),
    )
    for b in range(len(blocks.sites)):
        for slot in range(slots):
            for m in range(most):
                space.bands[slot, m, 0] = -1
        for i in range(LANES):
            space.sums[0, i] = model.periods[blocks.sites[b, i]]
        x = blocks.states[blocks.starts[b] : blocks.starts[b + 1]]
        _forward(blocks, b, model, space, log_ways(x, model.y, blocks.sites[b]))
        if b < blocks.whole:
            _backward(blocks, b, model, space, out)


@jitable
def _aligned(rows: int, columns: int) -> Array:
    """An empty array that starts on a line of the cache, so that no lanes straddle two."""
    flat = np.empty(rows * columns + 8)
    skip = 8 - np.int64(flat.ctypes.data) % 64 // 8
    return flat[skip : skip + rows * columns].reshape(rows, columns)


@force_inline
def _entry(array: Array, at: int, lanes: int) -> Lanes:
    """An entry of a table that has a value for each lane, or one for all."""
    return load(array, at * LANES) if lanes > 1 else load_one(array, at)


@jitable
def _slope_and_level(mu: Lanes, k: float) -> tuple[Lanes, Lanes]:
    """L and C."""
    return log(mu / (mu + k) if k else mu), -(k * log1p(mu / k) if k else mu)


@jitable
def _make_row(
    rows: Array, at: int, lanes: int, x: Array, base: Array, mu: Lanes, k: float, depth: float
) -> tuple[int, int]:
    """Store a row of Q from `at`, and return the ends of the part that is over e^−depth."""
    (slope, level), low, high = _slope_and_level(mu, k), 0, len(x)
    while low < high and not any_above(slope * x[low] + level + base[low], -depth):
        low += 1
    # One arrival is always kept, for the derivative by a tiny mean.
    while high > low + 2 and not any_above(slope * x[high - 1] + level + base[high - 1], -depth):
        high -= 1
    for n in range(low, high, 1 if lanes > 1 else LANES):
        state, own = (same(x[n]), same(base[n])) if lanes > 1 else (load(x, n), load(base, n))
        store(rows, (at + n) * lanes, exp(slope * state + level + own))
    return low, high


@jitable
def _window(values: Array, low: int, high: int, floor: float) -> tuple[int, int]:
    while low < high and not any_above(load(values, low * LANES), floor):
        low += 1
    while low < high and not any_above(load(values, (high - 1) * LANES), floor):
        high -= 1
    return low, high


@inline_in_caller
def _forward(blocks: Blocks, b: int, model: SharedChain, space: _Scratch, ways: Array) -> None:
    rows, bands, filters, weights, windows, by_period, work, _, seen, sums = space
    start, stop, depth, k = blocks.starts[b], blocks.starts[b + 1], blocks.depth[b], model.k
    x, base, size = blocks.states[start:stop], blocks.base[0, start:stop], stop - start
    (_, intervals, every, lanes), most = blocks.arrivals.shape, bands.shape[1]
    sites, means, floor = blocks.sites[b], blocks.arrivals, math.exp(-depth)
    total, periods = same(0.0), load(sums, 0)
    predicting = 1.0 * (model.keep == PREDICTED)
    for t in range(len(windows)):
        filtered, weight, earlier = filters[t], weights[t], filters[t - 1]
        for n in range(size):
            store(work, n * LANES, 0.0)
        leaping = same(0.0)
        for part in range(0 if t else blocks.first.shape[1]):
            given = blocks.first[b, part]
            mu, share = load(given, 0), load(given, LANES)
            slope, level = _slope_and_level(mu, model.first_k)
            for n in range(size):
                step = exp(slope * x[n] + level + blocks.base[1, start + n])
                store(work, n * LANES, load(work, n * LANES) + share * step)
            store(work, 0, load(work, 0) + load(given, 2 * LANES))
            leaping += if_above(mu, x[size - 1], share)
        g = (t - 1) % intervals
        slot = g % len(bands)
        for m in range(windows[t - 1, 0] if t else 0, windows[t - 1, 1] if t else 0):
            alpha, mu = load(earlier, m * LANES), _entry(means, g * every + start + m, lanes)
            at = (slot * most + m) * (most + LANES)
            if bands[slot, m, 0] != g:
                ends = _make_row(rows, at, lanes, x, base, mu, k, depth)
                bands[slot, m, 0], (bands[slot, m, 1], bands[slot, m, 2]) = g, ends
            for n in range(bands[slot, m, 1], bands[slot, m, 2]):
                store(work, n * LANES, load(work, n * LANES) + alpha * _entry(rows, at + n, lanes))
            leaping += if_above(mu, x[size - 1], alpha)
        for n in range(size if predicting else 0):
            store(blocks.kept, (t * every + start + n) * LANES, load(work, n * LANES))
        # What leaps past the last state is put there, so that the test of the cap sees it.
        store(work, (size - 1) * LANES, load(work, (size - 1) * LANES) + leaping)
        low, high = _window(work, 0, size, floor)

        gather(seen, model.y, model.detection, sites, t)
        level = log_counts(weight, x, low, high, seen, ways, model.phi, model.dispersed)
        top, mass = same(-1e299), same(0.0)
        for n in range(low, high):
            top = larger(load(weight, n * LANES), top)
        for n in range(low, high):
            store(weight, n * LANES, exp(load(weight, n * LANES) - top))
            mass += load(weight, n * LANES) * load(work, n * LANES)
        mass = larger(mass, 1e-300)
        total += if_above(periods, t, level + top + log(mass))
        factor = if_above(periods, t, 1.0 / mass)
        for n in range(low, high):
            store(weight, n * LANES, load(weight, n * LANES) * factor)
            alpha = load(weight, n * LANES) * load(work, n * LANES)
            store(filtered, n * LANES, if_above(alpha, 1e-150, alpha))
        # A predicted distribution must itself end among the states.
        last = load(weight, (size - 1) * LANES) if low < high == size else same(0.0)
        last = load(work, (size - 1) * LANES) * (last + if_above(periods, t, predicting))
        store(by_period, 2 * t * LANES, factor)
        store(by_period, (2 * t + 1) * LANES, last)
        windows[t, 0], windows[t, 1] = _window(filtered, low, high, floor)
    store(blocks.found[b], LOG_LIKELIHOOD * LANES, total)


@inline_in_caller
def _backward(blocks: Blocks, b: int, model: SharedChain, space: _Scratch, out: Smoothed) -> None:
    rows, bands, filters, weights, windows, by_period, work, beta, seen, sums = space
    start, stop, depth, k = blocks.starts[b], blocks.starts[b + 1], blocks.depth[b], model.k
    x, base, size = blocks.states[start:stop], blocks.base[0, start:stop], stop - start
    (terms, intervals, every, lanes), most = blocks.arrivals.shape, bands.shape[1]
    sites, means, harmonic = blocks.sites[b], blocks.arrivals, blocks.harmonic[0, start:]
    surprise = beyond = highest = same(0.0)
    after, until, periods = 0, 0, load(sums, 0)
    for t in range(len(windows) - 1, -1, -1):
        filtered, weight, g = filters[t], weights[t], t % intervals
        low, high, slot, greatest = windows[t, 0], windows[t, 1], g % len(bands), same(0.0)
        ending = same(1.0) if model.filtering else if_above(t + 2, periods, 1.0)
        for j in range(1, terms + 1):
            store(sums, j * LANES, 0.0)
        for m in range(low, high):
            s0 = s1 = s2 = same(0.0)
            if after < until:
                alpha, mu = load(filtered, m * LANES), _entry(means, g * every + start + m, lanes)
                at = (slot * most + m) * (most + LANES)
                if bands[slot, m, 0] != g:
                    ends = _make_row(rows, at, lanes, x, base, mu, k, depth)
                    bands[slot, m, 0], (bands[slot, m, 1], bands[slot, m, 2]) = g, ends
                for n in range(max(bands[slot, m, 1], after), min(bands[slot, m, 2], until)):
                    step = _entry(rows, at + n, lanes) * load(work, n * LANES)
                    s0, s1 = s0 + step, s1 + step * x[np.uint64(n)]
                    s2 = s2 + step * harmonic[np.uint64(n)]
                by_mu = alpha * (s1 / mu - s0)
                if k:
                    by_k = alpha * (s2 - log1p(mu / k) * s0) - by_mu * (mu / (mu + k))
                    store(sums, terms * LANES, load(sums, terms * LANES) + by_k)
                    by_mu *= k / (mu + k)
                for j in range(1, terms):
                    by_term = _entry(means, (j * intervals + g) * every + start + m, lanes)
                    store(sums, j * LANES, load(sums, j * LANES) + by_mu * by_term)
            store(beta, m * LANES, s0 + ending)
            greatest = larger(s0 + ending, greatest)

        last = load(beta, (size - 1) * LANES) if low < high == size else same(0.0)
        last = greatest if t < model.crashing else larger(last, 1.0 * (model.keep == PREDICTED))
        beyond = larger(load(by_period, (2 * t + 1) * LANES) * last, beyond)
        surprise = larger(load(by_period, 2 * t * LANES) * greatest, surprise)
        mean, square = same(0.0), same(0.0)
        for n in range(low, high):
            alpha, later = load(filtered, n * LANES), load(beta, n * LANES)
            store(work, n * LANES, load(weight, n * LANES) * later)
            needed = alpha * (greatest if t < model.crashing else later)
            highest = larger(if_above(needed, model.tolerance / 10, x[n]), highest)
            store(filtered, n * LANES, alpha if model.filtering else alpha * later)
            mean += load(filtered, n * LANES) * x[n]
        for n in range(low, high):
            square += load(filtered, n * LANES) * ((x[n] - mean) * (x[n] - mean))
        for n in range(low, high if model.keep == SMOOTHED else 0):
            store(blocks.kept, (t * every + start + n) * LANES, load(filtered, n * LANES))
        store(sums, (terms + 1) * LANES, mean)
        store(sums, (terms + 2) * LANES, square)
        if model.phi:
            gather(seen, model.y, model.detection, sites, t)
            first, end = _window(filtered, low, high, 1e-18)
            visit_gradient(seen, filtered, x, first, end, model.phi, model.dispersed, mean)
        _hand_out(out, sites, t, sums, seen)
        after, until = low, high

    for part in range(blocks.first.shape[1]):
        given = blocks.first[b, part]
        slope, level = _slope_and_level(load(given, 0), model.first_k)
        s0 = s1 = s2 = same(0.0)
        for n in range(after, until):
            step = exp(slope * x[n] + level + blocks.base[1, start + n]) * load(work, n * LANES)
            s0, s1, s2 = s0 + step, s1 + step * x[n], s2 + step * blocks.harmonic[1, start + n]
        for j, value in enumerate((s0, s1, s2)):
            store(given, j * LANES, value)
    empty = load(work, 0) if after == 0 < until else same(0.0)
    for j, value in enumerate((surprise, beyond, highest, empty)):
        store(blocks.found[b], (SURPRISE + j) * LANES, value)


@jitable
def _hand_out(out: Smoothed, sites: Integers, t: int, sums: Array, seen: Array) -> None:
    """Give each site its lane of one period's results."""
    _, intervals, terms = out.term_gradient.shape
    for i, site in enumerate(sites):
        out.mean[site, t], out.variance[site, t] = sums[terms, i], sums[terms + 1, i]
        for j in range(1, terms if t < intervals else 0):
            out.term_gradient[site, t, j] = sums[j - 1 if j > 1 else terms - 1, i]
        for j in range(out.visit_gradient.shape[3]):
            for v in range(seen.shape[1]):
                out.visit_gradient[site, t, v, j] = seen[j, v, i]
