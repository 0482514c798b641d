"""The rows of a lattice's transition matrix, each made when it is first needed.

    Q(N, N′) = Σ_j P(Bin(N, ω) = j) P(N′ − j arrive, of mean μ(N)).

The row of N leaves out one survivor's trial, and one arrival's where arrivals are binomial. Shifts
of it then give both the whole row and its derivatives. Negative binomial arrivals allow no such
shift, so their row has three blocks: P(N′), and the same weighted by J and by H(J), where J is the
number of arrivals and H(J) = 1/k + ⋯ + 1/(k + J − 1) for the dispersion k. Without survivors,
J is N′ itself, and the first block is enough.
"""

import math
from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...numerics.arithmetic import Numbers, add_multiple, below, clear, copy, exp, times
from ...numerics.jit import jitable
from ...numerics.pmfs import sum_band, sum_pmf

#: The columns of `TransitionRows.where`: when a row was made, its first state, its length, its
#: place in the store, and the state at which it was cut.
STAMP, LOW, SIZE, PLACE, REACH = range(5)

#: In `TransitionRows.state`: how often the store was emptied, and the numbers in use.
EPOCH, USED = range(2)

#: The most numbers in a thread's store, for each block.
_STORE = 4_000_000


class TransitionRows(NamedTuple):
    """Rows that are kept from one interval and site to the next, while their rates are the same."""

    #: (interval or 1, N, column).
    where: Integers
    store: Numbers
    state: Integers
    #: Scratch space, each as long as the lattice.
    ratios: Array
    survivors: Numbers
    arrivals: Numbers

    @classmethod
    def empty(cls, intervals: int, length: int, blocks: int, kind: Numbers) -> "TransitionRows":
        return cls(
            np.zeros((intervals, length, 5), dtype=np.int64),
            np.empty(blocks * max(length, min(intervals * length**2, _STORE)), kind.dtype),
            np.array([1, 0]),
            np.empty(length),
            np.empty(length, kind.dtype),
            np.empty(length, kind.dtype),
        )


@jitable
def _claim(rows: TransitionRows, where: Integers, low: int, size: int, blocks: int) -> int:
    if rows.state[USED] + blocks * size > len(rows.store):
        rows.state[EPOCH], rows.state[USED] = rows.state[EPOCH] + 1, 0
    where[STAMP], where[PLACE] = rows.state[EPOCH], rows.state[USED]
    where[LOW], where[SIZE] = low, size
    rows.state[USED] += blocks * size
    return where[PLACE]


@jitable
def make_row(
    rows: TransitionRows,
    where: Integers,
    n: int,
    survival: float,
    mu: float,
    patches: int,
    depth: float,
) -> float:
    """Store the row of n, and return 0, or the length of lattice that it needs."""
    m = -1
    if patches >= 0:
        m = max(patches - n - 1, 0)
        mu = min(mu / (m + 1), 1.0) * m
    low, high = sum_band(max(n - 1, 0), survival, mu, m, depth)
    if not high + 2 < len(rows.ratios):
        return high + 3
    size = int(high - low) + 1
    row = rows.store[_claim(rows, where, int(low), size, 1) :]
    sum_pmf(row, int(low), size, max(n - 1, 0), survival, mu, m, rows.ratios)
    floor = exp(row, -depth)
    while size > 1 and below(row[size - 1], floor):
        size -= 1
    where[SIZE], where[REACH] = size, len(rows.ratios)
    return 0.0


@jitable
def make_dispersed_row(
    rows: TransitionRows,
    where: Integers,
    n: int,
    survival: float,
    mu: float,
    k: float,
    depth: float,
) -> float:
    """Store the row of n as far as `where[REACH]`, and return the work that it took."""
    reach, pmf, floor = where[REACH], rows.arrivals, exp(rows.store, -depth)
    odds, first, log_probability, harmonic = mu / (mu + k), 0, -k * math.log1p(mu / k), 0.0
    while log_probability < -depth and first < min(mu, reach):
        log_probability += math.log(odds * (k + first) / (first + 1))
        first, harmonic = first + 1, harmonic + 1 / (k + first)
    count, mass = 0, exp(pmf, log_probability if log_probability >= -depth else -math.inf)
    while first + count <= reach and not below(mass, floor):
        pmf[count] = mass
        mass = times(mass, odds * (k + first + count) / (first + count + 1))
        count += 1
    if not survival:
        copy(rows.store[_claim(rows, where, first, count, 1) :], pmf, count)
        return 20.0 * (first + count)

    ends = sum_band(max(n - 1, 0), survival, 0.0, -1, depth)
    fewest, spread = int(ends[0]), int(ends[1] - ends[0]) + 1
    sum_pmf(rows.survivors, fewest, spread, max(n - 1, 0), survival, 0.0, -1, rows.ratios)
    size = max(min(count + spread - 1, reach + 1 - fewest - first), 0) if count else 0
    place = _claim(rows, where, fewest + first, size, 3)
    clear(rows.store, place, place + 3 * size)
    for block in range(3):
        for s in range(min(spread, size)):
            at = place + block * size + s
            add_multiple(rows.store, at, rows.survivors[s], pmf, 0, min(count, size - s))
        for j in range(count if block < 2 else 0):
            arrived = first + j
            if block == 0:
                pmf[j] = times(pmf[j], float(arrived))
            else:
                pmf[j] = times(pmf[j], harmonic / max(arrived, 1))
                harmonic += 1 / (k + arrived)
    return 20.0 * first + (20.0 + 3 * spread) * count
