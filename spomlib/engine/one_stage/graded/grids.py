"""States that are the whole numbers near 0, and then as far apart as abundance is uncertain.

    Σ_n g(n) ≈ Σ_j g(x(j)) x′(j),     x(j) = j + (u/2f)² + K (sinh² θ − θ²),     θ = v/(2f√K).

The ramps u(j) and v(j) are 0 at first and then rise like j. From the first the gaps grow like √x/f,
as suits Poisson steps, and from the second like x/(f√K), as suits negative binomial ones. Where g
is smooth both sums are its integral, with an error that falls like a Gaussian in the fineness f.
That holds only because x(j) is smooth too, so the states are not whole numbers.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from spomlib.common.types import Array, Integers

from ...limits import MAX_ABUNDANCE
from ...numerics.jit import compiled, jitable
from ..chain import PackedPmfs
from .lanes import LANES, Lanes, exp, load, log, same, store

#: A K with which the second ramp has no effect.
POISSON = 1e12

#: The width of a ramp's bend, in states.
_BEND = 2.0

#: The states through which a polynomial is laid, to fill in between the middle two.
_STENCIL = 10

#: A distribution ends where its probabilities fall below the first of these. A tail that passes
#: both the third and ten times its mean ends at the second.
_LEAST, _LEAST_FAR, _LONG = 1e-22, 1e-7, 50_000


class Plan(NamedTuple):
    """What each site needs, or each block, which takes the most that any of its sites does."""

    #: The highest abundance, and the depth to which probabilities are followed.
    cap: Array
    depth: Array
    #: f, which is infinite for the whole numbers; K; and the abundance at which v starts.
    fineness: Array
    knee: Array
    narrow: Array

    def at(self, places: Integers) -> "Plan":
        return Plan._make(x[places] for x in self)

    @property
    def size(self) -> Integers:
        """The number of states that reach the cap."""
        twice, foot, later = self._ramps
        rise = (self.cap - foot).clip(min=0)
        poisson = foot + 2 * rise / (1 + np.sqrt(1 + 4 * rise / twice**2))
        dispersed = later + twice * np.sqrt(self.knee) * np.arcsinh(np.sqrt(rise / self.knee))
        return np.ceil(np.minimum(np.minimum(poisson, dispersed), self.cap)).astype(np.int64) + 1

    def states(self, j: Integers, block: Integers) -> tuple[Array, Array]:
        """x(j) and x′(j), each in its own block."""
        twice, foot, later = (x[block] for x in self._ramps)
        u, by_u = _ramp(j - foot)
        x, width = j + (u / twice) ** 2, 1 + 2 * u * by_u / twice**2
        if self.knee.min() < POISSON:
            knee, scale = self.knee[block], twice * np.sqrt(self.knee)[block]
            angle, by_angle = _ramp(j - later) / scale
            x += knee * (np.sinh(angle) ** 2 - angle**2)
            width += knee * (np.sinh(2 * angle) - 2 * angle) * by_angle
        return x, width

    @property
    def _ramps(self) -> tuple[Array, Array, Array]:
        """2f, and the states at which the two ramps start."""
        twice = 2 * self.fineness.clip(max=1e3)
        foot = 3 + 2 * twice**2
        return twice, foot, foot + twice * np.sqrt(self.narrow)


def _ramp(j: Array) -> Array:
    """A smooth max(j, 0), and its derivative."""
    z = (j / _BEND).clip(min=-20)
    slope = ndtr(z)
    return np.array([j * slope + _BEND * np.exp(-z * z / 2) / np.sqrt(2 * np.pi), slope]) * (
        z > -20
    )


def filled_in(masses: Array, states: Array, widths: Array) -> tuple[PackedPmfs, float]:
    """From probabilities (period, state) to those of whole numbers, and the mass lost or gained."""
    long_tail = states > np.maximum(_LONG, 10 * masses @ states)[:, None]
    kept = masses > np.where(long_tail, _LEAST_FAR, _LEAST)
    first = (kept.argmax(axis=1) - 1).clip(min=0)
    last = (len(states) - kept[:, ::-1].argmax(axis=1)).clip(max=len(states) - 1)
    lowest, highest = states[first].astype(np.int64), states[last].astype(np.int64)
    if highest.max() > MAX_ABUNDANCE:
        return PackedPmfs(lowest, 0 * lowest, np.zeros(0)), np.inf
    sizes, logs = highest + 1 - lowest, np.log((masses / widths).clip(min=1e-100))
    pmf = np.empty(sizes.sum() + LANES)
    _interpolate(np.ascontiguousarray(logs), states, lowest, sizes, pmf)
    pmf = pmf[:-LANES]
    slip = np.abs(np.add.reduceat(pmf, sizes.cumsum() - sizes) - masses.sum(axis=1))
    return PackedPmfs(lowest, sizes, pmf), (slip - 2 * (masses * ~kept).sum(axis=1)).max().clip(0)


@compiled
def _interpolate(logs: Array, states: Array, lowest: Integers, sizes: Integers, pmf: Array) -> None:
    """The logarithm of each pmf is taken as a polynomial in log(1 + x), in Newton's form."""
    degree, at = min(_STENCIL, len(states)), 0
    nodes, terms, steps = np.empty(degree), np.empty(degree), np.empty(LANES)
    for i in range(LANES):
        steps[i] = i + 1.0
    for t in range(len(sizes)):
        n, stop = lowest[t], lowest[t] + sizes[t]
        for j in range(len(states)):
            count = min(int(states[j]) + 1, stop) - n
            if count == 1 and states[j] < n + 1e-14:
                pmf[at] = math.exp(logs[t, j])
            elif count > 0:
                first = min(max(j - degree // 2, 0), len(states) - degree)
                for i in range(degree):
                    nodes[i], terms[i] = math.log1p(states[first + i]), logs[t, first + i]
                _divide_differences(nodes, terms)
                for k in range(0, count, LANES):
                    store(pmf, at + k, exp(_newton(nodes, terms, log(load(steps, 0) + (n + k)))))
            at, n = at + max(count, 0), n + max(count, 0)


@jitable
def _divide_differences(nodes: Array, terms: Array) -> None:
    for gap in range(1, len(nodes)):
        for i in range(len(nodes) - 1, gap - 1, -1):
            terms[i] = (terms[i] - terms[i - 1]) / (nodes[i] - nodes[i - gap])


@jitable
def _newton(nodes: Array, terms: Array, place: Lanes) -> Lanes:
    value = same(0.0)
    for i in range(len(nodes) - 1, -1, -1):
        value = value * (place - nodes[i]) + terms[i]
    return value
