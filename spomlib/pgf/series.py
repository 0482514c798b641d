"""Power series in several variables whose coefficients are not negative.

A series is an array with one axis a variable, and entry k is the *logarithm* of the coefficient
of s^k. Sums of non-negative terms do not cancel, and logarithms neither overflow nor underflow.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spomlib.common.limits import LimitError
from spomlib.common.types import Array

Shape = tuple[int, ...]

MAX_COEFFICIENTS = 20_000_000
MAX_OPERATIONS = 20_000_000_000


class _TooLarge(LimitError, OverflowError):
    """A limit of size. Programs that catch it as an overflow must keep working."""


def refuse_oversize(coefficients: int, operations: int = 0) -> None:
    for need, limit, what in (
        (coefficients, MAX_COEFFICIENTS, "coefficients"),
        (operations, MAX_OPERATIONS, "operations"),
    ):
        if need > limit:
            raise _TooLarge(
                f"this generating function needs at least {need:,} {what}, and the limit is "
                f"{limit:,}: OpenPopulation and StagePopulation are made for large counts"
            )


def log(values: ArrayLike) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(values, dtype=float))


def exp(logs: ArrayLike) -> Array:
    """Leave the logarithms, or raise where a double cannot hold the result."""
    logs = np.asarray(logs, dtype=float)
    outside = np.isfinite(logs) & (np.abs(logs) > 708)
    if outside.any():
        raise FloatingPointError(
            f"exp({logs[outside][0]:.6g}) is outside the range of a double: "
            "ask for log_likelihood, pmf or a moment instead"
        )
    return np.exp(logs)


def power(log_x: ArrayLike, k: ArrayLike) -> Array:
    """log x^k, with 0^0 = 1."""
    return np.multiply(k, np.where(np.equal(k, 0), 0.0, log_x))


def binomials(n: float, length: int, *, step: int = -1) -> Array:
    """log of n(n + step)(n + 2 step)…/k!, with k factors, for each k below `length`."""
    k = np.arange(length - 1)
    return np.concatenate([[0.0], np.cumsum(log((n + step * k) / (k + 1)))])


def outer(factors: Iterable[Array]) -> Array:
    """The product of series in one variable each."""
    return reduce(np.add.outer, factors)


def constant(log_value: float, variables: int) -> Array:
    return np.full((1,) * variables, log_value, dtype=float)


def zeros(shape: Shape) -> Array:
    refuse_oversize(math.prod(shape))
    return np.full(shape, -np.inf)


def corner(shape: Iterable[int]) -> tuple[slice, ...]:
    return tuple(map(slice, shape))


def padded(f: Array, shape: Shape) -> Array:
    result, kept = zeros(shape), f[corner(shape)]
    result[corner(kept.shape)] = kept
    return result


def exponents(f: Array) -> NDArray[np.intp]:
    """The k of each term that is not zero, one a row."""
    return np.argwhere(f > -np.inf)


def trimmed(f: Array) -> Array:
    return f[corner(exponents(f).max(axis=0, initial=0) + 1)]


def degree(f: Array) -> int:
    return int(exponents(f).sum(axis=1).max(initial=0))


def without_constant(f: Array) -> Array:
    result = f.copy()
    result.flat[0] = -np.inf
    return trimmed(result)


def add(f: Array, g: Array) -> Array:
    result = padded(f, tuple(map(max, f.shape, g.shape)))
    result[corner(g.shape)] = np.logaddexp(result[corner(g.shape)], g)
    return result


def multiply(f: Array, g: Array, within: Shape | None = None) -> Array:
    """The product, cut off at the shape `within` if one is given."""
    shape = tuple(m + n - 1 for m, n in zip(f.shape, g.shape, strict=True))
    shape = tuple(map(min, shape, within or shape))
    sparse, dense = f[corner(shape)], g[corner(shape)]
    if (sparse > -np.inf).sum() > (dense > -np.inf).sum():
        sparse, dense = dense, sparse
    result, terms = zeros(shape), exponents(sparse).tolist()
    refuse_oversize(result.size, len(terms) * dense.size)
    for k in terms:
        target = result[tuple(slice(i, i + n) for i, n in zip(k, dense.shape, strict=True))]
        np.logaddexp(target, sparse[tuple(k)] + dense[corner(target.shape)], out=target)
    return result


def compose(f: Array, inner: Sequence[Array], within: Shape | None = None) -> Array:
    """f(inner[0], inner[1], …), by Horner's rule in all variables but the last."""
    powers = [constant(0.0, inner[0].ndim)]
    for _ in range(f.shape[-1] - 1):
        powers.append(multiply(powers[-1], inner[-1], within))
        refuse_oversize(f.shape[-1] * powers[-1].size)
    last = np.stack([padded(g, powers[-1].shape) for g in powers], axis=-1)

    def horner(part: Array, variable: int) -> Array:
        if part.ndim == 1:
            return np.logaddexp.reduce(last + part, axis=-1)
        result = horner(part[-1], variable + 1)
        for row in part[-2::-1]:
            result = add(multiply(result, inner[variable], within), horner(row, variable + 1))
        return result

    return trimmed(horner(f, 0))


def differentiate(f: Array, y: Sequence[int]) -> Array:
    """∂^y f / y!, whose coefficient k is C(k + y, k) times coefficient k + y of f."""
    rest = f[tuple(slice(order, None) for order in y)]
    if rest.size == 0:
        return constant(-np.inf, f.ndim)
    return rest + outer(
        binomials(n + 1, size, step=1) for n, size in zip(y, rest.shape, strict=True)
    )
