"""Checks on the numbers that callers give."""

import math
from numbers import Real
from typing import Any

from .limits import refuse_over


def real(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if (number := real(name, value)) < 0:
        raise ValueError(f"{name} must be at least 0, not {value}")
    return number


def probability(name: str, value: Any) -> float:
    if not 0 <= (number := real(name, value)) <= 1:
        raise ValueError(f"{name} must be a probability, from 0 to 1, not {value}")
    return number


def whole(
    name: str, value: Any, *, least: int = 0, most: float = math.inf, limit: int | None = None
) -> int:
    """`most` is the largest value that has a meaning, and `limit` the largest that is worked on."""
    if not real(name, value).is_integer() or not least <= value <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value}")
    if limit is not None:
        refuse_over(limit, int(value), name)
    return int(value)


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the ends of an equal-tailed interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level}")
    return (1 - level) / 2, (1 + level) / 2
