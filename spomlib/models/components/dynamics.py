"""How abundance moves on: N′ = Bin(N, ω) + arrivals, whose mean μ(N) depends on a few terms.

The terms are formulas in the rates, and a complex step through one gives its exact derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spomlib.fitting.parameters import Parameter

Values = Mapping[str, Any]

SURVIVAL = Parameter("survival", "logit", "interval", "survival")
RECRUITMENT = Parameter("recruitment", "log", "interval", "gain")
GROWTH = Parameter("growth", "log", "interval", "growth")
CAPACITY = Parameter("capacity", "log", "interval", positive=True)
IMMIGRATION = Parameter("immigration", "log", "interval", "gain", default=0.0, estimated=False)


def complex_step(formula: Callable[[Values], Any], values: Values, name: str) -> list[Any]:
    """The derivative of each of a formula's results by one value, exact to rounding."""
    step = 1e-100 * np.maximum(values[name], 1e-100)
    return [np.imag(x) / step for x in formula({**values, name: values[name] + 1j * step})]


class Dynamics(ABC):
    """Unless a subclass says otherwise, μ = γ N + ι, and the terms are γ and ι."""

    parameters: tuple[Parameter, ...]
    linear = True
    #: Arrivals are binomial on this many patches less N, unless it is negative.
    patches = -1

    @abstractmethod
    def terms(self, rates: Values) -> tuple[Any, ...]:
        """ω, and then the terms of μ."""

    @abstractmethod
    def start(self, size: float) -> dict[str, float]:
        """Rough rates that would hold a population near this size."""

    def arrivals(self, n: Any, *terms: Any) -> Any:
        offspring, influx = terms
        return n * offspring + influx

    def gradient(self, n: Any, *terms: Any) -> list[Any]:
        """The derivative of `arrivals` by each term."""
        return [n, 1.0]

    def humped(self, *terms: Any) -> bool:
        """Whether μ falls from a hump that the mean of the arrivals can itself come near."""
        return False


class Constant(Dynamics):
    parameters = (RECRUITMENT, SURVIVAL)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return rates["survival"], 0.0, rates["recruitment"]

    def start(self, size: float) -> dict[str, float]:
        return {"survival": 0.6, "recruitment": 0.4 * size}


class NoTrend(Dynamics):
    parameters = (SURVIVAL,)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return rates["survival"], 0.0, (1 - rates["survival"]) * rates["abundance"]

    def start(self, size: float) -> dict[str, float]:
        return {"survival": 0.6}


class Autoregressive(Dynamics):
    parameters = (RECRUITMENT, SURVIVAL, IMMIGRATION)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return rates["survival"], rates["recruitment"], rates["immigration"]

    def start(self, size: float) -> dict[str, float]:
        return {"survival": 0.6, "recruitment": 0.4, "immigration": 0.1 * size}


class Trend(Dynamics):
    parameters = (GROWTH, IMMIGRATION)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return 0.0, rates["growth"], rates["immigration"]

    def start(self, size: float) -> dict[str, float]:
        return {"growth": 1.0, "immigration": 0.1 * size}


class Ricker(Dynamics):
    """μ = N exp(r (1 − h(N)/h(K))) + ι, where h is the crowding."""

    parameters = (GROWTH, CAPACITY, IMMIGRATION)
    linear = False

    def crowding(self, n: Any) -> Any:
        return n

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return 0.0, rates["growth"], self.crowding(rates["capacity"]), rates["immigration"]

    def start(self, size: float) -> dict[str, float]:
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


class Gompertz(Ricker):
    humped = Dynamics.humped

    def crowding(self, n: Any) -> Any:
        return np.log1p(n)


DYNAMICS = {
    "constant": Constant(),
    "notrend": NoTrend(),
    "autoreg": Autoregressive(),
    "trend": Trend(),
    "ricker": Ricker(),
    "gompertz": Gompertz(),
}
