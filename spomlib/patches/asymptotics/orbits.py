"""The limit map f(x) = s(x + μ(x)): its orbits, fixed points, cycles and Lyapunov exponent."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common.types import Array

from ..colonization import Colonization, Family, derivative, evaluate, evaluate_intensity

MAX_PERIOD = 1024

#: A multiplier this close to ±1 is neutral, to the accuracy of a numerical derivative.
_NEUTRAL = 1e-9


@dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic orbit of the limit map. A fixed point is a cycle of one point.

    Attributes
    ----------
    points : numpy.ndarray
        The points in the order of the orbit, from the smallest.
    multiplier : float
        The product of f′ over the points: the factor by which one turn scales a small error.
    """

    points: Array
    multiplier: float

    @property
    def period(self) -> int:
        """The number of points."""
        return len(self.points)

    @property
    def stable(self) -> bool:
        """Whether the multiplier lies strictly between −1 and 1."""
        return abs(self.multiplier) < 1


@dataclass(frozen=True)
class LimitMap:
    """f, with its derivative and with the variance v that each step adds."""

    s: float
    mu: Colonization

    def f(self, x: ArrayLike) -> Array:
        return self.s * (np.asarray(x) + evaluate_intensity(self.mu, x))

    def v(self, x: ArrayLike) -> Array:
        return self.s * ((1 - self.s) * np.asarray(x) + evaluate_intensity(self.mu, x))

    def f_prime(self, x: ArrayLike) -> Array:
        return self.s * (1 + derivative(self.mu, x))

    def orbit(self, x0: float, steps: int) -> Array:
        s, mu, x = self.s, self.mu, float(x0)
        if isinstance(mu, Family):
            mu = partial(mu.formula, **vars(mu))  # Three times as fast on one number.
        points = [x]
        with np.errstate(all="ignore"):
            for t in range(1, steps + 1):
                if not (intensity := float(mu(x))) >= 0:
                    evaluate_intensity(self.mu, x)
                if (x := s * (x + intensity)) > 1e300:
                    raise OverflowError(
                        f"the orbit from {x0:g} grows without bound: it passes 1e300 at step {t}"
                    )
                points.append(x)
        return np.array(points)

    def cycle(self, points: Array) -> Cycle:
        with np.errstate(over="ignore"):
            multiplier = float(self.f_prime(points).prod())
        return Cycle(np.roll(points, -points.argmin()), multiplier)

    def fixed_points(self) -> list[Cycle]:
        from scipy.optimize import brentq

        grid = np.geomspace(1e-9, 1e9, 18_001)

        def growth(x: ArrayLike) -> Array:
            return self.s * (1 + intensity_where_defined(self.mu, x) / np.asarray(x)) - 1

        values = growth(grid)
        flat = np.abs(values) < 1e-14
        if flat[grid > 1e-3].sum() > 100:
            raise ValueError(
                "f(x) = x over a whole range of x, so the fixed points cannot be listed"
            )
        grid, rising = grid[~flat], values[~flat] > 0
        roots = [0.0] if self.f(0.0) == 0 else []
        for i in np.flatnonzero(rising[:-1] != rising[1:]):
            root = brentq(growth, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-15)
            if abs(growth(root)) < 1e-6:  # Otherwise μ jumps across the line.
                roots.append(root)
        return [self.cycle(np.array([root])) for root in roots]

    def settle(self, x0: float, steps: int) -> Cycle | Array:
        """The cycle that the orbit approaches or, if `steps` show none, the orbit itself."""
        orbit = self.orbit(x0, min(steps, 500))
        while (cycle := self._approached(orbit)) is None:
            if (more := min(3 * len(orbit), steps + 1 - len(orbit))) == 0:
                return orbit
            orbit = np.concatenate([orbit, self.orbit(orbit[-1], more)[1:]])
        return cycle

    def lyapunov_exponent(self, x0: float, steps: int) -> float:
        end = self.settle(x0, steps)
        points = end.points if isinstance(end, Cycle) else end[len(end) // 10 :]
        with np.errstate(divide="ignore"):
            return float(np.log(np.abs(self.f_prime(points))).mean())

    def _approached(self, orbit: Array) -> Cycle | None:
        """Try each lag at which the orbit returns closer than at any shorter lag."""
        back = orbit[::-1]
        gaps = np.abs(back[1 : min(MAX_PERIOD, len(back) // 16) + 1] - back[0])
        records = np.minimum.accumulate(np.concatenate([[math.inf], gaps]))
        for lag in (np.flatnonzero(gaps < records[:-1]) + 1).tolist():
            if gaps[lag - 1] == 0:
                return self.cycle(_one_turn(orbit[-lag:]))
            points = self._periodic_points(back[0], lag)
            if points is None:
                continue
            cycle = self.cycle(_one_turn(points))
            # Every second turn, since an orbit with a negative multiplier changes sides.
            distances = np.abs(back[: 16 * lag : 2 * lag] - points[0])
            closing = np.all(np.diff(distances) > 0) or distances.max() <= 1e-11 * points.max()
            if closing and abs(cycle.multiplier) <= 1 + _NEUTRAL:
                return cycle
        return None

    def _periodic_points(self, x: float, period: int) -> Array | None:
        """Newton's method on f^period(x) = x, for as long as it might lead to a stable cycle."""
        for _ in range(80):
            try:
                turn = self.orbit(x, period)
            except (ValueError, OverflowError):
                return None  # The iteration strayed from where the orbit itself goes.
            if abs(turn[-1] - x) <= 2e-15 * period * x:
                return turn[:-1]
            multiplier = self.cycle(turn[:-1]).multiplier
            if not abs(multiplier) < 2 or multiplier == 1:
                return None
            x += (turn[-1] - x) / (1 - multiplier)
            if x < 1e-12:
                x = 0.0
        return None


def _one_turn(points: Array) -> Array:
    """The points of a periodic orbit, without the repeats that rounding may disguise."""
    size = len(points)
    for period in range(1, size):
        if size % period == 0 and np.allclose(points[period:], points[:-period], 1e-7, 1e-300):
            return points[:period]
    return points


def intensity_where_defined(mu: Colonization, x: ArrayLike) -> Array:
    """μ(x), or 0 where a user's formula breaks down: for searches far beyond its usual range."""

    def guarded(x: ArrayLike) -> ArrayLike:
        try:
            return mu(x)
        except (ArithmeticError, ValueError):
            return 0.0

    return np.fmax(evaluate(guarded, x), 0.0)
