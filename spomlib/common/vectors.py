"""Checks on the vectors and matrices that callers give, most with one entry a stage."""

import numpy as np
from numpy.typing import ArrayLike

from .limits import MAX_COUNT, refuse_over
from .types import Array


def numbers(name: str, values: ArrayLike) -> Array:
    try:
        return np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def beside_counts(name: str, values: ArrayLike, counts: Array) -> Array:
    """One value for each count."""
    array = numbers(name, values)
    try:
        return np.broadcast_to(array, counts.shape)
    except ValueError:
        raise ValueError(
            f"{name}, of shape {array.shape}, does not broadcast against the counts, {counts.shape}"
        ) from None


def non_negative(name: str, values: ArrayLike) -> Array:
    array = numbers(name, values)
    wrong = ~(np.isfinite(array) & (array >= 0))
    if wrong.any():
        raise ValueError(f"{name} must be finite and not negative, not {array[wrong][0]:g}")
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    return array


def amounts(name: str, values: ArrayLike, stages: int | None = None) -> Array:
    """One non-negative number a stage. A bare number serves every stage."""
    array = non_negative(name, values)
    if stages and np.ndim(values) == 0:
        return np.repeat(array, stages)
    if array.shape != (stages or len(array),):
        expected = f" ({stages} in all)" if stages else ""
        raise ValueError(f"{name} needs one value a stage{expected}, not the shape {array.shape}")
    return array


def probabilities(name: str, values: ArrayLike, stages: int) -> Array:
    array = amounts(name, values, stages)
    if array.max() > 1:
        raise ValueError(f"{name} is a probability, so it cannot be {array.max():g}")
    return array


def whole(name: str, values: ArrayLike, stages: int | None = None) -> list[int]:
    array = amounts(name, values, stages)
    if np.any(array % 1):
        raise ValueError(f"{name} must hold whole numbers, not {array[array % 1 > 0][0]:g}")
    refuse_over(MAX_COUNT, array.max(), name)
    return [int(value) for value in array]


def fates(name: str, matrix: ArrayLike, stages: int) -> Array:
    """A matrix whose rows sum to at most 1, with a last column added for what is left of each."""
    rows = non_negative(name, matrix)
    if rows.ndim != 2 or len(rows) != stages:
        raise ValueError(
            f"{name} must be a matrix with one row a stage ({stages} in all), "
            f"not of shape {rows.shape}"
        )
    rest = 1 - rows.sum(axis=1)
    # 0.7 + 0.2 + 0.1 falls short of 1 by a rounding, which must not make a death possible.
    rest[np.abs(rest) < 1e-15] = 0
    if rest.min() < 0:
        raise ValueError(
            f"row {rest.argmin()} of {name} sums to {1 - rest.min():.16g}, which is more than 1"
        )
    return np.column_stack([rows, rest])
