"""The forward and backward sweeps of one site, over chosen states, in logarithms.

    log α_t(n) = log(h_t e_t(n)) + log Σ_m exp(log α_{t−1}(m) + log Q(m, n)),     h_t the stride.

The probability of a step, N′ = Bin(N, ω) + arrivals, is itself a sum over the survivors. `rough`
takes that sum from its maximum and width. `exact` then adds it up, for the pairs of states that
matter.
"""

import math
from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...numerics.jit import compiled, jitable
from ...numerics.stirling import log_poisson, log_split, stirling_derivative

#: The second difference that stands for a fall to probability 0.
_CLIFF = 100.0


class Grid(NamedTuple):
    """The states of all periods, end to end."""

    states: Array
    #: (period + 1,): where each period's states begin, and where its steps to the next do.
    starts: Integers
    steps: Integers
    #: By state: the log of its width times the probability of the counts, and the mean of the
    #: arrivals.
    log_weight: Array
    arrivals: Array
    #: By interval: ω, and the shape of the arrivals, which is infinite if they are Poisson.
    survival: Array
    shape: Array
    #: As in `CountChain`.
    filtering: bool


class Sweep(NamedTuple):
    """What a sweep fills in."""

    #: By pair of states.
    log_step: Array
    #: By state, in logarithms. A pair's posterior is `forward` + `log_step` + `backward`.
    forward: Array
    backward: Array
    posterior: Array


@compiled
def rough(grid: Grid, sweep: Sweep, log_counts: Array, depth: float, load: Array) -> float:
    """Return log L, nearly. A state's `load` is its curvature times the digits needed there."""
    x, starts, log_step = grid.states, grid.starts, sweep.log_step
    for t in range(len(starts) - 2):
        at, survival, shape = grid.steps[t], grid.survival[t], grid.shape[t]
        for i in range(starts[t], starts[t + 1]):
            for j in range(starts[t + 1], starts[t + 2]):
                s, variance = _survivors(x[i], x[j], survival, grid.arrivals[i], shape)
                log_step[at] = _log_term(s, x[i], x[j], survival, grid.arrivals[i], shape)
                log_step[at] += 0.5 * math.log1p(2 * math.pi * variance) if variance else 0.0
                at += 1
    log_likelihood = _both_ways(grid, sweep)

    leaving, entering = np.zeros(len(x)), np.zeros(len(x))
    for t in range(len(starts) - 2):
        at, (first, middle, last) = grid.steps[t], (starts[t], starts[t + 1], starts[t + 2])
        for i in range(first, middle):
            for j in range(middle, last):
                need = depth + sweep.forward[i] + log_step[at] + sweep.backward[j]
                if need > 0:
                    bend = _curvature(log_step, at, last - middle, x, i, first, middle)
                    leaving[i] = max(leaving[i], need * bend)
                    bend = _curvature(log_step, at, 1, x, j, middle, last)
                    entering[j] = max(entering[j], need * bend)
                at += 1
    for t in range(len(starts) - 1):
        for i in range(starts[t], starts[t + 1]):
            need = depth + sweep.posterior[i]
            bend = _curvature(log_counts, i, 1, x, i, starts[t], starts[t + 1])
            load[i] = leaving[i] + entering[i] + (need * bend if need > 0 else 0.0)
    return log_likelihood


@jitable
def _curvature(f: Array, at: int, gap: int, x: Array, i: int, start: int, stop: int) -> float:
    """|f″| near x[i], where f[at] is the value at x[i], and its neighbours lie `gap` apart."""
    if stop - start < 3:
        return 0.0
    centre = min(max(i, start + 1), stop - 2)
    at += (centre - i) * gap
    left, right = x[centre] - x[centre - 1], x[centre + 1] - x[centre]
    bend = abs((f[at + gap] - f[at]) / right - (f[at] - f[at - gap]) / left) * 2 / (left + right)
    return bend if bend < math.inf else _CLIFF / (left * right)


@compiled
def exact(grid: Grid, sweep: Sweep, depth: float, means: Array) -> float:
    """After `rough`, return log L, and add three posterior sums to each state's `means`.

    They are of the survivors and the arrivals, each less its mean, and of the derivative by the
    shape.
    """
    x, starts, log_step = grid.states, grid.starts, sweep.log_step
    found = np.empty((len(log_step), 2))
    for t in range(len(starts) - 2):
        at, survival, shape = grid.steps[t], grid.survival[t], grid.shape[t]
        for i in range(starts[t], starts[t + 1]):
            for j in range(starts[t + 1], starts[t + 2]):
                need = depth + sweep.forward[i] + log_step[at] + sweep.backward[j]
                log_step[at] = -math.inf
                if need > 0:
                    summed = _add_up(x[i], x[j], survival, grid.arrivals[i], shape, need + 2)
                    log_step[at], found[at, 0], found[at, 1] = summed
                at += 1
    log_likelihood = _both_ways(grid, sweep)

    for t in range(len(starts) - 2):
        at = grid.steps[t]
        for i in range(starts[t], starts[t + 1]):
            for j in range(starts[t + 1], starts[t + 2]):
                if log_step[at] > -math.inf:
                    posterior = math.exp(sweep.forward[i] + log_step[at] + sweep.backward[j])
                    means[i, 0] += posterior * (found[at, 0] - x[i] * grid.survival[t])
                    means[i, 1] += posterior * (x[j] - found[at, 0] - grid.arrivals[i])
                    means[i, 2] += posterior * found[at, 1]
                at += 1
    return log_likelihood


@jitable
def _both_ways(grid: Grid, sweep: Sweep) -> float:
    starts, log_step, forward, backward = grid.starts, sweep.log_step, sweep.forward, sweep.backward
    periods = len(starts) - 1
    log_evidence = np.empty(periods)
    for t in range(periods):
        start, stop = starts[t], starts[t + 1]
        for j in range(start, stop):
            forward[j] = grid.log_weight[j]
            if t:
                at = grid.steps[t - 1] + j - start
                forward[j] += _log_dot(forward, starts[t - 1], start, log_step, at, stop - start)
        log_evidence[t] = _log_dot(forward, start, stop, np.zeros(1), 0, 0)
        for j in range(start, stop):
            forward[j] -= log_evidence[t]
    for t in range(periods - 1, -1, -1):
        for i in range(starts[t], starts[t + 1]):
            later = 0.0
            if t < periods - 1:
                start, stop = starts[t + 1], starts[t + 2]
                at = grid.steps[t] + (i - starts[t]) * (stop - start)
                later = _log_dot(backward, start, stop, log_step, at, 1)
                if grid.filtering:
                    later = max(later, 0.0) + math.log1p(math.exp(-abs(later)))
            backward[i] = later + grid.log_weight[i] - log_evidence[t]
            sweep.posterior[i] = later + forward[i]
    return log_evidence.sum()


@jitable
def _log_dot(a: Array, start: int, stop: int, b: Array, at: int, gap: int) -> float:
    """log Σ exp(a[start + k] + b[at + k · gap])."""
    top, total = -math.inf, 0.0
    for k in range(stop - start):
        top = max(top, a[start + k] + b[at + k * gap])
    for k in range(stop - start):
        term = a[start + k] + b[at + k * gap]
        total += math.exp(term - top) if term > top - 45 else 0.0
    return top + math.log(max(total, 1.0))


@jitable
def _survivors(n: float, m: float, a: float, mu: float, shape: float) -> tuple[float, float]:
    """About the mean and the variance of the survivors in a step from n to m, by a saddlepoint."""
    if a == 0 or n == 0 or m == 0:
        return 0.0, 0.0
    if a == 1 or mu == 0:
        return (n if a == 1 else m), 0.0
    # Tilt both distributions by z to the power of their value, so that their means add up to m.
    b, q = 1 - a, mu / shape
    square, constant = a * (mu + (m - n) * q), m * b * (1 + q)
    linear = (n - m) * a * (1 + q) + b * (mu + m * q)
    root = math.sqrt(max(linear * linear + 4 * square * constant, 0.0))
    z = 2 * constant / (linear + root) if linear > 0 else (root - linear) / (2 * square)
    s = min(n / (1 + b / (a * z)), m)
    own, other = s * (n - s) / n, (m - s) * (1 + (m - s) / shape)
    return s, own * other / (own + other) if own * other > 0 else 0.0


@jitable
def _add_up(
    n: float, m: float, a: float, mu: float, shape: float, depth: float
) -> tuple[float, float, float]:
    """log P(m | n) to a share e^−depth, the survivors' mean, and the derivative by the shape."""
    centre = np.rint(_survivors(n, m, a, mu, shape)[0])
    top_log = _log_term(centre, n, m, a, mu, shape)
    load = depth * (1 / (centre + 1e-9) + 1 / (n - centre + 1e-9) + 1 / (m - centre + 1e-9))
    stride = np.floor(math.pi / math.asin(math.sqrt(min(load / 2, 1.0))))
    stride, last = stride if load < 2 else 1.0, min(n, m) if a else 0.0
    while True:
        total = moment = by_shape = 0.0
        smooth = True
        for step in (stride, -stride):
            s, term = centre + min(step, 0.0), 0.0
            while 0 <= s <= last and term > -depth:
                term = _log_term(s, n, m, a, mu, shape) - top_log if s != centre else 0.0
                share = math.exp(term)
                total, moment = total + share, moment + share * (s - centre)
                if shape < math.inf:
                    by_shape += share * _shape_derivative(m - s, mu, shape)
                s += step
            smooth &= term <= -depth
        if smooth or stride == 1:
            return top_log + math.log(total * stride), centre + moment / total, by_shape / total
        stride = 1.0


@jitable
def _log_term(s: float, n: float, m: float, a: float, mu: float, shape: float) -> float:
    """log P(s of the n survive, and m − s arrive)."""
    if s > m or s > n:
        return -math.inf
    if shape == math.inf:
        value = log_poisson(m - s, mu)
    else:
        value = log_split(m - s, shape, mu / (mu + shape), shape / (mu + shape))
        value -= math.log1p((m - s) / shape)
    return value + log_split(s, n - s, a, 1 - a) if a else value


@jitable
def _shape_derivative(k: float, mean: float, shape: float) -> float:
    """The derivative of the negative binomial's log pmf by its shape."""
    odds = (k - mean) / (shape + mean)
    log_ratio = math.log1p(odds) if odds > -0.5 else math.log((shape + k) / (shape + mean))
    return _digamma_less_log(k + shape) - _digamma_less_log(shape) + log_ratio - odds


@jitable
def _digamma_less_log(x: float) -> float:
    value = 0.0
    while x < 12:
        value, x = value + math.log1p(1 / x) - 1 / x, x + 1
    return value - 0.5 / x + stirling_derivative(x)
