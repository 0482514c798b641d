"""Dynamics of a user's own, and what makes them a `Transition` like the library's."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, get_args

import numpy as np

from spomlib.common.types import Array
from spomlib.fitting.parameters import Parameter, Role

from .starting import matching
from .transitions import Transition, Values, complex_step

#: The arguments that a model's methods take beside the rates.
_ARGUMENTS = ("counts", "filtered", "sites", "periods", "visits", "rng")


class Dynamics(ABC):
    """A population model of your own, to give to `OpenPopulation`.

    From one period to the next, each of n animals survives with probability `survival`, and a
    Poisson number with mean `arrivals` joins them. Set `parameters` and define those two methods.
    The exact likelihood, fits, diagnostics, simulation and forecasts follow.

    Each method takes the rates last, in the order of `parameters`. All arguments are arrays of
    one shape, and each entry stands alone: write ``np.minimum`` and ``np.where``, not ``min`` and
    ``if``. A fit with such dynamics cannot be saved, since a saved fit holds no code.

    Examples
    --------
    >>> import spomlib as sp
    >>> class BevertonHolt(sp.Dynamics):
    ...     parameters = (sp.Parameter("births", "log", "interval"),
    ...                   sp.Parameter("crowding", "log", "interval"))
    ...     def arrivals(self, n, births, crowding):
    ...         return births * n / (1 + crowding * n)
    >>> model = sp.OpenPopulation(BevertonHolt())
    >>> rates = dict(abundance=8, births=2, crowding=0.1, detection=0.5)
    >>> round(model.log_likelihood([[[4], [6], [3]]], **rates), 4)
    -5.7476
    """

    #: The rates, each at the level "interval", so that it may vary by site and year. A fit finds
    #: its own starting values, and tries any defaults too.
    #:
    #: :meta hide-value:
    parameters: tuple[Parameter, ...] = ()

    def survival(self, *rates: Any) -> Any:
        """The probability that an animal is still there a period later: 0 unless you define it."""
        return 0.0

    @abstractmethod
    def arrivals(self, n: Any, *rates: Any) -> Any:
        """The mean number of recruits and immigrants that join a population of n.

        Parameters
        ----------
        n : numpy.ndarray
            Abundance before any deaths: whole numbers, held as floats. It runs from 0 to far
            above the counts, and the mean must be a number of at least 0 at each value.
        *rates : numpy.ndarray
            The value of each of `parameters`, in the shape of `n`.

        Returns
        -------
        numpy.ndarray
            The mean, in that shape too.

        Examples
        --------
        >>> import spomlib as sp
        >>> import numpy as np
        >>> class Territories(sp.Dynamics):
        ...     parameters = (sp.Parameter("births", "log", "interval"),)
        ...     def arrivals(self, n, births):
        ...         return births * np.minimum(n, 10)
        >>> Territories().arrivals(np.array([0, 4, 50]), 1.5)
        array([ 0.,  6., 15.])
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class OwnTransition(Transition):
    """The terms of μ are the rates themselves. All that the user's code gives is checked."""

    smooth = False

    def __init__(self, own: Dynamics) -> None:
        _refuse_bad_declaration(own)
        self.own, self.parameters = own, tuple(own.parameters)
        self._names = [p.name for p in self.parameters]
        self._takes_complex = self._try_out()

    def __repr__(self) -> str:
        return repr(self.own)

    def terms(self, rates: Values) -> tuple[Any, ...]:
        values = [rates[name] for name in self._names]
        survival = self._call("survival", *values)
        self._refuse(survival, 1, "survival", dict(zip(self._names, values, strict=True)))
        return survival, *values

    def arrivals(self, n: Any, *terms: Any) -> Any:
        mean = self._call("arrivals", n, *terms)
        arguments = dict(zip(self._names, terms, strict=True)) | {"n": n}
        self._refuse(mean, np.inf, "arrivals", arguments)
        return mean

    def term_gradient(self, rates: Values, name: str) -> list[Any]:
        values = [rates[x] for x in self._names]
        by_survival = self._derivative("survival", values, name) if name in self._names else 0
        return [np.asarray(x) for x in (by_survival, *(x == name for x in self._names))]

    def gradient(self, n: Any, *terms: Any) -> list[Any]:
        return [self._derivative("arrivals", terms, name, n) for name in self._names]

    def following(self, n: Array, *rates: Any) -> Array:
        """The mean abundance a period later, unchecked."""
        return n * self._call("survival", *rates) + self._call("arrivals", n, *rates)

    @property
    def defaults(self) -> dict[str, float]:
        """Those that can serve as a start, being at no end of their range."""
        given = ((p, p.default) for p in self.parameters)
        return {p.name: x for p, x in given if x and (p.link, x) != ("logit", 1)}

    def start(self, size: float, fixed: Values) -> dict[str, float]:
        """Rates that regulate abundance gently. With more or less, some would have no effect."""
        n = np.ceil(size * np.array([0.1, 0.5, 1, 2]))
        later = n**0.75 * max(size, 1) ** 0.25
        rates = matching(self.following, self.parameters, fixed, n, later)
        return dict.fromkeys(self._names, 0.5) | rates

    def _call(self, method: str, *arguments: Any) -> Any:
        """On copies of one shape, which the user's code may change. The result has it too."""
        copies = [np.array(x) for x in np.broadcast_arrays(*arguments)]
        try:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                if (result := getattr(self.own, method)(*copies)) is not None:
                    return result + np.zeros(np.broadcast(0, *copies).shape)
        except (TypeError, ValueError, IndexError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"{method} of {self.own!r} failed: {error}. Its arguments are arrays of floats: "
                "use np.exp, np.minimum, np.where and n.astype(int) for math.exp, min, if and int"
            ) from error
        raise TypeError(f"{method} of {self.own!r} gives None: does it lack a return?")

    def _refuse(self, values: Array, most: float, method: str, arguments: Values) -> None:
        wrong = ~((values >= 0) & (values <= most))
        if not wrong.any():
            return
        first = tuple(np.argwhere(wrong)[0])
        at = {name: np.broadcast_to(x, wrong.shape)[first] for name, x in arguments.items()}
        rule = "a probability, from 0 to 1" if most == 1 else "a mean of at least 0, at every n"
        if values[first] < 0:
            rule += ". To cut it off at 0, use np.maximum(..., 0)"
        elif np.isnan(values[first]) and at.get("n") == 0:
            rule += ". If nothing arrives at an empty site, use np.where(n > 0, ..., 0)"
        shown = ", ".join(f"{name} = {x:g}" for name, x in at.items())
        raise ValueError(
            f"{method} of {self.own!r} gives {values[first]:g} at {shown}, but it must be {rule}"
        )

    @np.errstate(all="ignore")
    def _derivative(self, method: str, rates: Sequence[Any], name: str, *n: Any) -> Any:
        """A complex step is exact, but wrong for such as `abs`. Differences tell, and stand in."""
        i = self._names.index(name)
        rate, top = rates[i], 1.0 if self.parameters[i].link == "logit" else np.inf

        def at(value: Any) -> Any:
            return self._call(method, *n, *rates[:i], value, *rates[i + 1 :])

        step = np.maximum(1e-5 * np.minimum(rate, top - rate), 1e-9)
        low, high = np.maximum(rate - step, 0), np.minimum(rate + step, top)
        below, middle, above = at(low), at(rate), at(high)
        central = (above - below) / (high - low)
        exact = complex_step(lambda x: [at(x)], rate)[0] if self._takes_complex else central
        # At a kink, the exact derivative is one of the two one-sided differences.
        bend = np.where(high - low > 1.99 * step, abs(above - 2 * middle + below) / step, 0)
        slack = bend + 1e-6 * abs(central) + 1e-14 * abs(middle) / step
        found = np.where(abs(exact - central) <= slack, exact, central)
        return np.where(np.isfinite(found), found, 0.0)

    def _try_out(self) -> bool:
        """Raise unless each entry stands alone, and say whether the rates may be complex."""
        n = np.array([0.0, 3.0, 40.0])
        rates = [(p.default or 0.5) * np.array([0.7, 0.8, 0.9]) for p in self.parameters]
        calls: dict[str, list[Array]] = {"survival": rates, "arrivals": [n, *rates]}
        for method, arguments in calls.items():
            last = self._call(method, *(x[-1:] for x in arguments))
            if not np.allclose(self._call(method, *arguments).flat[-1], last, equal_nan=True):
                raise ValueError(
                    f"{method} of {self.own!r} must treat each entry of its arrays alone, and draw "
                    "no random numbers: use np.maximum and +, not np.max and np.sum"
                )
        with warnings.catch_warnings(action="error"), suppress(Exception):
            self._call("survival", *(x + 0j for x in rates))
            self._call("arrivals", n, *(x + 0j for x in rates))
            return True
        return False


def _refuse_bad_declaration(own: Dynamics) -> None:
    listed = isinstance(own.parameters, tuple | list)
    if not listed or not all(isinstance(p, Parameter) for p in own.parameters):
        raise TypeError(
            f"the parameters of {own!r} must be a tuple of sp.Parameter, such as "
            '(sp.Parameter("births", "log", "interval"),), with that comma if there is one'
        )
    for p in own.parameters:
        if fault := _fault_of(p, own):
            raise ValueError(f"the parameter {p.name!r} of {own!r} {fault}")
    names = [p.name for p in own.parameters]
    for method, wanted in ("survival", names), ("arrivals", ["n", *names]):
        try:
            given = inspect.signature(getattr(own, method)).bind(*wanted).arguments
        except TypeError:
            given = None
        # A rate goes by its place, so its name in another place is a slip.
        if given is None or any(k in names and x in wanted and k != x for k, x in given.items()):
            limit = ". It cannot depend on n" if method == "survival" else ""
            raise TypeError(
                f"{method} of {own!r} must be a method {method}({', '.join(['self', *wanted])}), "
                f"with every rate of `parameters`, in that order{limit}"
            )


def _fault_of(p: Parameter, own: Dynamics) -> str:
    if p.name in _ARGUMENTS:
        return "has the name of an argument of the model's methods: rename it"
    if p.role not in get_args(Role):
        return f"has the unknown role {p.role!r}: give a value as default="
    if not p.estimated and p.default is None:
        return "is not estimated, so it needs a default="
    if p.name == "survival" and getattr(own.survival, "__func__", None) is Dynamics.survival:
        return "needs a method survival that returns it, or else a name of its own"
    return ""
