"""The generating functions that the operators start from, each with its own Taylor series."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from spomlib.common.types import Array

from . import series
from .closed_forms import Form
from .taylor import Request


class Polynomial:
    """exp(log_total) Σ_i weights[i] s^exponents[i], where the weights sum to 1."""

    def __init__(
        self, exponents: ArrayLike, weights: ArrayLike = (1.0,), log_total: float = 0.0
    ) -> None:
        weights = np.asarray(weights, dtype=float)
        self.exponents = np.array(exponents, dtype=np.int64, ndmin=2)[weights > 0]
        self.weights = weights[weights > 0]
        self.log_total = log_total
        self.variables = self.exponents.shape[1]

    def expand(self, request: Request) -> Array:
        f = series.constant(-np.inf, self.variables)
        for exponent, weight in zip(self.exponents, self.weights, strict=True):
            term = series.outer(map(_shifted_power, exponent, request.log_x, request.shape))
            f = series.add(f, term + math.log(weight))
        # Close to 1 the value is found from its distance to 1, which a large mean will multiply.
        log_monomials = series.power(request.log_x, self.exponents).sum(axis=1)
        if abs(f.flat[0]) < 0.5 and log_monomials.max() < 700:
            f.flat[0] = math.log1p(self.weights @ np.expm1(log_monomials))
        return f + self.log_total

    def closed_form(self) -> Form:
        factor = series.zeros(tuple((self.exponents.max(axis=0) + 1).tolist()))
        factor[tuple(self.exponents.T)] = np.log(self.weights) + self.log_total
        return Form(0.0, series.constant(-np.inf, self.variables), factor)


@dataclass(frozen=True)
class PoissonPGF:
    """exp(Σ mean_d (s_d − 1))."""

    mean: Array

    @property
    def variables(self) -> int:
        return len(self.mean)

    def expand(self, request: Request) -> Array:
        stages = zip(map(np.arange, request.shape), self.mean, strict=True)
        f = series.outer(xlogy(k, mean) - gammaln(k + 1) for k, mean in stages)
        with np.errstate(over="raise"):
            return series.trimmed(f + np.sum(self.mean * np.expm1(request.log_x)))

    def closed_form(self) -> Form:
        log_a = series.zeros((2,) * self.variables)
        log_a[tuple(np.eye(self.variables, dtype=int))] = series.log(self.mean)
        return Form(0.0, series.trimmed(log_a), series.constant(0.0, self.variables))


@dataclass(frozen=True)
class NegativeBinomialPGF:
    """(1 + mean (1 − s)/dispersion)^−dispersion."""

    mean: float
    dispersion: float
    variables = 1

    def expand(self, request: Request) -> Array:
        odds = self.mean / self.dispersion
        excess = -odds * math.expm1(request.log_x[0])
        if excess <= -1:
            raise ValueError(f"this negative binomial's PGF diverges from {1 + 1 / odds:g} on")
        (size,), log_base = request.shape, math.log1p(excess)
        return (
            series.binomials(self.dispersion, size, step=1)
            + series.power(series.log(odds) - log_base, np.arange(size))
            - self.dispersion * log_base
        )

    def closed_form(self) -> Form:
        raise ValueError("there is no closed form for a negative binomial distribution")


def _shifted_power(n: int, log_x: float, size: int) -> Array:
    """(x + h)^n."""
    k = np.arange(min(size, n + 1))
    return series.binomials(n, len(k)) + series.power(log_x, n - k)
