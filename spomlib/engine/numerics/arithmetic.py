"""Non-negative numbers of two kinds, so that each compiled routine is written once.

A *plain* number is a double. A *wide* number is m · 2^(256 e), held as the complex number m + ie:
it has the precision of a double and no practical limit of range, at ten times the cost. A compiled
routine takes its kind from an array, `PLAIN` or `WIDE`, and runs wide only where plain numbers fell
short.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from .jit import OPTIONS, force_inline, jitable

Number = Any
Numbers = NDArray[Any]

PLAIN: Numbers = np.zeros(0, dtype=np.float64)
WIDE: Numbers = np.zeros(0, dtype=np.complex128)

#: The logarithm of the range in which plain numbers are trusted. They end at e^−708.
PLAIN_DEPTH = 550.0

_UNIT, _ROOT, _LOG_UNIT = 2.0**256, 2.0**128, 256 * math.log(2)


def _by_kind(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Use the decorated function where the first argument is wide, and `plain` otherwise."""

    def register(wide: Callable[..., Any]) -> Callable[..., Any]:
        def choose(a, b=None):  # type: ignore[no-untyped-def]
            chosen = jitable(wide if isinstance(getattr(a, "dtype", a), types.Complex) else plain)
            if isinstance(b, types.Type) and not isinstance(b, types.Omitted):
                return lambda a, b=None: chosen(a, b)
            return lambda a, b=None: chosen(a)

        def interpreted(a: Any, *b: Any) -> Any:
            """What runs under NUMBA_DISABLE_JIT."""
            return (wide if np.iscomplexobj(a) else plain)(a, *b)

        overload(interpreted, jit_options=OPTIONS)(choose)
        return interpreted

    return register


@jitable
def _balanced(m: float, e: float) -> complex:
    while _ROOT < m < math.inf:
        m, e = m / _UNIT, e + 1
    while 0 < m < 1 / _ROOT:
        m, e = m * _UNIT, e - 1
    return complex(m, e)


@_by_kind(lambda a, b: a * b)
def times(a: Number, b: Number) -> Number:
    """a b, where b may also be a float."""
    b = _balanced(b.real, b.imag)
    return _balanced(a.real * b.real, a.imag + b.imag)


@_by_kind(lambda a, b: a + b)
def plus(a: Number, b: Number) -> Number:
    if a.real == 0 or (b.real != 0 and a.imag < b.imag):
        a, b = b, a
    if b.real == 0 or a.imag - b.imag > 1:
        return a
    return _balanced(a.real + (b.real if a.imag == b.imag else b.real / _UNIT), a.imag)


@_by_kind(lambda a: 1 / a)
def inverse(a: Number) -> Number:
    return complex(1 / a.real, -a.imag)


@_by_kind(lambda a: np.log(a))
def log(a: Number) -> Any:
    return np.log(a.real) + a.imag * _LOG_UNIT


@_by_kind(lambda a: a)
def as_float(a: Number) -> Any:
    return math.ldexp(a.real, 256 * int(max(-9.0, min(9.0, a.imag))))


@_by_kind(lambda kind, x: math.nan if -math.inf < x < -700 else math.exp(x))
def exp(kind: Numbers, x: float) -> Number:
    """e^x. Too small a plain number is NaN, since a recurrence would magnify its lost digits."""
    if x == -math.inf:
        return 0j
    e = np.rint(x / _LOG_UNIT)
    return _balanced(math.exp(x - e * _LOG_UNIT), e)


@_by_kind(lambda a, b: a < b)
def below(a: Number, b: Number) -> Any:
    if a.real == 0 or b.real == 0 or a.imag == b.imag:
        return a.real < b.real
    return a.imag < b.imag


# Offsets are unsigned in these loops: a check for negative indices would stop them vectorising.


@force_inline
def add_multiple(out: Numbers, at: int, weight: Number, x: Numbers, start: int, size: int) -> None:
    """out[at : at + size] += weight · x[start : start + size]."""
    i, j = np.uint64(at), np.uint64(start)
    for k in range(np.uint64(max(size, 0))):
        out[i + k] = plus(out[i + k], times(x[j + k], weight))


@jitable
def dot(a: Numbers, at: int, b: Numbers, start: int, size: int) -> Number:
    """a[at : at + size] · b[start : start + size]."""
    i, j, result = np.uint64(at), np.uint64(start), a.dtype.type(0)
    for k in range(np.uint64(max(size, 0))):
        result = plus(result, times(a[i + k], b[j + k]))
    return result


@jitable
def total(a: Numbers, size: int) -> Number:
    result = a.dtype.type(0)
    for k in range(size):
        result = plus(result, a[k])
    return result


@jitable
def scale(a: Numbers, size: int, factor: Number) -> None:
    for k in range(size):
        a[k] = times(a[k], factor)


@jitable
def copy(out: Numbers, x: Numbers, size: int) -> None:
    """out[:size] = x[:size], which as a slice assignment takes seconds to compile."""
    for k in range(size):
        out[k] = x[k]


@jitable
def clear(out: Numbers, start: int, stop: int) -> None:
    for k in range(np.uint64(start), np.uint64(max(start, stop))):
        out[k] = 0
