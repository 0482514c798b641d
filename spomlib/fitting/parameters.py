"""A model's named rates, and the checks on the values given for them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from spomlib.common.types import Array

#: Values by name. Each has the axes of its level, of length 1 where it does not vary.
Rates = Mapping[str, Array]

Role = Literal[
    "size", "inflation", "survival", "gain", "growth", "detection", "dispersion", "other"
]

AXES: dict[str, tuple[str, ...]] = {
    "survey": (),
    "site": ("site",),
    "interval": ("site", "interval"),
    "visit": ("site", "period", "visit"),
}


class Parameter(NamedTuple):
    """One named rate of a model.

    Parameters
    ----------
    name : str
        The keyword under which it takes a value or a formula.
    link : str
        "logit" for a probability, and "log" for any other non-negative number.
    level : str
        Whether it has one value for the "survey", or for each "site", "interval" or
        "visit". An interval is the time step from one period to the next.
    role : str
        What it does, which the fitter goes by, and never by a name: "size" sets the first
        period's numbers, "inflation" is the probability that a site starts empty, "gain"
        adds animals, "growth" multiplies them, and "dispersion" takes overdispersion away
        as it rises. The rest are "survival", "detection" and, by default, "other".
    default : float or None
        The value used where none is given. With None, the caller must give one.
    estimated : bool
        Whether `fit` estimates it unasked, as by default. Otherwise it stays at its
        default.
    positive : bool
        Whether 0 is excluded, which by default it is not.

    Examples
    --------
    >>> import spomlib as sp
    >>> immigration = sp.Parameter("immigration", "log", "interval", default=0, estimated=False)
    >>> immigration.role
    'other'
    """

    name: str
    link: Literal["log", "logit"]
    level: Literal["survey", "site", "interval", "visit"]
    role: Role = "other"
    default: float | None = None
    estimated: bool = True
    positive: bool = False

    def shape(self, survey: Sequence[int]) -> tuple[int, ...]:
        """The full shape of this rate in a survey of shape (site, period, visit, ...)."""
        sites, periods, visits = survey[:3]
        lengths = {"site": sites, "interval": periods - 1, "period": periods, "visit": visits}
        return tuple(lengths[axis] for axis in AXES[self.level])


def refuse_unknown(parameters: Sequence[Parameter], given: Mapping[str, Any], model: str) -> None:
    """Raise where `given` names something that is not one of the parameters."""
    names = [parameter.name for parameter in parameters]
    unknown = [name for name in given if name not in names]
    if unknown:
        raise ValueError(
            f"{model} has no parameter {unknown[0]!r}; its parameters are {', '.join(names)}"
        )


def checked_rate(parameter: Parameter, value: Any, survey: Sequence[int]) -> Array:
    """`value` as an array with the axes of its level, once its range and shape are checked."""
    name, full = parameter.name, parameter.shape(survey)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers, not {value!r}") from None
    shape = (1,) * (len(full) - array.ndim) + array.shape
    if len(shape) > len(full) or any(n not in (1, m) for n, m in zip(shape, full, strict=True)):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast against "
            f"({', '.join(AXES[parameter.level])}) = {full}"
        )
    if parameter.link == "logit":
        valid, wanted = (array >= 0) & (array <= 1), "a probability, from 0 to 1"
    elif parameter.positive:
        valid, wanted = (array > 0) & np.isfinite(array), "finite and above 0"
    else:
        valid, wanted = (array >= 0) & np.isfinite(array), "finite and at least 0"
    if not valid.all():
        raise ValueError(f"{name} must be {wanted}, not {array[~valid].flat[0]}")
    return array.reshape(shape)


def without_use(
    parameters: Sequence[Parameter], given: Mapping[str, Any], survey: Sequence[int]
) -> dict[str, float]:
    """Any value for each rate of the dynamics that is not given, where there is one period."""
    absent = [p for p in parameters if p.level in ("interval", "survey") and p.name not in given]
    if survey[1] > 1 or not any(p.estimated or p.default is None for p in absent):
        return {}
    return {p.name: 0.01 if p.default is None else p.default for p in absent}


def checked_rates(
    parameters: Sequence[Parameter], given: Mapping[str, Any], survey: Sequence[int], model: str
) -> dict[str, Array]:
    """Every parameter's value, from `given` or its default."""
    refuse_unknown(parameters, given, model)
    given = {**without_use(parameters, given, survey), **given}
    missing = [p.name for p in parameters if p.name not in given and p.default is None]
    if missing:
        raise ValueError(f"{model} needs a value for {', '.join(missing)}")
    return {p.name: checked_rate(p, given.get(p.name, p.default), survey) for p in parameters}


def over_interval(interval: int, parameters: Sequence[Parameter], rates: Rates) -> dict[str, Array]:
    """The rates that the dynamics may use in one interval, each to broadcast against (site,)."""
    now = {p.name: rates[p.name] for p in parameters if p.level != "visit"}
    for name in (p.name for p in parameters if p.level == "interval"):
        now[name] = now[name][..., min(interval, now[name].shape[-1] - 1)]
    return now


def until(periods: int, parameters: Sequence[Parameter], rates: Rates) -> dict[str, Array]:
    """The rates of the first few periods."""
    ends = {"interval": periods - 1, "visit": periods}
    return {
        p.name: rates[p.name][:, : ends[p.level]] if p.level in ends else rates[p.name]
        for p in parameters
    }


def summed_to(array: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting: sum `array` over the axes along which `shape` was stretched."""
    padded = (1,) * (array.ndim - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(padded) if length == 1)
    return array.sum(axis=axes, keepdims=True).reshape(shape)
