"""The mistakes that one call of a public function could make.

Numbers in a result are changed directly. A simulator, and a function that returns a distribution
and not numbers, is given a wrong argument or a wrong rate instead.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import spomlib as sp

MORE, LESS = 1.02, 0.98
TIMES = ("steps", "by")
NOT_OF_THE_MODEL = ("rng", "size", "steps", "counts")
_TRUE = "_before_the_mistake"

#: Each mistake's description, with a function that gives the wrong result.
Mistakes = Iterator[tuple[str, Callable[[], Any]]]


def mistakes(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> Mistakes:
    """List the mistakes that would change this call's result."""
    call = inspect.signature(function).bind(*args, **kwargs)
    given = {k: v for k, v in (call.arguments | kwargs).items() if not isinstance(v, dict)}
    owner = given.pop("self", None)

    def with_argument(name: str, *values: Any) -> Any:
        """Call again with the first of `values` that the function accepts."""
        changed = call.signature.bind(*args, **kwargs)
        for value in values:
            if name in changed.arguments:
                changed.arguments[name] = value
            try:
                rest = {} if name in changed.arguments else {name: value}
                return function(*changed.args, **changed.kwargs | rest)
            except (TypeError, ValueError):
                if value is values[-1]:
                    raise

    if "rng" in call.signature.parameters or _is_distribution(result):
        for name, value in given.items():
            if name not in NOT_OF_THE_MODEL and (values := _near(value)):
                yield f"with a wrong {name}", partial(with_argument, name, *values)
        for name, wrong in _wrong_owners(owner, has_arguments=bool(given)):
            yield f"with {name} × {LESS}", partial(with_argument, "self", wrong)
    if isinstance(result, float):
        for name in TIMES:
            if isinstance(given.get(name), int | np.integer):
                yield f"with {name} + 1", partial(with_argument, name, given[name] + 1)
        if "time" in function.__name__ and 0 < result < np.inf:
            yield "− 1", lambda: result - 1
    yield from _in_result(result, partial(_time_axis, owner, given.get("steps")))


def before_the_mistake(argument: Any) -> Any:
    """The true result behind a wrong one, since the library would refuse, say, a wrong cycle."""
    return getattr(argument, _TRUE, argument) if dataclasses.is_dataclass(argument) else argument


def _is_distribution(result: Any) -> bool:
    first = result[0] if isinstance(result, list) and result else result
    return isinstance(first, sp.pgf.PGF | sp.pgf.PolynomialForm | sp.Posterior)


def _numbers(value: Any) -> Any:
    """The value as an array, or None if it is not made of numbers."""
    if not isinstance(value, int | float | complex | np.generic | np.ndarray | list | tuple):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biufc" and array.size else None


def _near(value: Any) -> list[Any]:
    """Wrong values of an argument: as a rate, else as a whole number, else as a pmf."""
    if isinstance(value, sp.pgf.PGF):
        return [value.survive(LESS)]
    if isinstance(value, tuple) and value and isinstance(value[0], sp.pgf.PGF):
        return [tuple(_near(F)[0] for F in value)]
    array = _numbers(value)
    if array is None or array.dtype == bool or not np.nan_to_num(array).any():
        return []
    return [array * LESS, array + 1, array * LESS + np.roll(array, 1) * (1 - LESS)]


def _wrong_owners(owner: Any, *, has_arguments: bool) -> Iterator[tuple[str, Any]]:
    if isinstance(owner, sp.pgf.PGF) and not has_arguments:
        yield "its own numbers", _near(owner)[0]
    for name, value in _fields(owner).items() if dataclasses.is_dataclass(owner) else ():
        if callable(value):
            yield name, _with_field(owner, name, lambda *x, f=value: LESS * f(*x))
        elif np.asarray(value).dtype.kind == "f" and np.any(value):
            yield name, _with_field(owner, name, value * LESS)


def _time_axis(owner: Any, steps: Any, array: Any) -> int | None:
    if isinstance(owner, sp.Posterior):
        return 1 if array.ndim > 1 else None
    if isinstance(steps, int | np.integer) and steps + 1 in array.shape:
        return array.shape.index(steps + 1)
    return None


def _in_result(value: Any, time_axis: Callable[[Any], int | None]) -> Mistakes:
    if isinstance(value, list) and _is_distribution(value) and len(value) > 1:
        yield "a step late", lambda: [value[0], *value[:-1]]
    elif isinstance(value, list):
        each = [dict(_in_result(item, time_axis)) for item in value]
        for name in dict.fromkeys(name for found in each for name in found):
            yield name, partial(_throughout, value, each, name)
    elif fields := _fields(value):
        for field, part in fields.items():
            for name, wrong in _in_result(part, time_axis):
                yield f"[{field}] {name}", partial(_in_field, value, field, wrong)
    elif (array := _numbers(value)) is not None:
        if array.dtype == bool:
            yield "negated", lambda: (~array)[()]
        elif array.dtype.kind in "iu":
            yield "+ 1", lambda: value + 1
        elif np.any(np.isfinite(array) & (array != 0)):
            yield f"× {MORE}", lambda: value * MORE
        if (axis := time_axis(array)) is not None and np.diff(array, axis=axis).any():
            earlier = np.arange(-1, array.shape[axis] - 1).clip(min=0)
            yield "a step late", lambda: array.take(earlier, axis)


def _throughout(items: list[Any], each: list[dict[str, Any]], name: str) -> list[Any]:
    pairs = zip(items, each, strict=True)
    return [found[name]() if name in found else item for item, found in pairs]


def _in_field(value: Any, field: Any, wrong: Callable[[], Any]) -> Any:
    return _with_field(value, field, wrong())


def _fields(value: Any) -> dict[Any, Any]:
    """The public parts of a compound value."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        return {name: getattr(value, name) for name in names if not name.startswith("_")}
    if isinstance(value, tuple):
        return dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    return value if isinstance(value, dict) else {}


def _with_field(value: Any, field: Any, part: Any) -> Any:
    if dataclasses.is_dataclass(value):
        changed = copy.copy(value)
        vars(changed).update({field: part, _TRUE: value})
        return changed
    parts = _fields(value) | {field: part}
    if isinstance(value, dict):
        return parts
    return getattr(value, "_make", tuple)(parts.values())
