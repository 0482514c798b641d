"""The Gaussian limit of Z_t = √N (n_t/N − x_t): Z_{t+1} = f′(x_t) Z_t + N(0, v(x_t))."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spomlib.common.limits import MAX_VALUES, refuse_over
from spomlib.common.types import Array

from .orbits import Cycle, LimitMap


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The Gaussian approximation n_t/N ≈ x_t + Z_t/√N. Each array has shape (steps + 1,).

    Attributes
    ----------
    mean : numpy.ndarray
        x_t, the orbit of the limit map.
    variance : numpy.ndarray
        Var Z_t. That of n_t/N is about ``variance / N``.
    offset : numpy.ndarray
        E Z_t, which is 0 unless z0 is given.
    """

    mean: Array
    variance: Array
    offset: Array
    _derivatives: Array = field(repr=False)

    def covariance(self) -> Array:
        """Cov(Z_t, Z_u), of shape (steps + 1, steps + 1)."""
        size = len(self.mean)
        refuse_over(MAX_VALUES, size**2, "the number of covariances")
        matrix = np.diag(self.variance)
        for t in range(1, size):
            matrix[t, :t] = matrix[:t, t] = self._derivatives[t - 1] * matrix[t - 1, :t]
        return matrix


class Autoregression(NamedTuple):
    """Y_{n+1} = A Y_n + N(0, Σ) for Y_n = (Z_{nd+1}, …, Z_{nd+d}) on a cycle of d points."""

    #: A, of shape (d, d). Only its last column is not 0.
    coefficients: Array
    #: Σ, the covariance that demographic stochasticity adds in one turn, of shape (d, d).
    noise_covariance: Array


def along(limit: LimitMap, orbit: Array, z0: float) -> Gaussian:
    """The distribution of Z along an orbit, from Z_0 = z0."""
    derivatives, innovations = limit.f_prime(orbit[:-1]), limit.v(orbit[:-1])
    variance, offset = [0.0], [z0]
    for derivative, innovation in zip(derivatives.tolist(), innovations.tolist(), strict=True):
        variance.append(derivative * derivative * variance[-1] + innovation)
        offset.append(derivative * offset[-1])
    finite = np.isfinite(variance)
    if not finite.all():
        raise OverflowError(
            f"the variance overflows at step {finite.argmin()}: this orbit magnifies every error, "
            "and the Gaussian approximation fails long before that"
        )
    return Gaussian(orbit, np.array(variance), np.array(offset), derivatives)


def autoregression(limit: LimitMap, cycle: Cycle) -> Autoregression:
    """One turn from Z_0 = 1 has mean (a_1, …, a_d) and covariance Σ, with no division by a_k."""
    if not isinstance(cycle, Cycle):
        raise TypeError(
            f"cycle must come from attractor() or fixed_points(), not be {cycle!r}; attractor() "
            "returns None where the orbit settles on no cycle"
        )
    closed = np.append(cycle.points, cycle.points[0])
    if not np.allclose(limit.f(cycle.points), closed[1:], rtol=1e-6, atol=1e-12):
        raise ValueError("these points are not a cycle of this model's limit map")
    turn = along(limit, closed, z0=1.0)
    coefficients = np.zeros((cycle.period, cycle.period))
    coefficients[:, -1] = turn.offset[1:]
    return Autoregression(coefficients, turn.covariance()[1:, 1:])


def stationary_covariance(limit: LimitMap, cycle: Cycle) -> Array:
    """The solution of V = A V Aᵀ + Σ."""
    coefficients, sigma = autoregression(limit, cycle)
    a = coefficients[:, -1]
    if not abs(a[-1]) < 1:
        raise ValueError(
            f"the cycle is not stable (its multiplier is {a[-1]:.6g}), so the fluctuations about "
            "it have no stationary distribution"
        )
    return sigma + np.outer(a, a) * sigma[-1, -1] / (1 - a[-1] ** 2)
