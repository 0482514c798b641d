"""The two families of generating functions that the operators do not leave.

Both are F(s) = exp(f₁(s)) f₂(s) with polynomials f₁ and f₂. In the first, f₁ is affine.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common import vectors
from spomlib.common.types import Array

from . import series


class Form(NamedTuple):
    """f₁(s) = level + Σ a_k (s^k − 1), since a₀ + Σ a_k s^k would cancel where a_k is large."""

    level: float
    log_a: Array
    log_factor: Array

    def exponent_at(self, log_s: Array) -> float:
        present = self.log_a > -np.inf
        with np.errstate(over="raise"):
            changes = np.expm1(_log_monomials(log_s, self.log_a)[present])
        return self.level + float(np.exp(self.log_a[present]) @ changes)


class PolynomialForm:
    """F(s) = exp(f₁(s)) f₂(s), as `PGF.polynomial_form` returns it (§3.1.1).

    Call it with a point to evaluate it.
    """

    def __init__(self, _form: Form) -> None:
        self._form = _form

    @property
    def exponent(self) -> Array:
        """The coefficients of f₁. Entry k belongs to s^k, with one axis a stage."""
        a = series.exp(self._form.log_a)
        a.flat[0] = self._form.level - a.sum()
        return a

    @property
    def factor(self) -> Array:
        """The coefficients of f₂. Raises `FloatingPointError` if a double cannot hold one."""
        return series.exp(self._form.log_factor)

    @property
    def exponent_degree(self) -> int:
        """The total degree of f₁."""
        return series.degree(self._form.log_a)

    @property
    def factor_degree(self) -> int:
        """The total degree of f₂, taken as 0 where f₂ = 0."""
        return series.degree(self._form.log_factor)

    def __call__(self, s: ArrayLike) -> float:
        log_s = series.log(vectors.amounts("s", s, self._form.log_a.ndim))
        terms = self._form.log_factor + _log_monomials(log_s, self._form.log_factor)
        log_factor = np.logaddexp.reduce(terms, axis=None)
        return float(series.exp(self._form.exponent_at(log_s) + log_factor))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: exp(degree {self.exponent_degree}) "
            f"× degree {self.factor_degree}>"
        )


class AffineForm(PolynomialForm):
    """F(s) = f(s) exp(aᵀs + a₀), as `PGF.affine_form` returns it (§1.3 and §2.5).

    The polynomial f is `factor`.
    """

    @property
    def a(self) -> Array:
        """The slope of the exponent, one entry a stage."""
        stages = self._form.log_a.ndim
        linear = series.padded(self._form.log_a, (2,) * stages)
        return series.exp(linear[tuple(np.eye(stages, dtype=int))])

    @property
    def a0(self) -> float:
        """The constant of the exponent."""
        return float(self.exponent.flat[0])


def _log_monomials(log_s: Array, like: Array) -> Array:
    return series.outer(map(series.power, log_s, map(np.arange, like.shape)))
