"""Sixteen doubles as one number, so that a compiled routine works on sixteen sites at once.

Numba vectorises only long loops, and those over a window of states are short. `Lanes` is LLVM's
vector type, which it fits to any processor. Under NUMBA_DISABLE_JIT it is a NumPy array.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import lower_builtin, models, register_model, type_callable

from spomlib.common.types import Array

from ...numerics.jit import force_inline, jitable
from ...numerics.stirling import stirling_derivative, stirling_error

Lanes = Any
LANES = 16

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SHORTS, _LONGS = (ir.VectorType(ir.IntType(bits), LANES) for bits in (32, 64))

#: log 2 in two parts, of which the first has an exact product with any exponent.
_LOG_2, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_SERIES = tuple(2 / k for k in range(21, 0, -2))


class _Type(types.Type):
    """What Numba knows `Lanes` by."""


_TYPE = _Type("Lanes")
register_model(_Type)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _spread(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_DOUBLES(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _SHORTS(None))


def _compiles_to(emit: Callable[..., Any], result: Any = _TYPE) -> Callable[[Any], Any]:
    """Give a function's instructions. Arrays reach `emit` as pointers, and scalars as `Lanes`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = list(zip(signature.args, arguments, strict=True))
        values = []
        if isinstance(given[0][0], types.Array):
            (kind, array), (_, at), *given = given
            data = context.make_array(kind)(context, builder, array).data
            values.append(builder.gep(data, [at]))
        for kind, value in given:
            if kind != _TYPE:
                value = context.cast(builder, value, kind, types.float64)
                value = _spread(builder, value)
            values.append(value)
        made = emit(builder, *values)
        return context.get_dummy_value() if result == types.none else made

    def register(function: Any) -> Any:
        def typer(a, b=None, c=None):  # type: ignore[no-untyped-def]
            return result if function.__module__ == __name__ or _TYPE in (a, b) else None

        type_callable(function)(lambda context: typer)
        if function.__module__ == __name__:
            lower_builtin(function, types.VarArg(types.Any))(lower)
        else:
            for kinds in (_Type,), (_Type, _Type), (_Type, types.Number), (types.Number, _Type):
                lower_builtin(function, *kinds)(lower)
        return function

    return register


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in "", "i":
        _compiles_to(_arithmetic(_instruction))(getattr(operator, _prefix + _name))
_compiles_to(lambda builder, x: builder.fneg(x))(operator.neg)


def _wide(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


@_compiles_to(lambda builder, pointer: _spread(builder, builder.load(pointer)))
def load_one(array: Array, at: int) -> Lanes:
    return np.full(LANES, array.ravel()[at])


@_compiles_to(lambda builder, pointer: builder.load(_wide(builder, pointer), align=8))
def load(array: Array, at: int) -> Lanes:
    """Sixteen numbers of a contiguous array, from a place in its flat order.

    Past the end of a slice, compiled code reads the padding after it. Such lanes are never used.
    """
    return array.take(np.arange(at, at + LANES), mode="clip")


@_compiles_to(
    lambda builder, pointer, x: builder.store(x, _wide(builder, pointer), align=8), types.none
)
def store(array: Array, at: int, x: Lanes) -> None:
    array.ravel()[at : at + LANES] = x


@_compiles_to(lambda builder, x: x)
def same(x: float) -> Lanes:
    return np.full(LANES, x, float)


@_compiles_to(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
def larger(a: Lanes, b: Lanes) -> Lanes:
    """It is b where either is NaN."""
    return np.where(a > b, a, b)


@_compiles_to(
    lambda builder, a, b, x: builder.select(builder.fcmp_ordered(">", a, b), x, _DOUBLES(None))
)
def if_above(a: Lanes, b: Lanes, x: Lanes) -> Lanes:
    """x where a > b, and 0 elsewhere."""
    return np.where(a > b, x, 0.0)


def _any_above(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_compiles_to(_any_above, types.boolean)
def any_above(a: Lanes, b: Lanes) -> bool:
    return bool(np.any(a > b))


def _round(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(get_or_insert_function(builder.module, kind, f"llvm.rint.v{LANES}f64"), [x])


@_compiles_to(_round)
def _nearest(x: Lanes) -> Lanes:
    return np.rint(x)


def _to_exponent(builder: Any, k: Any) -> Any:
    # Added to 2⁵², a whole number stands in the last bits.
    bits = builder.bitcast(builder.fadd(k, _DOUBLES(2.0**52 + 1023), flags=["contract"]), _LONGS)
    return builder.bitcast(builder.shl(bits, _LONGS(52)), _DOUBLES)


@_compiles_to(_to_exponent)
def _two_to(k: Lanes) -> Lanes:
    return 2.0**k


def _from_exponent(builder: Any, x: Any) -> Any:
    bits = builder.trunc(builder.lshr(builder.bitcast(x, _LONGS), _LONGS(52)), _SHORTS)
    return builder.sitofp(builder.sub(bits, _SHORTS(1023)), _DOUBLES)


@_compiles_to(_from_exponent)
def _exponent(x: Lanes) -> Lanes:
    return np.frexp(x)[1] - 1.0


@force_inline
def exp(x: Lanes) -> Lanes:
    """For x up to 700. It is 0 below −700."""
    k = _nearest(x * (1 / math.log(2)))
    rest, series = x - k * _LOG_2 - k * _LOG_2_REST, same(0.0)
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return if_above(x, -700.0, series * _two_to(k))


@jitable
def log(x: Lanes) -> Lanes:
    """For x from 1e-300 to 1e300."""
    k = _exponent(x * math.sqrt(2))
    rest = x * _two_to(-k)
    odd, series = (rest - 1.0) / (rest + 1.0), same(0.0)
    for coefficient in _LOG_SERIES:
        series = series * (odd * odd) + coefficient
    return k * _LOG_2 + (odd * series + k * _LOG_2_REST)


@jitable
def log1p(x: Lanes) -> Lanes:
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@jitable
def log_gamma(x: Lanes) -> Lanes:
    """Less log √(2π), by Stirling's series at x + 10."""
    u, far = x * (x + 9.0), x + 10.0
    between = u * (u + 8.0) * (u + 14.0) * (u + 18.0) * (u + 20.0)
    return (far - 0.5) * log(far) - far + stirling_error(far) - log(between)


@jitable
def digamma(x: Lanes) -> Lanes:
    u, far = x * (x + 9.0), x + 10.0
    between, derivative = u, same(1.0)
    for gap in (8.0, 14.0, 18.0, 20.0):
        between, derivative = between * (u + gap), derivative * (u + gap) + between
    return log(far) - 0.5 / far + stirling_derivative(far) - (x + x + 9.0) * derivative / between
