"""The infinite-patch chain with density dependence: n′ = Bin(n + Poi(N μ(n/N)), s).

Thinning the occupied and the colonized patches apart gives n′ = Bin(n, s) + Poi(s N μ(n/N)), the
form used here.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common.arguments import non_negative, probability, real, whole
from spomlib.common.limits import MAX_COUNT, MAX_STEPS
from spomlib.common.types import Array, Integers, Seed

from ..asymptotics import fluctuations
from ..asymptotics.fluctuations import Autoregression, Gaussian
from ..asymptotics.large_deviations import LargeDeviations
from ..asymptotics.orbits import Cycle, LimitMap
from ..colonization import Colonization, evaluate_intensity, require_callable
from .paths import simulate_paths
from .unbounded import ExactDistributions

#: Beyond this mean, rounding distorts NumPy's Poisson sampler more than a normal distribution does.
_NORMAL_BEYOND = 1e11


def survive_and_arrive(
    n: Integers, survival: ArrayLike, arrivals: ArrayLike, rng: np.random.Generator
) -> Integers:
    """Draw Bin(n, survival) + Poi(arrivals), where both broadcast against `n`."""
    survival, arrivals = np.asarray(survival, dtype=float), np.asarray(arrivals, dtype=float)
    if arrivals.shape != n.shape:
        n, arrivals = np.broadcast_arrays(n, arrivals)
    if n.max(initial=0) + arrivals.max(initial=0) <= _NORMAL_BEYOND:
        return rng.binomial(n, survival) + rng.poisson(arrivals)
    if not (survival * n + arrivals).max() <= MAX_COUNT:
        raise OverflowError(
            f"a path has grown past {MAX_COUNT:.2g} and would overflow a 64-bit integer; take "
            "fewer steps, or density-dependent dynamics"
        )
    huge = arrivals > _NORMAL_BEYOND
    colonists = rng.poisson(np.where(huge, 0, arrivals))
    colonists[huge] = rng.normal(arrivals[huge], np.sqrt(arrivals[huge])).round()
    return rng.binomial(n, survival) + colonists


@dataclass(frozen=True)
class InfinitePatch:
    """The number of occupied patches where empty ones never run out.

    From n occupied patches, Poi(N μ(n/N)) more are colonized, and then each survives with
    probability s. As N grows, n_t/N follows the limit map f(x) = s(x + μ(x)), with Gaussian
    fluctuations of order 1/√N (Pollett, 2018).

    Parameters
    ----------
    s : float
        The probability that an occupied patch survives the extinction phase.
    mu : collections.abc.Callable
        The intensity of colonization, at least 0 for every x ≥ 0: `Logistic`, `Ricker`, `Hassell`,
        `Linear` or any callable. Where μ(0) > 0, extinction means the first visit to 0.
    N : float
        The system size, above 0: the scale of n on which density dependence acts.

    Examples
    --------
    >>> import spomlib as sp
    >>> model = sp.InfinitePatch(s=0.3, mu=sp.Ricker(r=4), N=200)
    >>> cycle = model.attractor(x0=0.5)
    >>> cycle.points.round(4), cycle.stable
    (array([0.5167, 1.2265]), True)
    >>> print(model.stationary_covariance(cycle)[0, 0].round(3))
    2.995
    """

    s: float
    mu: Colonization
    N: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "s", probability("s", self.s))
        require_callable("mu", self.mu)
        if (N := real("N", self.N)) <= 0:
            raise ValueError(f"N must be above 0, not {self.N}")
        object.__setattr__(self, "N", int(N) if N.is_integer() and N <= MAX_COUNT else N)

    def simulate(
        self, n0: int, steps: int, *, size: int | None = None, rng: Seed = None
    ) -> Integers:
        """Draw paths n_0, …, n_steps, up to 10⁸ values in all.

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start.
        steps : int
            The number of censuses after the first.
        size : int or None
            The number of independent paths. By default there is one, with no axis of its own.
        rng : int or numpy.random.Generator or None
            A seed or a generator. By default each call draws afresh.

        Returns
        -------
        numpy.ndarray
            Integers of shape (steps + 1,), or (size, steps + 1) where `size` is given.

        Raises
        ------
        OverflowError
            Where a path would outgrow a 64-bit integer.

        Examples
        --------
        On average the paths follow the limit map:

        >>> import spomlib as sp
        >>> model = sp.InfinitePatch(s=0.3, mu=sp.Ricker(r=4), N=200)
        >>> paths = model.simulate(n0=100, steps=2, size=10_000, rng=1)
        >>> print(paths.shape, (paths.mean(axis=0) / model.N).round(1))
        (10000, 3) [0.5 1.3 0.5]
        """
        return simulate_paths(self._step, n0, steps, size, rng)

    def transition_pmf(self, n: int) -> Array:
        """P(n′ = k | n) for k = 0, 1, …, until the terms fall below 1e-300.

        It takes up to two million patches, and raises `LimitError` beyond.
        """
        (distribution,) = self._exact.transitions(np.array([whole("n", n)]))
        return distribution.dense(distribution.stop)

    def distribution(self, n0: int, steps: int) -> Array:
        """The exact distribution of n_t at each census, leaving out terms below 1e-20.

        Parameters
        ----------
        n0 : int
            The number of patches occupied at the start.
        steps : int
            The number of censuses after the first.

        Returns
        -------
        numpy.ndarray
            P(n_t = k) in row t and column k. There are steps + 1 rows, and as many columns as the
            widest needs.

        Raises
        ------
        LimitError
            Where it would have to hold more than 10⁸ probabilities.

        Examples
        --------
        The first column is the probability of being extinct:

        >>> import spomlib as sp
        >>> model = sp.InfinitePatch(s=0.3, mu=sp.Ricker(r=1), N=20)
        >>> model.distribution(n0=2, steps=3)[:, 0].round(3)
        array([0.   , 0.112, 0.238, 0.337])
        """
        return self._exact.through_time(whole("n0", n0), _steps(steps))

    def quasi_stationary(self) -> Array:
        """The limit of P(n_t = n | not yet extinct): a pmf on 0, 1, …, with 0 at index 0.

        It extends until one step has a probability below 1e-14 of going further, and raises
        `LimitError` where that takes more than 6,000 patches.
        """
        return self._exact.quasi_stationary()

    def mean_extinction_time(self, n0: int) -> float:
        """The expected number of steps from `n0` occupied patches to none.

        The limits are those of `quasi_stationary` and of `NPatch.mean_extinction_time`.
        """
        if (n0 := whole("n0", n0)) == 0:
            return 0.0
        return math.inf if self.s == 1 else self._exact.mean_extinction_time(n0)

    def lifetime_exponent(self) -> float:
        """The limit V of log(mean time to extinction)/N as N grows, to 0.5%.

        All that `NPatch.lifetime_exponent` says holds here, on cycles and in chaos too. V is also
        infinite where the limit map grows without bound, since the chain may then never die out.
        So it is for `Linear` exactly at the extinction threshold: that chain is sure to die out,
        but its mean lifetime is infinite.

        Raises
        ------
        LimitError
            Where ever finer grids of occupancy do not agree on the value. That is common in chaos
            with s below about 0.04.

        Examples
        --------
        >>> import spomlib as sp
        >>> print(f"{sp.InfinitePatch(s=0.3, mu=sp.Ricker(r=2), N=200).lifetime_exponent():.2f}")
        0.49
        """
        return LargeDeviations(self.s, self.mu, finite=False).lifetime_exponent()

    def f(self, x: ArrayLike) -> Any:
        """The limit map s(x + μ(x)), which is E(n′ | n)/N at x = n/N."""
        return self._limit.f(_occupancy(x))

    def v(self, x: ArrayLike) -> Any:
        """s((1 − s)x + μ(x)), which is Var(n′ | n)/N at x = n/N."""
        return self._limit.v(_occupancy(x))

    def orbit(self, x0: float, steps: int) -> Array:
        """The orbit x_(t+1) = f(x_t) of the limit map, which n_t/N follows as N grows.

        Parameters
        ----------
        x0 : float
            The occupancy at the start, at least 0.
        steps : int
            The number of iterations.

        Returns
        -------
        numpy.ndarray
            x_0, …, x_steps, of shape (steps + 1,).

        Raises
        ------
        OverflowError
            Where the orbit passes 1e300.

        Examples
        --------
        >>> import spomlib as sp
        >>> model = sp.InfinitePatch(s=0.3, mu=sp.Ricker(r=4), N=200)
        >>> model.orbit(x0=0.5, steps=4).round(3)
        array([0.5  , 1.258, 0.512, 1.236, 0.515])
        """
        return self._limit.orbit(non_negative("x0", x0), _steps(steps))

    def fixed_points(self) -> list[Cycle]:
        """The fixed points of the limit map, stable or not, in increasing order.

        Besides 0, it finds where f crosses the diagonal between 1e-9 and 1e9. With a μ of your
        own it can miss a point where f only touches it, or two points within 0.3% of each other.
        """
        return self._limit.fixed_points()

    def attractor(self, x0: float, *, steps: int = 100_000) -> Cycle | None:
        """The fixed point or cycle on which the orbit from `x0` settles.

        Parameters
        ----------
        x0 : float
            The occupancy at the start, at least 0.
        steps : int
            The most iterations to take: at least 100, and 100,000 by default.

        Returns
        -------
        Cycle or None
            None where `steps` iterations show no cycle of up to 1,024 points: the orbit is chaotic,
            or grows without bound. The cycle is unstable only if the orbit lands exactly on it, as
            it does from x0 = 0.

        Examples
        --------
        The period doubles as r rises, and then gives way to chaos:

        >>> import spomlib as sp
        >>> models = {r: sp.InfinitePatch(s=0.3, mu=sp.Ricker(r), N=200) for r in (1, 4, 5, 6)}
        >>> [models[r].attractor(x0=0.5).period for r in (1, 4, 5)]
        [1, 2, 4]
        >>> print(models[6].attractor(x0=0.5, steps=2000))
        None
        """
        try:
            end = self._limit.settle(non_negative("x0", x0), _steps(steps, least=100))
        except OverflowError:
            return None
        return end if isinstance(end, Cycle) else None

    def lyapunov_exponent(self, x0: float, *, steps: int = 100_000) -> float:
        """The long-run mean of log|f′(x_t)| from `x0`, which is positive in chaos.

        Parameters
        ----------
        x0 : float
            The occupancy at the start, at least 0.
        steps : int
            The most iterations to take: at least 100, and 100,000 by default.

        Returns
        -------
        float
            It is exact where the orbit settles on a cycle. Otherwise it is the mean over the last
            nine tenths of `steps` iterations, with an error of the order of 1/√steps.

        Raises
        ------
        OverflowError
            Where the orbit grows without bound.

        Examples
        --------
        >>> import spomlib as sp
        >>> cycle, chaos = (sp.InfinitePatch(s=0.3, mu=sp.Ricker(r), N=200) for r in (5, 6))
        >>> round(cycle.lyapunov_exponent(x0=0.5), 3)
        -0.435
        >>> chaos.lyapunov_exponent(x0=0.5, steps=2000) > 0
        True
        """
        return self._limit.lyapunov_exponent(non_negative("x0", x0), _steps(steps, least=100))

    def gaussian(self, x0: float, steps: int, *, z0: float = 0.0) -> Gaussian:
        """The Gaussian approximation along the orbit from `x0`, for a start n_0 = N x0 + √N z0.

        Parameters
        ----------
        x0 : float
            The occupancy at the start, at least 0.
        steps : int
            The number of censuses after the first.
        z0 : float
            Z_0, the scaled deviation from `x0` at the start: 0 by default.

        Returns
        -------
        Gaussian
            The orbit x_t, with the mean and the covariances of Z_t = √N (n_t/N − x_t).

        Raises
        ------
        OverflowError
            Where the orbit or the variance overflows, as the variance does in chaos.

        Examples
        --------
        The mean and the standard deviation of n_t, from 100 patches:

        >>> import spomlib as sp
        >>> model = sp.InfinitePatch(s=0.3, mu=sp.Ricker(r=4), N=200)
        >>> limit = model.gaussian(x0=0.5, steps=2)
        >>> print((model.N * limit.mean).round(), ((model.N * limit.variance) ** 0.5).round(1))
        [100. 252. 102.] [ 0.  15.6  9.2]
        """
        return fluctuations.along(self._limit, self.orbit(x0, steps), real("z0", z0))

    def autoregression(self, cycle: Cycle) -> Autoregression:
        """The matrices A and Σ that take the fluctuations from one turn of a cycle to the next.

        Z_0 is at ``cycle.points[0]``. At a fixed point both are 1 × 1.
        """
        return fluctuations.autoregression(self._limit, cycle)

    def stationary_covariance(self, cycle: Cycle) -> Array:
        """The stationary covariance V of (Z_1, …, Z_d) on a stable cycle of d points.

        Z_0 is at ``cycle.points[0]``, and so is Z_d.
        """
        return fluctuations.stationary_covariance(self._limit, cycle)

    @property
    def _limit(self) -> LimitMap:
        return LimitMap(self.s, self.mu)

    @property
    def _exact(self) -> ExactDistributions:
        return ExactDistributions(self.s, self.mu, self.N)

    def _step(self, n: Integers, rng: np.random.Generator) -> Integers:
        arrivals = self.s * self.N * evaluate_intensity(self.mu, n / self.N)
        return survive_and_arrive(n, self.s, arrivals, rng)


def _steps(steps: int, least: int = 0) -> int:
    return whole("steps", steps, least=least, limit=MAX_STEPS)


def _occupancy(x: ArrayLike) -> Array:
    x = np.asarray(x, dtype=float)
    if not (valid := np.isfinite(x) & (x >= 0)).all():
        raise ValueError(f"x must be finite and at least 0, not {x[~valid].flat[0]}")
    return x
