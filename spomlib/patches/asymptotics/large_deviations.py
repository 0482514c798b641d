"""The lifetime exponent: the limit of log(mean time to extinction)/N.

A step from n = Nx to Ny has a probability of about exp(−N I(x, y)), where the rate function I is
the Legendre transform of the step's cumulant generating function. The least sum of I along a path,
the quasipotential, is found as a shortest path on a grid. With one attractor, the exponent is the
quasipotential from there to 0. With several, it is the depth of the deepest set of them, in the
sense of Freidlin and Wentzell.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common.limits import LimitError
from spomlib.common.types import Array

from ..colonization import Colonization, Family, evaluate_intensity, evaluate_probability
from .orbits import intensity_where_defined

#: The grids are tried in turn, until three in a row agree to the relative tolerance.
_GRID_SIZES = (200, 280, 400, 560, 800, 1130, 1600)
_TOLERANCE = 0.002

#: An edge between grid points this many places apart, or fewer, may take several steps.
_NEAR = 8

_MAX_FIXED_POINTS = 20


@dataclass(frozen=True)
class LargeDeviations:
    """The rare paths of the N-patch chain, if `finite`, or of the infinite-patch chain."""

    s: float
    colonization: Colonization
    finite: bool

    def lifetime_exponent(self) -> float:
        evaluate = evaluate_probability if self.finite else evaluate_intensity
        evaluate(self.colonization, np.linspace(0, 1, 101))
        if self.s == 1:
            return math.inf
        with np.errstate(all="ignore"):
            fixed = self._fixed_points()
        if not fixed:
            return 0.0
        if fixed[-1] == math.inf:
            return math.inf
        evaluate(self.colonization, np.linspace(0, 1 if self.finite else 2 * fixed[-1], 101))
        values: list[float] = []
        with np.errstate(all="ignore"):
            for size in _GRID_SIZES:
                costs = self._costs(grid := self._grid(fixed, size))
                values = [*values[-2:], value := _deepest(_less_rounding(costs))]
                if len(values) < 3 or not np.ptp(values) < _TOLERANCE * value:
                    continue
                # A map that overshoots can magnify the rounding, which must then hardly matter.
                overshoots = self._mean(grid[grid < fixed[-1]]).max() > 1.001 * fixed[-1]
                if not overshoots or abs(_deepest(costs) - value) < _TOLERANCE * value:
                    return value
            values.append(_deepest(costs))
        raise LimitError(
            "the lifetime exponent cannot be confirmed to 0.5%: estimates on the finest grids run "
            f"from {min(values):.4g} to {max(values):.4g}. The limit map has structure finer than "
            "the grid, as when a cycle or chaos swings close to extinction, or a mainland feeds a "
            "network near its extinction threshold; use mean_extinction_time at several N"
        )

    def _colonists(self, x: ArrayLike) -> tuple[Array, Array]:
        """Their mean over N, and each empty patch's probability of gaining one (0 if Poisson)."""
        rate = self.s * intensity_where_defined(self.colonization, x)
        return ((1 - np.asarray(x)) * rate, rate) if self.finite else (rate, 0 * rate)

    def _mean(self, x: Array) -> Array:
        """The limit map f(x)."""
        return self.s * x + self._colonists(x)[0]

    def _drift(self, x: ArrayLike) -> Array:
        """f(x) − x, without cancellation where s is near 1."""
        return self._colonists(x)[0] - (1 - self.s) * np.asarray(x)

    def _rate(self, x: Array, y: Array) -> Array:
        """I(x, y). The tilt z = exp(θ) that makes y the mean solves a z² + b z = c."""
        s, q, (mean, p) = self.s, 1 - self.s, self._colonists(x)
        a = s * p * (1 - y) if self.finite else s * mean
        b, c = q * mean + s * (1 - p) * (x - y) - q * p * y, q * (1 - p) * y
        root = np.abs(b) + np.sqrt(b * b + 4 * a * c)
        z = np.where(b > 0, 2 * c / root, root / (2 * a))
        arrivals = (1 - x) * np.log1p(p * (z - 1)) if self.finite else mean * (z - 1)
        rate = y * np.log(np.where(y > 0, z, 1)) - x * np.log1p(s * (z - 1)) - arrivals
        return np.fmin(np.abs(rate), np.inf)  # NaN marks a y that is out of reach.

    def _fixed_points(self) -> list[float]:
        """Where the drift changes sign above 0, and then ∞ unless it ends up negative."""
        from scipy.optimize import brentq

        x = np.geomspace(1e-30, 1 if self.finite else 1e30, 20_000)
        # Two fixed points that have just appeared lie close together, where growth is fastest.
        fastest = x[np.argmax((self._drift(x) - 1e-15) / x)]
        x = np.union1d(x, np.minimum(fastest * np.linspace(0.99, 1.01, 4000), x[-1]))
        drift = self._drift(x)
        # A user's formula, such as 1 − exp(−x), may keep no relative accuracy near 0.
        clear = np.abs(drift) > 5e-16 * (x + self.s * (not isinstance(self.colonization, Family)))
        x, rising = x[clear], drift[clear] > 0
        # With no drift at all it is a critical branching process, whose mean lifetime is infinite.
        if not clear.any() or (rising.any() and (rising[-1] or not clear[-1])):
            return [math.inf]
        crossings = np.flatnonzero(rising[:-1] != rising[1:])
        if len(crossings) > _MAX_FIXED_POINTS or drift.max() > 1e100:
            raise LimitError(
                f"the limit map has over {_MAX_FIXED_POINTS} fixed points, or values above 1e100, "
                "so no grid resolves its lifetime exponent"
            )
        return [brentq(self._drift, x[i], x[i + 1], xtol=1e-300) for i in crossings]

    def _grid(self, fixed: list[float], size: int) -> Array:
        """Points crowded towards 0 and each fixed point. Its top rises as it is refined."""
        u = np.linspace(0, 1, size // (len(fixed) + 1), endpoint=False)
        ends, top = np.array([0, *fixed]), min(fixed[-1] * size / 8, 1 if self.finite else np.inf)
        between = ends[:-1, None] + np.diff(ends)[:, None] * np.sin(u * np.pi / 2) ** 2
        low, high = fixed[0] * np.geomspace(1e-15, 0.01, size // 8), (top - ends[-1]) * u**3
        grid = np.unique(np.concatenate([low, between.ravel(), ends[-1] + high]))
        # Cheap paths seek out any corner or jump of the map, so halve the cells that bend most.
        for _ in range(12):
            middles = (grid[:-1] + grid[1:]) / 2
            at_ends, at_middles = self._mean(grid), self._mean(middles)
            bend = np.abs((at_ends[:-1] + at_ends[1:]) / at_middles - 2)
            grid = np.union1d(grid, middles[np.argsort(-bend)[: size // 60]])
        return grid

    def _costs(self, grid: Array) -> Array:
        """The cost of the edge from each grid point to each other."""
        costs = self._rate(grid[:, None], grid)
        # An orbit that leaves by the top is followed off the grid, until it is about to return.
        x = grid
        for _ in range(300):
            if not (leaving := (following := self._mean(x)) > grid[-1]).any():
                break
            x = np.where(leaving, following, x)
        x = np.where(leaving, grid[-1], x)
        left = x != grid
        costs[left] = np.minimum(costs[left], self._rate(x[left, None], grid))
        # Where the drift is finer than the grid, an edge is cut into equal steps. The cheapest
        # are as long as the drift, whether with it or against it.
        i = np.arange(len(grid))[:, None]
        j = np.clip(i + np.arange(-_NEAR, _NEAR + 1), 0, len(grid) - 1)
        middle, length = (grid[i] + grid[j]) / 2, grid[j] - grid[i]
        steps = np.clip(np.abs(length / self._drift(middle)), 1, 1e15)
        half = length / steps / 2
        costs[i, j] = np.fmin(costs[i, j], steps * self._rate(middle - half, middle + half))
        np.fill_diagonal(costs, np.inf)
        costs[0] = np.inf
        return costs


def _less_rounding(costs: Array) -> Array:
    """Following the map is free, so make it free to round its value to a grid point above 0."""
    cheapest = costs.min(axis=1, keepdims=True).clip(max=1e300)
    return np.hstack([costs[:, :1], costs[:, 1:] - cheapest])


def _deepest(costs: Array) -> float:
    """The exponent of the longest mean time to reach point 0, given the cost of each edge."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    # The cheapest edges lead to cycles, among which are all the attractors. Take a point of each.
    size = len(costs)
    points = least = np.arange(size, dtype=np.int32)
    following = costs.argmin(axis=1)
    for _ in range(size.bit_length()):
        least, following = np.minimum(least, least[following]), following[following]
    attractors = np.union1d(0, least[following])
    graph = csr_array((costs.ravel(), np.tile(points, size), np.append(points, size) * size))
    between = dijkstra(graph, indices=attractors)[:, attractors]
    # Remove the shallowest in turn. A path that reaches it is sure to leave, by its cheapest exit.
    depth = 0.0
    while len(between) > 1:
        np.fill_diagonal(between, np.inf)
        k = 1 + between[1:].min(axis=1).argmin()
        depth = between[k].min()
        between = np.minimum(between, between[:, k, None] + between[k] - depth)
        between = np.delete(np.delete(between, k, axis=0), k, axis=1)
    return float(depth)
