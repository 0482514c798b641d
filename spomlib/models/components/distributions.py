"""The distributions of the first period's abundance, and of the arrivals.

Each has a mean and one further number, its shape. Its parameters name those that are rates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spomlib.engine.numerics.special import digamma_step, log_negative_binomial, log_poisson
from spomlib.engine.one_stage import initial
from spomlib.fitting.parameters import Parameter, Rates

ABUNDANCE = Parameter("abundance", "log", "site", "size")


@dataclass
class Poisson:
    """The others are Poisson too, given an intensity that is itself random."""

    #: The rate that is its shape, and a value to start that from.
    shape: Parameter | None = None
    start: float = 0.0
    kind = initial.POISSON
    #: As an initial distribution, the rate that sets its mean, and the mean for each unit of that.
    size, scale = ABUNDANCE, 1

    def shape_of(self, rates: Rates) -> Any:
        return rates[self.shape.name] if self.shape else 0.0

    def numbers(self, rates: Rates) -> tuple[Any, Any]:
        """As an initial distribution, its mean and its shape."""
        return rates[self.size.name] * self.scale, self.shape_of(rates)

    def size_start(self, mean: float) -> dict[str, float]:
        return {self.size.name: mean}

    def log_pmf(self, n: Any, mean: Any, shape: Any) -> Any:
        return log_poisson(n, mean)

    def gradient(self, n: Any, mean: Any, shape: Any) -> tuple[Any, Any]:
        """The derivatives of `log_pmf` by the mean and by the shape."""
        return n / mean - 1, 0.0

    def intensity(self, mean: Any, shape: Any, rng: np.random.Generator) -> Any:
        """Draw one intensity for each mean."""
        return mean


class NegativeBinomial(Poisson):
    kind = initial.NEGATIVE_BINOMIAL

    def log_pmf(self, n: Any, mean: Any, shape: Any) -> Any:
        return log_negative_binomial(n, mean, shape)

    def gradient(self, n: Any, mean: Any, shape: Any) -> tuple[Any, Any]:
        odds = (n - mean) / (shape + mean)
        return odds * shape / mean, digamma_step(shape, n) - np.log1p(mean / shape) - odds

    def intensity(self, mean: Any, shape: Any, rng: np.random.Generator) -> Any:
        return mean * rng.gamma(shape, 1 / shape, mean.shape)


class ZeroInflated(Poisson):
    kind = initial.ZERO_INFLATED

    @np.errstate(divide="ignore")
    def log_pmf(self, n: Any, mean: Any, shape: Any) -> Any:
        return np.logaddexp(np.log1p(-shape) + log_poisson(n, mean), np.log(shape * (n == 0)))

    @np.errstate(all="ignore")
    def gradient(self, n: Any, mean: Any, shape: Any) -> tuple[Any, Any]:
        none = shape + (1 - shape) * np.exp(-mean)
        by_mean = np.where(n == 0, shape / none, n / mean) - 1
        return by_mean, np.where(n == 0, -np.expm1(-mean) / none, -1 / (1 - shape))

    def intensity(self, mean: Any, shape: Any, rng: np.random.Generator) -> Any:
        return mean * (rng.random(mean.shape) >= shape)


INITIALS = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(
        Parameter("dispersion", "log", "site", "dispersion", positive=True), 1.0
    ),
    "zero_inflated": ZeroInflated(Parameter("zero_inflation", "logit", "site", "inflation"), 0.2),
}
ARRIVALS = {
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(
        Parameter("arrival_dispersion", "log", "interval", "dispersion", positive=True), 8.0
    ),
}
