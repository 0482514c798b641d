"""How abundance moves on: N′ = Bin(N, ω) + arrivals, whose mean μ(N) depends on a few terms.

The terms are formulas in the rates, and a complex step through one gives its exact derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from spomlib.common.limits import LimitError
from spomlib.fitting.parameters import Parameter

Values = Mapping[str, Any]

SURVIVAL = Parameter("survival", "logit", "interval", "survival")
RECRUITMENT = Parameter("recruitment", "log", "interval", "gain")
GROWTH = Parameter("growth", "log", "interval", "growth")
CAPACITY = Parameter("capacity", "log", "interval", positive=True)
IMMIGRATION = Parameter("immigration", "log", "interval", "gain", default=0.0, estimated=False)

#: A search will not follow a step to this many times the most that any count suggests.
_BOOM = 30


def complex_step(formula: Callable[[Any], Iterable[Any]], x: Any) -> list[Any]:
    """The derivative at x of each of a formula's results, exact to rounding."""
    step = 1e-100 * np.maximum(x, 1e-100)
    return [np.imag(result) / step for result in formula(x + 1j * step)]


class Transition(ABC):
    """Dynamics as the engine takes them, with derivatives."""

    parameters: tuple[Parameter, ...]
    #: Whether μ = γ N + ι, with the terms γ and ι.
    linear = False
    #: Whether μ is known to have no kink or jump in N.
    smooth = True
    #: Arrivals are binomial on this many patches less N, unless it is negative.
    patches = -1

    @abstractmethod
    def terms(self, rates: Values) -> tuple[Any, ...]:
        """ω, and then the terms of μ."""

    @abstractmethod
    def start(self, size: float, fixed: Values) -> dict[str, float]:
        """Rough rates that would hold a population near this size, beside those that are held."""

    @abstractmethod
    def arrivals(self, n: Any, *terms: Any) -> Any:
        """μ."""

    def term_gradient(self, rates: Values, name: str) -> list[Any]:
        """The derivative of each of `terms` by one rate."""
        return complex_step(lambda x: self.terms({**rates, name: x}), rates[name])

    def gradient(self, n: Any, *terms: Any) -> list[Any]:
        """The derivative of μ by each of its terms."""

        def moved(i: int, x: Any) -> list[Any]:
            return [self.arrivals(n, *terms[:i], x, *terms[i + 1 :])]

        return [complex_step(partial(moved, i), x)[0] for i, x in enumerate(terms)]

    def humped(self, *terms: Any) -> bool:
        """Whether μ may fall from a hump that the mean of the arrivals can itself come near."""
        return not self.linear

    @np.errstate(all="ignore")
    def refuse_boom(self, most: float, rates: Values) -> None:
        """Raise if one step leads from `most` animals, or fewer, to far more."""
        n, (survival, *terms) = np.ceil(np.geomspace(1, most, 12))[:, None, None], self.terms(rates)
        if self.humped(*terms) and (n * survival + self.arrivals(n, *terms)).max() > _BOOM * most:
            raise LimitError(
                f"at these rates {self!r} takes abundance to over {_BOOM} times what any count "
                "suggests. Check the rates that are held"
            )


class LinearTransition(Transition):
    linear = True

    def arrivals(self, n: Any, *terms: Any) -> Any:
        offspring, influx = terms
        return n * offspring + influx

    def gradient(self, n: Any, *terms: Any) -> list[Any]:
        return [n, 1.0]


class Constant(LinearTransition):
    parameters = (RECRUITMENT, SURVIVAL)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return rates["survival"], 0.0, rates["recruitment"]

    def start(self, size: float, fixed: Values) -> dict[str, float]:
        return {"survival": 0.6, "recruitment": 0.4 * size}


class NoTrend(LinearTransition):
    parameters = (SURVIVAL,)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return rates["survival"], 0.0, (1 - rates["survival"]) * rates["abundance"]

    def start(self, size: float, fixed: Values) -> dict[str, float]:
        return {"survival": 0.6}


class Autoregressive(LinearTransition):
    parameters = (RECRUITMENT, SURVIVAL, IMMIGRATION)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return rates["survival"], rates["recruitment"], rates["immigration"]

    def start(self, size: float, fixed: Values) -> dict[str, float]:
        return {"survival": 0.6, "recruitment": 0.4, "immigration": 0.1 * size}


class Trend(LinearTransition):
    parameters = (GROWTH, IMMIGRATION)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return 0.0, rates["growth"], rates["immigration"]

    def start(self, size: float, fixed: Values) -> dict[str, float]:
        return {"growth": 1.0, "immigration": 0.1 * size}


class RickerTransition(Transition):
    """μ = N exp(r (1 − h(N)/h(K))) + ι, where h is the crowding."""

    parameters = (GROWTH, CAPACITY, IMMIGRATION)

    def __repr__(self) -> str:
        return "density dependence"

    def crowding(self, n: Any) -> Any:
        return n

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return 0.0, rates["growth"], self.crowding(rates["capacity"]), rates["immigration"]

    def start(self, size: float, fixed: Values) -> dict[str, float]:
        return {"growth": 0.2, "capacity": 2 * size + 1, "immigration": 0.1 * size}

    def arrivals(self, n: Any, *terms: Any) -> Any:
        growth, full, influx = terms
        return n * np.exp(growth * (n > 0) * (1 - self.crowding(n) / full)) + influx

    def gradient(self, n: Any, *terms: Any) -> list[Any]:
        growth, full, _ = terms
        young, share = self.arrivals(n, growth, full, 0.0), self.crowding(n) / full
        return [young * (1 - share), young * share * (growth / full), 1.0]

    def humped(self, *terms: Any) -> bool:
        growth, full, influx = terms  # The hump is at K/r, where μ = (K/r) e^(r − 1) + ι.
        return bool(np.any(np.exp(growth.clip(max=1) - 1) + influx * growth / full > 0.9))


class GompertzTransition(RickerTransition):
    def humped(self, *terms: Any) -> bool:
        return False

    def crowding(self, n: Any) -> Any:
        return np.log1p(n)


DYNAMICS = {
    "constant": Constant(),
    "notrend": NoTrend(),
    "autoreg": Autoregressive(),
    "trend": Trend(),
    "ricker": RickerTransition(),
    "gompertz": GompertzTransition(),
}
