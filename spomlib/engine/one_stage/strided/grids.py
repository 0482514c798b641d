"""Choose a window and a stride for each period of one site, such that they carry its likelihood.

    window: where α_t β_t / L > e^−depth;     stride: the largest h with 2 sin²(π/h) > depth · |f″|,

where f is the logarithm of the summand.

The search starts from every abundance that could matter, and zooms in. A coarse grid can miss the
top of a mode by a slack that its curvature gives, so all within that slack of the best is kept:
a second mode widens the window, and is never traded for the first.
"""

from typing import Any, NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...limits import MAX_PAIRS, MAX_STRIDED
from .. import initial
from ..chain import CountChain
from .sweeps import Grid, Sweep, exact, rough

#: The states of a period in a first, coarse pass, and the most passes.
_POINTS, _PASSES = 32, 40

#: A finite shape with which a negative binomial distribution is as good as Poisson.
_POISSON_SHAPE = 1e18

#: Added to P(Y < y), so that the weight of an `asked` count has a logarithm.
OFFSET = 1e-3


class NoGrid(Exception):
    """No grid within the limits of size carries this site."""


class _NoPath(NoGrid):
    """Every path through these windows is impossible."""


class Filtered(NamedTuple):
    """One period's distribution given the counts so far, on evenly spaced states."""

    period: int
    states: Array
    stride: float
    log_pmf: Array


class SweptGrid(NamedTuple):
    """A grid, and what a sweep over it found."""

    grid: Grid
    sweep: Sweep
    log_likelihood: float
    #: By state: its period, the abundances that it stands for, and its load, as in `rough`.
    period: Integers
    width: Array
    load: Array

    @property
    def ends(self) -> Integers:
        """(2, period): the places of each period's first state and of its last."""
        return np.array([self.grid.starts[:-1], self.grid.starts[1:] - 1])

    def longest_stride(self, fineness: float) -> Array:
        """By period. The sum over every h-th state errs by about exp(−2 sin²(π/h)/curvature)."""
        sine = np.sqrt(self._most(self.load) / 2) * fineness
        return np.where(sine < 1, np.floor(np.pi / np.arcsin(sine)), 1)

    def coarseness(self, depth: float) -> Array:
        """By period, the square of the grid's step in conditional standard deviations."""
        # The load is known only where the mass seems to be. A mode may also hide between any two
        # neighbouring states whose steps lead far apart.
        n, arriving = self.grid.states, self.grid.arrivals.clip(max=MAX_STRIDED)
        survival, shape = self.grid.survival[self.period], self.grid.shape[self.period]
        variance = n * survival * (1 - survival) + arriving * (1 + arriving / shape)
        apart = np.where(
            survival[1:] > 0,
            2 * np.diff(n * survival + arriving) ** 2 / (variance[1:] + variance[:-1]),
            np.diff(_steadied(arriving, shape)) ** 2,
        )
        skipped = (
            (np.diff(n) > 1) & (np.diff(self.period) == 0) & (self.period[1:] < self.period[-1])
        )
        hidden = np.append(0, np.where(skipped, apart, 0))
        return self._most(np.fmax(self.load * (self.width**2 - 1) / depth, hidden))

    def windows(self, depth: float) -> tuple[Array, Array]:
        """The ends of what may matter in each period, allowing for the grid's slack."""
        # Half a step off costs up to a quarter of the coarseness. A finer grid's sum loses less.
        coarseness, (first, last) = self.coarseness(depth), self.ends
        slack = np.maximum(coarseness / 4 - 2, coarseness / 20)
        kept = self.sweep.posterior > -depth - slack.sum() - 2 * slack.max()
        places = np.arange(len(kept))
        low, high = (
            sign * self._most(np.where(kept, sign * places, -len(kept))) for sign in (-1, 1)
        )
        states = self.grid.states
        return states[np.maximum(low - 1, first)], states[np.minimum(high + 1, last)]

    @property
    def posterior(self) -> Array:
        """By state, the probability of the abundances that it stands for."""
        return np.exp(self.sweep.forward if self.grid.filtering else self.sweep.posterior)

    def filtered(self, t: int, depth: float) -> Filtered:
        """A period of the last pass, less the ends where the exact sums have left out steps."""
        first, last = self.grid.starts[t : t + 2]
        kept = first + np.flatnonzero(self.sweep.posterior[first:last] > -depth)
        at, stride = slice(kept[0], kept[-1] + 1), self.width[first]
        return Filtered(t, self.grid.states[at], stride, self.sweep.forward[at] - np.log(stride))

    def _most(self, values: Any) -> Any:
        return np.maximum.reduceat(values, self.grid.starts[:-1])


class GridSearch:
    """One site's counts `y`, which may stop early. An `asked` visit of the last says "fewer".

    With a `start`, they begin at its period, where it stands for all the counts so far.
    """

    def __init__(
        self,
        chain: CountChain,
        site: int,
        y: Integers,
        asked: int | None = None,
        start: Filtered | None = None,
    ) -> None:
        self.chain, self.first, self.asked, self.start = chain, chain.first[site], asked, start
        periods = np.arange(start.period if start else 0, len(y))
        y = y[periods]
        self.y, self.taken, self.made = y, chain.taken[site, periods], y >= 0
        if asked is not None:
            self.made[-1, asked] = False
        terms, rates = (x[site % len(x)] for x in (chain.terms, chain.visit_rates))
        #: (term, period). The last period has no step, and its terms are never used.
        self.terms = (terms if len(terms) else np.zeros((1, terms.shape[1]))).T
        self.terms = self.terms.take(periods, axis=1, mode="wrap")
        self.shape = np.where(chain.arrivals.kind == initial.POISSON, np.inf, self.terms[1])
        self.shape[-1] = np.inf if len(y) == 1 else self.shape[-2]
        #: (rate, period, visit).
        self.rates = np.moveaxis(rates[periods % len(rates)] + np.zeros((*y.shape, 1)), -1, 0)
        # Most distributions allow no fewer animals than were counted, and perfect detection no
        # more.
        nearby = np.add.outer([-1, 1], y.clip(min=1))
        fewer, more = (chain.observation.log_pmf(y, nearby, *self.rates) == -np.inf) & self.made
        self.floor = (self.taken * self.made + y * fewer).max(axis=1)
        self.ceiling = np.where(more, y + self.taken, np.inf).min(axis=1)
        self.made[0] &= start is None

    def visits(self, period: Integers, states: Array) -> tuple[Any, ...]:
        """The arguments of an observation's methods, by (state, visit)."""
        within = (states.astype(np.int64)[:, None] - self.taken[period]).clip(min=0)
        return self.y[period].clip(min=0), within, *self.rates[:, period]

    def refine(self, depth: float, fineness: float = 1) -> tuple[SweptGrid, Array]:
        """The last pass, with `exact`'s sums. Strides are `fineness` times finer than need be."""
        found, points = self._first_pass(depth), np.full(len(self.y), _POINTS)
        stride, settled = np.full(len(self.y), np.inf), False
        for _ in range(_PASSES):
            low, high = found.grid.states[found.ends]
            cut_below, cut_above = found.sweep.posterior[found.ends] > -depth
            span, allowed = high - low + 1, found.longest_stride(fineness)
            allowed[cut_below & (low == self.floor)] = 1  # A hump with an edge is not smooth.
            cut_below, cut_above = cut_below & (low > self.floor), cut_above & (high < self.ceiling)
            if ((stride <= allowed) & ~cut_below & ~cut_above).all():
                return self._finish(found, depth)

            wanted = np.ceil(0.9 * np.minimum(allowed, span))
            if settled := settled or np.isfinite(stride).all():  # Never undo a correction.
                wanted = np.minimum(wanted, stride)
            else:
                low, high = found.windows(depth)
            low = np.maximum(low - span * cut_below, self.floor)
            high = np.minimum(high + span * cut_above, self.ceiling)
            points = np.where((high - low > 0.6 * span) & np.isinf(stride), 2 * points, points)
            stride = np.where(settled | (high - low < 1.7 * points * wanted), wanted, np.inf)
            found = self._pass(low, high, stride, points, depth)
        raise NoGrid

    def _first_pass(self, depth: float) -> SweptGrid:
        """A pass over every path that could come within e^−depth of the likelihood."""
        points, budget = np.full(len(self.y), _POINTS), depth + 30 + 3 * self.made.size
        # No abundance makes a binomial count likelier than this.
        spread = 2 * self.y * (1 - self.rates[0]) * (self.made & self.chain.binomial)
        best = -np.log(spread.clip(min=1)).sum(axis=1) / 2
        for _ in range(8):
            try:
                found = self._pass(*self._reach(budget), np.inf * points, points, depth)
            except _NoPath:
                budget *= 8
                continue
            least = found.log_likelihood - np.log1p(found.coarseness(depth)).sum() / 2
            if (need := depth + best.sum() - best.min() - least) <= budget:
                return found
            return self._pass(*self._reach(need), np.inf * points, points, depth)
        raise NoGrid

    def _reach(self, budget: float) -> tuple[Array, Array]:
        """Outside these windows a count, or a step, has a probability under e^−budget."""
        chain, (mean, shape) = self.chain, self.first
        # Both come from Bernstein's inequality, which for a count is solved for N.
        p = self.rates[0] * (self.made & chain.binomial)
        half = budget * (1 - p) / 2
        least = (np.sqrt((self.y - budget).clip(min=0) + half) - np.sqrt(half)) ** 2 / p
        most = (np.sqrt(self.y + budget + half) + np.sqrt(half)) ** 2 / p
        low = np.where(p > 0, self.taken + least, 0).max(axis=1)
        high = np.where(p > 0, self.taken + most, np.inf).min(axis=1)
        if self.start:
            low[0], high[0] = self.start.states[[0, -1]]
        for t in np.flatnonzero(high == np.inf):
            if t:
                n = _spaced(low[t - 1], high[t - 1], np.linspace(0, 1, 65), np.inf)
                arriving = chain.dynamics.arrivals(n, *self.terms[2:, t - 1]).clip(max=MAX_STRIDED)
                centre, excess = self.terms[0, t - 1] * n + arriving, arriving / self.shape[t - 1]
            else:
                arriving = centre = mean
                excess = mean / shape if chain.initial.kind == initial.NEGATIVE_BINOMIAL else 0.0
            reach = np.sqrt(2 * budget * (centre + arriving * excess))
            low[t] = max(np.min(centre - reach), self.floor[t])
            high[t] = np.max(centre + reach + budget * (1 + excess))
            if not t and chain.initial.kind == initial.ZERO_INFLATED:
                low[t] = self.floor[t]
            high[t] = min(high[t] if high[t] > low[t] else 2 * low[t], self.ceiling[t], MAX_STRIDED)
        low, high = np.maximum(np.floor(low), self.floor), np.minimum(np.ceil(high), self.ceiling)
        return low, high.clip(max=MAX_STRIDED)

    def _pass(
        self, low: Array, high: Array, stride: Array, points: Integers, depth: float
    ) -> SweptGrid:
        """Sweep over windows, each at its stride or, if that is infinite, at so many points."""
        if self.start:
            (low[0], high[0]), stride[0] = self.start.states[[0, -1]], self.start.stride
        if not (low <= high).all():
            raise _NoPath
        even = np.where(high - low < points, np.where(np.isinf(stride), 1, stride), stride)
        sizes = np.where(np.isinf(even), points, np.ceil((high - low) / even) + 1)
        if high.max() > MAX_STRIDED or sizes[1:] @ sizes[:-1] + 20 * sizes.sum() > MAX_PAIRS:
            raise NoGrid
        sizes = sizes.astype(np.int64)
        period = np.repeat(np.arange(len(sizes)), sizes)
        place, step = np.arange(len(period)) - (sizes.cumsum() - sizes)[period], even[period]
        coarse = _spaced(
            low[period], high[period], place / (points - 1)[period], self.shape[period]
        )
        states = np.where(np.isinf(step), coarse, low[period] + place * step)
        new = (place == 0) | (states > np.roll(states, 1))
        states, period, place, step = states[new], period[new], place[new], step[new]
        gap = np.where(place == 0, np.roll(states, -1) - states, states - np.roll(states, 1))
        width, sizes = np.where(np.isinf(step), gap, step), np.bincount(period)

        log_counts = self._log_counts(period, states)
        grid = Grid(
            states,
            np.append(0, sizes.cumsum()),
            np.append(0, (sizes[1:] * sizes[:-1]).cumsum()),
            log_counts + np.log(width),
            np.fmin(self.chain.dynamics.arrivals(states, *self.terms[2:, period]), 1e300),
            self.terms[0].copy(),
            self.shape,
            self.chain.filtering,
        )
        load, *by_state = np.empty((4, len(states)))
        sweep = Sweep(np.empty(grid.steps[-1]), *by_state)
        if not (log_likelihood := rough(grid, sweep, log_counts, depth, load)) > -np.inf:
            raise _NoPath
        return SweptGrid(grid, sweep, log_likelihood, period, width, load)

    def _log_counts(self, period: Integers, states: Array) -> Array:
        """log P(a period's counts | each state), and in the first period log P(the state)."""
        observation, visits = self.chain.observation, self.visits(period, states)
        logs = np.where(self.made[period], observation.log_pmf(*visits), 0.0).sum(axis=1)
        if not (logs <= 1e-9).all():
            raise NoGrid  # The whole lattice says what is wrong with such a distribution.
        if self.start:
            logs[period == 0] += self.start.log_pmf
        else:
            logs[period == 0] += self.chain.initial.log_pmf(states[period == 0], *self.first)
        if self.asked is not None:
            last = period == period[-1]
            logs[last] += np.log(OFFSET + observation.below(*(x[last, self.asked] for x in visits)))
        return logs

    def _finish(self, found: SweptGrid, depth: float) -> tuple[SweptGrid, Array]:
        grid, sums = found.grid, np.zeros((len(found.period), 3))
        faint = (grid.arrivals < 1e-290) & (grid.states > 0) & (found.period < found.period[-1])
        if faint.any() and not self.chain.dynamics.linear:  # Such a mean has underflowed.
            raise NoGrid
        if not self.chain.dynamics.smooth and self._kinked(found):
            raise NoGrid
        return found._replace(log_likelihood=exact(grid, found.sweep, depth, sums)), sums

    def _kinked(self, found: SweptGrid) -> bool:
        """Whether μ has a kink or a jump between the states. Fourth differences show either."""
        for t, (low, high) in enumerate(found.grid.states[found.ends].T[:-1]):
            step = 1 + 2 * ((high - low) // 40_000)
            mean = self.chain.dynamics.arrivals(np.arange(low, high + 1, step), *self.terms[2:, t])
            bent = np.abs(np.diff(mean, 4)) > 1e-8 * step + 1e-13 * mean.max()
            if bent.any() and found.width[found.grid.starts[t]] > 1:
                return True
        return False


def _steadied(n: Any, shape: Any) -> Any:
    """Abundance on the scale in which the arrivals have a standard deviation of 1."""
    shape = np.minimum(shape, _POISSON_SHAPE)
    return 2 * np.sqrt(shape) * np.arcsinh(np.sqrt(n / shape))


def _spaced(low: Any, high: Any, share: Array, shape: Any) -> Array:
    """Whole numbers between two, evenly spread on that scale."""
    place = (1 - share) * _steadied(low, shape) + share * _steadied(high, shape)
    shape = np.minimum(shape, _POISSON_SHAPE)
    return np.rint(shape * np.sinh(place / (2 * np.sqrt(shape))) ** 2).clip(low, high)
