"""Prior distributions of the coefficients, on the link scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from spomlib.common.types import Array

#: The standard deviation of the weak prior along each coordinate of z. A unit step along one moves
#: the linear predictor by a root mean square of 1, so no covariate's units matter.
WEAK_SD = 2.5

#: The step of a numerical derivative, as a share of a prior's interquartile range.
_STEP = 1e-3

Name = tuple[str, str]


@dataclass(frozen=True)
class Prior:
    """A user's distribution for one coefficient."""

    name: Name
    #: A frozen continuous distribution of SciPy's.
    distribution: Any

    def __str__(self) -> str:
        given = [f"{x:g}" for x in self.distribution.args]
        given += [f"{key}={x:g}" for key, x in self.distribution.kwds.items()]
        return f"{self.label} ~ {self.distribution.dist.name}({', '.join(given)})"

    @property
    def label(self) -> str:
        rate, term = self.name
        return rate if term == "Intercept" else f"{rate} ({term})"

    @cached_property
    def spread(self) -> float:
        return float(np.ptp(self.distribution.ppf([0.25, 0.75])))

    def log_density(self, x: float) -> tuple[float, float]:
        """With its derivative. It raises `ValueError` outside the distribution's support."""
        step = _STEP * self.spread
        below, at, above = around = self.distribution.logpdf([x - step, x, x + step])
        if not np.isfinite(around).all():
            raise ValueError(f"the prior of {self.label} rules out {x:g}")
        return at, (above - below) / (2 * step)

    def refuse_corner(self, x: float) -> None:
        """The curvature at a corner or an end of a density says nothing of the spread."""
        steps = self.spread * _STEP * np.array([[4], [40]])
        with np.errstate(invalid="ignore"):
            bend = np.abs(self.distribution.logpdf(x + steps * [-1, 0, 1]) @ [1, -2, 1])
        if not bend[0] <= bend[1] / 30 + 1e-4 < np.inf:  # A smooth density gives a ratio of 100.
            raise ValueError(
                f"the posterior's mode lies at {x:.3g}, a corner or an end of the prior "
                f"{self}, where its curvature gives no interval. Use a smooth prior on the whole "
                "link scale, such as stats.norm or stats.t"
            )

    def as_data(self) -> dict[str, Any]:
        from scipy import stats

        frozen = self.distribution
        if type(vars(stats).get(frozen.dist.name)) is not type(frozen.dist):
            raise ValueError(
                f"the prior of {self.label} is not one of scipy.stats, so it cannot be saved: a "
                "saved fit holds no code. Keep your script, and fit.summary().to_csv(path)"
            )
        return {
            "coefficient": self.name,
            "distribution": frozen.dist.name,
            "arguments": [float(x) for x in frozen.args],
            "keywords": {key: float(x) for key, x in frozen.kwds.items()},
        }


@dataclass(frozen=True)
class Priors:
    """Either a user's distributions, or the weak default. With neither, there is no prior."""

    own: tuple[Prior, ...] = ()
    #: The coefficients β at the centre of the weak prior.
    centre: Array | None = None

    def __bool__(self) -> bool:
        return bool(self.own) or self.centre is not None

    def __str__(self) -> str:
        return ", ".join(map(str, self.own)) if self.centre is None else "weak"

    @property
    def as_given(self) -> Any:
        """The `priors` of a call to `fit`."""
        return {x.name: x.distribution for x in self.own} if self.centre is None else "weak"

    def log_density(
        self, z: Array, names: Sequence[Name], basis: Array, to_z: Array
    ) -> tuple[float, Array]:
        """Up to a constant, with its gradient by z. `names` may leave out the last ones."""
        if self.centre is not None:
            away = (z - self.centre[: len(names)] @ to_z) / WEAK_SD
            return -float(away @ away) / 2, -away / WEAK_SD
        value, gradient = 0.0, np.zeros(len(z))
        for prior in (x for x in self.own if x.name in names):
            row = basis[names.index(prior.name)]
            own, derivative = prior.log_density(row @ z)
            value, gradient = value + own, gradient + derivative * row
        return value, gradient

    def allowed(self, beta: Array, names: Sequence[Name]) -> Array:
        """The same coefficients, but with any that its prior all but rules out at its median."""
        beta = beta.copy()
        for prior in (x for x in self.own if x.name in names):
            at = names.index(prior.name)
            if not 1e-3 < prior.distribution.cdf(beta[at]) < 1 - 1e-3:
                beta[at] = prior.distribution.median()
        return beta

    def as_data(self) -> dict[str, Any]:
        centre = None if self.centre is None else self.centre.tolist()
        return {"own": [x.as_data() for x in self.own], "weak_centre": centre}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], names: Sequence[Name]) -> "Priors":
        if data["weak_centre"] is not None:
            return cls(centre=np.array(data["weak_centre"], dtype=float).reshape(len(names)))
        given = {
            tuple(x["coefficient"]): frozen(x["distribution"], x["arguments"], x["keywords"])
            for x in data["own"]
        }
        return cls.of(given, names)

    @classmethod
    def of(cls, given: Any, names: Sequence[Name]) -> "Priors":
        """From a user's distributions, for a model that estimates the coefficients `names`."""
        if not isinstance(given, Mapping):
            raise ValueError(
                'priors must be "weak", or a dict such as {"detection": stats.norm(0, 1)}, not '
                f"{given!r}"
            )
        own = [Prior(_coefficient(key, names), x) for key, x in given.items()]
        for prior in own:
            _check(prior)
            if [x.name for x in own].count(prior.name) > 1:
                raise ValueError(f"{prior.label} is given two priors")
        return cls(tuple(own))


def frozen(name: str, arguments: Sequence[float], keywords: Mapping[str, float]) -> Any:
    """The continuous distribution of scipy.stats that has this name, at these parameters."""
    from scipy import stats

    if not isinstance(family := getattr(stats, name, None), stats.rv_continuous):
        raise ValueError(f"{name!r} is no continuous distribution of scipy.stats, as norm is")
    try:
        return family(*arguments, **keywords)
    except TypeError:
        shapes = f"{family.shapes}, " if family.shapes else ""
        raise ValueError(f"the distribution {name} takes ({shapes}loc, scale)") from None


def _coefficient(key: Any, names: Sequence[Name]) -> Name:
    name = (key, "Intercept") if isinstance(key, str) else key
    if name in names:
        return name
    rate = name[0] if isinstance(name, tuple) and name else name
    if terms := [term for own, term in names if own == rate]:
        raise ValueError(
            f"priors names {key!r}, but the terms of {rate} are {', '.join(terms)}: write "
            f"{(rate, (get_close_matches(str(name[-1]), terms, 1) or terms)[0])!r}"
        )
    rates = ", ".join(dict.fromkeys(own for own, _ in names))
    raise ValueError(f"priors names {rate!r}, which is not estimated. The fit estimates {rates}")


def _check(prior: Prior) -> None:
    from scipy import stats

    distribution = prior.distribution
    if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        raise ValueError(
            f"the prior of {prior.label} must be a continuous distribution of scipy.stats with its "
            f"parameters given, such as stats.norm(0, 1), not {distribution!r}"
        )
    with np.errstate(all="ignore"):
        if np.ndim(distribution.median()) or not 0 < prior.spread < np.inf:
            raise ValueError(
                f"the prior of {prior.label} must have one finite number for each parameter, and "
                "a scale above 0"
            )
