"""Beta-binomial and presence records in the lattice's compiled routine.

    beta-binomial     P(y | N + 1)/P(y | N) = (N + 1)((1 − p)φ + N − y)/((N + 1 − y)(N + φ))
    presence          P(0 | N) = (1 − p)^N

Any distribution can come as a table, but where its rates differ from visit to visit the table costs
fifty times the likelihood. These two are worked out on each period's window alone.
"""

import math

from spomlib.common.types import Array

from ...numerics.jit import jitable

TABLE, BINOMIAL, BETA_BINOMIAL, PRESENCE = range(4)


@jitable
def add_log_pmf(logs: Array, low: int, size: int, kind: int, y: int, p: float, phi: float) -> None:
    """Add log P(y | N) for each N from `low`, which is at least y."""
    if kind == PRESENCE:
        log_missed = math.log1p(-p)
        for i in range(size):
            none = (low + i) * log_missed if low + i else 0.0
            logs[i] += math.log(-math.expm1(none)) if y else none
        return
    value = 0.0
    for j in range(y):
        value += math.log((p * phi + j) / (phi + j))
    for n in range(y, low + size):
        if n >= low:
            logs[n - low] += value
        value += math.log((n + 1) * ((1 - p) * phi + (n - y)) / ((n + 1 - y) * (n + phi)))


@jitable
def mean_gradient(
    pmf: Array, low: int, size: int, kind: int, y: int, p: float, phi: float
) -> tuple[float, float]:
    """The derivatives of log P(y | N) by p and by φ, averaged over a distribution of N."""
    if kind == PRESENCE:
        log_missed, derivative = math.log1p(-p), 0.0
        for i in range(size if p < 1 else 0):
            derivative += (
                pmf[i] * (low + i) * (1 / math.expm1(-(low + i) * log_missed) if y else -1)
            )
        return derivative / (1 - p) if p < 1 else 0.0, 0.0
    # Each is a sum 1/x + 1/(x + 1) + ⋯ over the animals seen, those missed, or all.
    seen = missed = every = mean_missed = mean_every = 0.0
    for j in range(y):
        seen, every = seen + 1 / (p * phi + j), every + 1 / (phi + j)
    for n in range(y, low + size):
        if n >= low:
            mean_missed += pmf[n - low] * missed
            mean_every += pmf[n - low] * every
        missed, every = missed + 1 / ((1 - p) * phi + (n - y)), every + 1 / (phi + n)
    return phi * (seen - mean_missed), p * seen + (1 - p) * mean_missed - mean_every
