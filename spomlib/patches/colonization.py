"""Colonization functions: the named families, and the handling of a user's own.

One function of the occupancy x = n/N serves as the probability c(x) of the N-patch chain or as the
intensity μ(x) of the infinite-patch chain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common.arguments import non_negative
from spomlib.common.types import Array, Mask

Colonization = Callable[[Any], Any]


@dataclass(frozen=True)
class Family(ABC):
    """A colonization function whose parameters are its fields, all at least 0."""

    def __post_init__(self) -> None:
        for field in fields(self):
            name = f"{field.name} of {type(self).__name__}"
            object.__setattr__(self, field.name, non_negative(name, getattr(self, field.name)))

    def __call__(self, x: ArrayLike) -> Any:
        return self.formula(np.asarray(x, dtype=float)[()], **vars(self))

    @staticmethod
    @abstractmethod
    def formula(x: Any, *args: Any, **kwargs: Any) -> Any:
        """The function of x and the fields, any of which may be an array, and complex."""


@dataclass(frozen=True)
class Logistic(Family):
    """μ(x) = r x (a − x) up to x = a, and 0 beyond, where the chain may well go.

    Parameters
    ----------
    r : float
        The strength of colonization, at least 0: μ′(0) = r a.
    a : float
        The occupancy at which colonization stops, at least 0.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.Logistic(r=2, a=1)([0.5, 1.5])
    array([0.5, 0. ])
    """

    r: float
    a: float

    @staticmethod
    def formula(x: Any, r: Any, a: Any) -> Any:
        room = a - x
        # This form of max(room, 0) carries a complex step. Adding 0 turns −0 into 0.
        return r * x * (room * (room.real > 0) + 0.0)


@dataclass(frozen=True)
class Ricker(Family):
    """μ(x) = x exp(r (1 − x)).

    Parameters
    ----------
    r : float
        The strength of colonization, at least 0: μ′(0) = exp(r), and μ is greatest at x = 1/r.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.Ricker(r=4)([0.25, 1, 2]).round(3)
    array([5.021, 1.   , 0.037])
    """

    r: float

    @staticmethod
    def formula(x: Any, r: Any) -> Any:
        return x * np.exp(r * (1 - x))


@dataclass(frozen=True)
class Hassell(Family):
    """μ(x) = λ x / (1 + a x)^b, where λ is spelt `lam`.

    Parameters
    ----------
    lam : float
        μ′(0), the mean number that each occupied patch colonizes while they are few: at least 0.
    a : float
        How soon crowding is felt, at least 0: it sets in at about x = 1/a.
    b : float
        The strength of density dependence, at least 0. With b = 1, the Beverton–Holt form, μ levels
        off. With more, it rises and then falls.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.Hassell(lam=6, a=1, b=1)([1, 3, 9]).round(3)
    array([3. , 4.5, 5.4])
    >>> sp.Hassell(lam=6, a=1, b=3)([1, 3, 9]).round(3)
    array([0.75 , 0.281, 0.054])
    """

    lam: float
    a: float
    b: float

    @staticmethod
    def formula(x: Any, lam: Any, a: Any, b: Any) -> Any:
        return lam * x * np.exp(-b * np.log(1 + a * x))


@dataclass(frozen=True)
class Linear(Family):
    """μ(x) = m x: no density dependence, so the infinite-patch chain is a branching process.

    Parameters
    ----------
    m : float
        The mean number that each occupied patch colonizes, at least 0. As the c of an `NPatch` it
        must be at most 1.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.Linear(m=0.7)([0.1, 1])
    array([0.07, 0.7 ])
    """

    m: float

    @staticmethod
    def formula(x: Any, m: Any) -> Any:
        return m * x


@dataclass(frozen=True)
class Saturating(Family):
    """c(x) = 1 − exp(−β x): the probability that any of a Poisson number of colonists arrives.

    Parameters
    ----------
    beta : float
        The mean number of colonists that reach a patch when all are occupied, at least 0.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.Saturating(beta=2)([0, 0.5, 1]).round(3)
    array([0.   , 0.632, 0.865])
    """

    beta: float

    @staticmethod
    def formula(x: Any, beta: Any) -> Any:
        return -np.expm1(-beta * x)


FAMILIES: dict[str, Any] = {
    family.__name__: family for family in (Logistic, Ricker, Hassell, Linear, Saturating)
}


def require_callable(name: str, function: Any) -> None:
    if isinstance(function, type) or not callable(function):
        raise TypeError(
            f"{name} must be a function of the occupancy x, such as Linear(m=0.7) or "
            f"lambda x: 0.7 * x, not {function!r}"
        )


def evaluate(function: Colonization, x: ArrayLike) -> Array:
    """`function` at each entry of `x`, even where it takes only scalars."""
    x = np.array(x, dtype=float)
    with np.errstate(all="ignore"):
        if x.size > 1:
            try:
                values = np.asarray(function(x.copy()), dtype=float)
                if values.shape == x.shape:
                    return values
            except Exception:
                pass  # A fault that is not about arrays comes up again below.
            distinct, where = np.unique(x, return_inverse=True)
            return np.array([float(function(u)) for u in distinct.tolist()])[where].reshape(x.shape)
        return np.array([float(function(u)) for u in x.ravel().tolist()]).reshape(x.shape)


def evaluate_probability(c: Colonization, x: ArrayLike) -> Array:
    """c(x), which must lie in [0, 1]."""
    values = evaluate(c, x)
    # A formula that reaches 1 may pass it by rounding.
    _require((values >= 0) & (values <= 1 + 1e-15), "c", "a probability", x, values)
    return np.minimum(values, 1.0)


def evaluate_intensity(mu: Colonization, x: ArrayLike) -> Array:
    """μ(x), which must be at least 0."""
    values = evaluate(mu, x)
    advice = "; the chain can reach any x ≥ 0, so define mu as 0 where its formula does not apply"
    _require(values >= 0, "mu", "at least 0", x, values, advice)
    return values


def _require(valid: Mask, name: str, what: str, x: ArrayLike, y: Array, advice: str = "") -> None:
    if not valid.all():
        at, value = np.ravel(x)[valid.argmin()], y.flat[valid.argmin()]
        raise ValueError(f"{name} must be {what}, but {name}({at:g}) = {value:g}{advice}")


def derivative(function: Colonization, x: ArrayLike) -> Array:
    """The derivative at each x ≥ 0: exact for a family, and to about nine digits otherwise."""
    x = np.asarray(x, dtype=float)
    if isinstance(function, Family):
        return np.asarray(function.formula(x + 1e-100j, **vars(function)).imag * 1e100)
    # A complex step through a user's abs or max would be silently wrong, so take differences:
    # the slope of the parabola through three points, none of them below 0.
    h = 4e-6 * np.maximum(x, 0.01)
    centre = np.maximum(x, h)
    below, middle, above = (evaluate(function, centre + k * h) for k in (-1, 0, 1))
    return ((above - below) / 2 + (x - centre) / h * (above - 2 * middle + below)) / h
