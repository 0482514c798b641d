"""What a visit records of the animals that are there."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import betainc, betaincc, betaincinv, ndtr, xlog1py, xlogy

from spomlib.common.limits import MAX_COUNT, LimitError
from spomlib.common.types import Array, Integers
from spomlib.engine.numerics.special import digamma_step, log_beta_binomial, log_binomial
from spomlib.engine.one_stage.lattice import visits
from spomlib.fitting.design.predictor import LINKS
from spomlib.fitting.parameters import Parameter

DETECTION = Parameter("detection", "logit", "visit", "detection")
#: 0 at an ordinary visit, and 1 + detection at a blank one. No keyword can clash with its name.
BLANK = Parameter("blank visit", "log", "visit")

#: The step of a numerical derivative on the link scale, and the weights of its four points.
_STEP, _STENCIL = 1e-3, {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
#: The most records in a sum on each side of a mode, and the most that are quicker to add from 0.
_LONGEST_SUM, _SHORT_TAIL = 100_000, 300


class Observation(ABC):
    """The distribution of what one visit records, given n animals. Visits are independent given n.

    For a distribution of your own, set `parameters` and define `log_pmf` and `draw`. All else is
    derived from those. Each takes the rates last, in the order of `parameters`, and all arguments
    are arrays that broadcast. A fit with such a distribution cannot be saved.
    """

    #: The rates of the distribution, each at the level "visit". A fit starts each from its default,
    #: or 0.5.
    #:
    #: :meta hide-value:
    parameters: tuple[Parameter, ...] = (DETECTION,)
    #: The most that a visit can record.
    most = np.inf
    #: How the engine evaluates it, whether its mean is linear in n, and whether it takes the
    #: animals that it counts out of reach.
    kind, linear, removes = visits.TABLE, False, False

    @abstractmethod
    def log_pmf(self, y: Any, n: Any, *rates: Any) -> Any:
        """log P(the visit records y | n), and −inf where it cannot.

        Parameters
        ----------
        y : numpy.ndarray
            The records, as whole numbers.
        n : numpy.ndarray
            The abundances, as whole numbers.
        *rates : numpy.ndarray
            The value of each of `parameters`.

        Returns
        -------
        numpy.ndarray
            In the shape to which the arguments broadcast.

        Examples
        --------
        >>> import spomlib as sp
        >>> from scipy import stats
        >>> class Calls(sp.Observation):
        ...     parameters = (sp.Parameter("calls", "log", "visit", role="detection"),)
        ...     def log_pmf(self, y, n, calls):
        ...         return stats.poisson.logpmf(y, calls * n)
        ...     def draw(self, n, rng, calls):
        ...         return rng.poisson(calls * n)
        >>> Calls().log_pmf(0, 4, 0.5).item()
        -2.0
        """

    @abstractmethod
    def draw(self, n: Any, rng: np.random.Generator, *rates: Any) -> Any:
        """Draw a record for each abundance.

        Parameters
        ----------
        n : numpy.ndarray
            The abundances, of shape (site, period, visit).
        rng : numpy.random.Generator
            The source of all random numbers.
        *rates : numpy.ndarray
            The value of each of `parameters`.

        Returns
        -------
        numpy.ndarray
            Whole numbers, in the shape of `n`.

        Examples
        --------
        >>> import spomlib as sp
        >>> import numpy as np
        >>> from scipy import stats
        >>> class Calls(sp.Observation):
        ...     parameters = (sp.Parameter("calls", "log", "visit", role="detection"),)
        ...     def log_pmf(self, y, n, calls):
        ...         return stats.poisson.logpmf(y, calls * n)
        ...     def draw(self, n, rng, calls):
        ...         return rng.poisson(calls * n)
        >>> Calls().draw(np.zeros((1, 1, 3), int), np.random.default_rng(), 0.5)
        array([[[0, 0, 0]]])
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def slopes(self, y: Any, n: Any, *rates: Any) -> list[Any]:
        """The derivative of `log_pmf` by each rate: by differences, good to about ten digits.

        Define it where you need the gradient at a rate of exactly 0 or 1.

        Parameters
        ----------
        y : numpy.ndarray
            The records, as whole numbers.
        n : numpy.ndarray
            The abundances, as whole numbers.
        *rates : numpy.ndarray
            The value of each of `parameters`.

        Returns
        -------
        list[numpy.ndarray]
            One array for each rate, in the shape to which the arguments broadcast.

        Examples
        --------
        >>> import spomlib as sp
        >>> from scipy import stats
        >>> class Calls(sp.Observation):
        ...     parameters = (sp.Parameter("calls", "log", "visit", role="detection"),)
        ...     def log_pmf(self, y, n, calls):
        ...         return stats.poisson.logpmf(y, calls * n)
        ...     def draw(self, n, rng, calls):
        ...         return rng.poisson(calls * n)
        >>> Calls().slopes(3, 4, 0.5)[0].round(8).item()  # y/calls − n
        2.0
        """
        slopes = []
        for i, (parameter, rate) in enumerate(zip(self.parameters, rates, strict=True)):
            (link, inverse, by_link), derivative = LINKS[parameter.link], 0.0
            for steps, weight in _STENCIL.items():
                moved = inverse(link(rate) + steps * _STEP)
                derivative += weight * self.log_pmf(y, n, *rates[:i], moved, *rates[i + 1 :])
            slopes.append(derivative / (_STEP * by_link(rate)))
        return slopes

    def below(self, y: Any, n: Any, *rates: Any) -> Any:
        """P(the visit records less than y | n)."""
        if np.max(y) >= _SHORT_TAIL:
            return self._sums(y, n, *rates)[0]
        y, n, *each = np.broadcast_arrays(y, n, *rates)
        cdf = np.zeros(y.shape)
        for k in range(int(y.max(initial=0))):
            at = k < y
            cdf[at] += np.exp(self.log_pmf(np.array(k), n[at], *(x[at] for x in each)))
        return cdf

    def mean(self, n: Any, *rates: Any) -> Any:
        """The mean record of each visit, along the last axis."""
        return self._sums(np.inf, n, *rates)[1]

    @np.errstate(all="ignore")
    def _sums(self, y: Any, n: Any, *rates: Any) -> Array:
        """P(Y < y) and the mean, outwards from a mode: their cost follows the spread."""
        shape = np.broadcast(y, n, *rates).shape
        y, n, *each = (x.ravel() for x in np.broadcast_arrays(y, n, *rates))
        mode, top = np.zeros(len(n), np.int64), int(min(self.most, MAX_COUNT))
        highest = y.clip(max=top).astype(np.int64)
        for power in reversed(range(int(n.max()).bit_length() + 4)):
            tried = (mode + np.array([[0], [-1], [1]]) * 2**power).clip(0, highest)
            mode = np.choose(np.fmax(self.log_pmf(tried, n, *each), -np.inf).argmax(axis=0), tried)
        sums, at, reach = np.zeros((3, len(n))), np.arange(len(n)), 0
        while at.size:
            if reach > _LONGEST_SUM:
                raise LimitError(
                    f"the probabilities of {self!r} do not add up to 1 within {_LONGEST_SUM:,} of "
                    "their mode"
                )
            steps = reach + np.arange(min(16 + reach // 4, 1 + 200_000 // at.size))[:, None]
            k, reach = mode[at] + np.vstack([steps, -1 - steps]), reach + len(steps)
            pmf = np.exp(self.log_pmf(k.clip(0, top), n[at], *(x[at] for x in each)))
            pmf = np.where((k >= 0) & (k <= top) & (pmf > 0), pmf, 0.0)
            sums[:, at] += [(pmf * weight).sum(axis=0) for weight in (k < y[at], k, 1)]
            # A pmf's own rounding grows with its argument.
            whole = sums[2, at] > 1 - 1e-10 - 1e-14 * mode[at]
            at = at[~whole & ((mode[at] > reach) | (mode[at] + reach < y[at]))]
        return sums.reshape(3, *shape)

    def start(self, detection: float) -> dict[str, float]:
        """A rough value for each rate."""
        return {
            p.name: detection if p.role == "detection" else p.default or 0.5
            for p in self.parameters
        }

    def as_counts(self, y: Integers) -> Any:
        """Roughly what plain counts would have shown, from which a fit starts."""
        return y + self.taken(y) / 2

    def taken(self, y: Integers) -> Integers:
        """The animals that earlier visits of the period put out of each visit's reach."""
        return y.clip(min=0).cumsum(axis=-1) - y.clip(min=0) if self.removes else np.zeros_like(y)

    def certain(self, y: Integers) -> Integers:
        """The least abundance that each period's records allow."""
        return np.zeros_like(y[..., 0])

    def blank(self, detection: Array) -> dict[str, Any]:
        """The rates at which a visit records 0 with probability (1 − detection)^n."""
        return {"detection": detection}


class OrBlank(Observation):
    """A user's distribution, and a further rate that turns a visit into such a `blank` one."""

    def __init__(self, own: Observation) -> None:
        self._own, self.parameters, self.most = own, (*own.parameters, BLANK), own.most

    def log_pmf(self, y: Any, n: Any, *rates: Any) -> Any:
        *own, blank = rates
        none = np.where(y == 0, xlog1py(n, 1 - np.maximum(blank, 1)), -np.inf)
        return np.where(blank > 0, none, self._own.log_pmf(y, n, *own))

    def slopes(self, y: Any, n: Any, *rates: Any) -> list[Any]:
        return [np.zeros(np.broadcast(y, n).shape)] * len(rates)  # Only the posterior is asked for.

    def draw(self, n: Any, rng: np.random.Generator, *rates: Any) -> Any:
        return self._own.draw(n, rng, *rates[:-1]) * (rates[-1] == 0)

    def blank(self, detection: Array) -> dict[str, Any]:
        return {p.name: p.default or 0.5 for p in self.parameters} | {BLANK.name: 1 + detection}


class Binomial(Observation):
    """Each animal is counted with probability `detection`."""

    kind, linear = visits.BINOMIAL, True

    def log_pmf(self, y: Any, n: Any, *rates: Any) -> Any:
        return log_binomial(y, n, rates[0])

    def slopes(self, y: Any, n: Any, *rates: Any) -> list[Any]:
        return [y / np.maximum(rates[0], 1e-300) - (n - y) / (1 - rates[0])]

    def draw(self, n: Any, rng: np.random.Generator, *rates: Any) -> Any:
        return rng.binomial(n, rates[0])

    def below(self, y: Any, n: Any, *rates: Any) -> Any:
        return np.where(y > n, 1.0, np.where(y > 0, betaincc(y, n - y + 1, rates[0]), 0.0))

    def mean(self, n: Any, *rates: Any) -> Any:
        return n * rates[0]

    def certain(self, y: Integers) -> Integers:
        return (y.clip(min=0) + self.taken(y)).max(axis=-1)


class Removal(Binomial):
    """Each pass catches some of the animals that the period's earlier passes left."""

    removes = True

    def draw(self, n: Any, rng: np.random.Generator, *rates: Any) -> Any:
        y, p = np.zeros(n.shape, dtype=np.int64), np.broadcast_to(rates[0], n.shape)
        for v in range(n.shape[-1]):
            y[..., v] = rng.binomial(n[..., v] - y.sum(axis=-1), p[..., v])
        return y

    def mean(self, n: Any, *rates: Any) -> Any:
        return n * first_caught(np.broadcast_arrays(rates[0], n)[0])


def first_caught(p: Array) -> Array:
    """The probability that each pass is the one to catch an animal."""
    left = np.cumprod(1 - p, axis=-1)
    return p * np.concatenate([np.ones_like(left[..., :1]), left[..., :-1]], axis=-1)


class BetaBinomial(Binomial):
    """Each visit draws its own detection from Beta(p φ, (1 − p) φ)."""

    parameters = (
        DETECTION,
        Parameter("detection_dispersion", "log", "visit", "dispersion", positive=True),
    )
    kind = visits.BETA_BINOMIAL

    def log_pmf(self, y: Any, n: Any, *rates: Any) -> Any:
        p, phi = rates
        return log_beta_binomial(y, n, p * phi, (1 - p) * phi)

    def slopes(self, y: Any, n: Any, *rates: Any) -> list[Any]:
        p, phi = rates
        seen, missed = digamma_step(p * phi, y), digamma_step((1 - p) * phi, n - y)
        return [phi * (seen - missed), p * seen + (1 - p) * missed - digamma_step(phi, n)]

    def draw(self, n: Any, rng: np.random.Generator, *rates: Any) -> Any:
        p, phi = rates
        shapes = (p * phi).clip(min=1e-300), ((1 - p) * phi).clip(min=1e-300)
        return rng.binomial(n, rng.beta(*shapes, n.shape))

    def below(self, y: Any, n: Any, *rates: Any) -> Any:
        shape = np.broadcast(y, n, *rates).shape
        *record, n = (x.ravel() for x in np.broadcast_arrays(y, *rates, n))
        # As n grows, a count passes from y − 1 to y once at most. So one running sum of the
        # probabilities of that step serves all the neighbours that share a record.
        is_first = np.append(True, np.diff(record).any(axis=0))
        y, p, phi = (x[is_first] for x in record)
        lengths = (np.maximum.reduceat(n, np.flatnonzero(is_first)) - y + 1).clip(min=0)
        if lengths.sum() > 100 * len(n):
            far = Observation.below if y.max() < _SHORT_TAIL else BetaBinomial._by_quadrature
            return far(self, record[0], n, *record[1:]).reshape(shape)
        starts, run = lengths.cumsum() - lengths, is_first.cumsum() - 1
        k, a, size = (np.repeat(x, lengths) for x in (y - 1, p * phi, phi))
        m = k + np.arange(len(k)) - np.repeat(starts, lengths)
        steps = np.exp(log_beta_binomial(k.clip(min=0), m.clip(min=0), a, size - a))
        passed = np.append(0, (steps * (k >= 0) * (a + k) / (size + m.clip(min=0))).cumsum())
        reached = passed[starts[run] + (n - y[run] + 1).clip(min=0)] - passed[starts[run]]
        return ((1 - reached).clip(0, 1) * (y[run] > 0)).reshape(shape)

    def _by_quadrature(self, y: Any, n: Any, *rates: Any) -> Any:
        # Fewer than y are seen if detection lies below the y-th least of n uniform numbers. Both
        # have beta distributions, and a quadrature over the narrower gives about five digits.
        y, n, p, phi = (x[..., None] for x in np.broadcast_arrays(y, n, *rates))
        detection, order = np.array([p * phi, (1 - p) * phi]), np.array([y, n - y + 1]).clip(min=1)
        narrow, wide = np.where(phi < n, [order, detection], [detection, order])
        nodes, weights = np.polynomial.hermite_e.hermegauss(16)
        cdf = betainc(*wide, betaincinv(*narrow, ndtr(nodes)))
        cdf = np.where(y > n, 1.0, np.where(phi < n, cdf, 1 - cdf) * (y > 0))
        return cdf @ weights / weights.sum()

    def start(self, detection: float) -> dict[str, float]:
        return {"detection": detection, "detection_dispersion": 20.0}

    def blank(self, detection: Array) -> dict[str, Any]:
        return {"detection": detection, "detection_dispersion": 1e14}


class Presence(Observation):
    """A visit records 1 if it detects any animal."""

    kind, most = visits.PRESENCE, 1

    def log_pmf(self, y: Any, n: Any, *rates: Any) -> Any:
        none = xlog1py(n, -rates[0])
        return np.where(y == 0, none, xlogy(1, -np.expm1(none) * (y == 1)))

    def slopes(self, y: Any, n: Any, *rates: Any) -> list[Any]:
        odds = 1 / np.expm1(-xlog1py(n, -rates[0]))
        return [n / (1 - rates[0]) * np.where(y == 0, -1, odds)]

    def draw(self, n: Any, rng: np.random.Generator, *rates: Any) -> Any:
        return rng.binomial(n, rates[0]).clip(max=1)

    def mean(self, n: Any, *rates: Any) -> Any:
        return -np.expm1(xlog1py(n, -rates[0]))

    def as_counts(self, y: Integers) -> Any:
        share = ((y == 1).sum() + 0.5) / ((y >= 0).sum() + 1)
        return y * -np.log1p(-share) / share

    def certain(self, y: Integers) -> Integers:
        return y.max(axis=-1).clip(min=0)


OBSERVATIONS = {
    "binomial": Binomial(),
    "beta_binomial": BetaBinomial(),
    "removal": Removal(),
    "presence": Presence(),
}
