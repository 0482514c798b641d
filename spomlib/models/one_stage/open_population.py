"""Open populations with one stage: the models of Dail and Madsen, and of Hostetler and Chandler."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from spomlib.common.limits import TOLERANCE
from spomlib.common.types import Array
from spomlib.fitting.parameters import Rates
from spomlib.fitting.protocol import Score, Survey

from ..components.distributions import ARRIVALS, INITIALS
from ..components.dynamics import Dynamics, OwnTransition
from ..components.observations import OBSERVATIONS, Observation
from ..components.starting import matching, successive
from ..components.transitions import DYNAMICS, Transition
from .model import OneStage, chosen

#: For each source of overdispersion: its option, the plain value and the value that allows for it.
_RICHER = {
    "sites": ("initial", "poisson", "negative_binomial"),
    "jumps": ("arrivals", "poisson", "negative_binomial"),
    "visits": ("observation", "binomial", "beta_binomial"),
}

#: The starts that a search takes with a user's dynamics.
_OWN_STARTS = 4


class OpenPopulation(OneStage):
    """The open N-mixture, or Dail–Madsen, model: counts of a population that changes.

    ==========  ==============================================================================
    dynamics    the next abundance, given N
    ==========  ==============================================================================
    constant    Bin(N, survival) + Poi(recruitment)
    notrend     the same, with recruitment = (1 − survival) · abundance
    autoreg     Bin(N, survival) + Poi(recruitment · N + immigration)
    trend       Poi(growth · N + immigration)
    ricker      Poi(N exp(growth (1 − N/capacity)) + immigration)
    gompertz    Poi(N exp(growth (1 − ln(N + 1)/ln(capacity + 1))) + immigration)
    ==========  ==============================================================================

    Immigration is 0 unless given, and `capacity` is the carrying capacity.

    Parameters
    ----------
    dynamics : str or Dynamics
        A row of the table, or a `Dynamics` of your own.
    initial : str
        The distribution of N in the survey's first period, at every site, visited then or not:
        "poisson" with mean `abundance`; "negative_binomial", with variance abundance +
        abundance²/dispersion; or "zero_inflated", which is 0 with probability `zero_inflation` and
        otherwise Poisson.
    arrivals : str
        "poisson", or "negative_binomial", which turns the table's Poi(m) into a distribution with
        variance m + m²/arrival_dispersion.
    observation : str or Observation
        What a visit records, with p = `detection`: "binomial" counts Bin(N, p); "beta_binomial"
        first draws its own p from Beta(p φ, (1 − p) φ), with φ = `detection_dispersion`;
        "removal" catches among the animals that the period's earlier passes left, and all are
        released afterwards; "presence" records 1 if it detects any animal. Or give an
        `Observation` of your own.

    Examples
    --------
    >>> import spomlib as sp
    >>> model = sp.OpenPopulation(dynamics="constant")
    >>> counts = [[[4], [6], [0], [2]]]
    >>> rates = dict(abundance=5, survival=0.5, recruitment=2, detection=1)
    >>> round(model.log_likelihood(counts, **rates), 6)
    -11.453787
    """

    def __init__(
        self,
        dynamics: str | Dynamics = "constant",
        initial: str = "poisson",
        arrivals: str = "poisson",
        observation: str | Observation = "binomial",
    ) -> None:
        transition = chosen("dynamics", dynamics, DYNAMICS, Dynamics)
        self._own = OwnTransition(dynamics) if isinstance(dynamics, Dynamics) else None
        self._transition: Transition = self._own or transition
        super().__init__(
            chosen("initial", initial, INITIALS),
            self._transition,
            chosen("arrivals", arrivals, ARRIVALS),
            chosen("observation", observation, OBSERVATIONS, Observation),
        )
        self.kinked = self._own is not None
        self._options: dict[str, Any] = {"dynamics": dynamics, "initial": initial}
        self._options |= {"arrivals": arrivals} if arrivals != "poisson" else {}
        self._options |= {"observation": observation} if observation != "binomial" else {}

    def gradient(self, counts: Any, **rates: Any) -> dict[str, Array]:
        """The exact derivative of `log_likelihood` by each rate.

        Survival and recruitment come in the caller's order. The other keys keep the model's:
        abundance first, and detection last. At a rate of 0 or 1 the derivative is one-sided.

        Parameters
        ----------
        counts : Counts or pandas.DataFrame or numpy.typing.ArrayLike
            As in `log_likelihood`.
        **rates : numpy.typing.ArrayLike
            As in `log_likelihood`.

        Returns
        -------
        dict[str, numpy.ndarray]
            The derivative by each rate on the natural scale, in the shape that the rate was
            given.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4], [6], [3]]]  # one site, three years, one visit a year
        >>> rates = dict(abundance=8, growth=1.1, detection=0.5)
        >>> sp.OpenPopulation("trend").gradient(counts, **rates)["growth"].round(4).item()
        -1.6083
        """
        gradient = super().gradient(counts, **rates)
        # The releases differ in the order of these two alone, and programs rely on either.
        either = [name for name in rates if name in ("survival", "recruitment")]
        asked = iter(either)
        names = (next(asked) if name in either else name for name in gradient)
        return {name: gradient[name] for name in names}

    def starts(self, survey: Survey, fixed: Rates) -> list[Mapping[str, float]]:
        """With a user's dynamics, also the rates that follow the counts, and any defaults."""
        starts, own = super().starts(survey, fixed), self._own
        if own is None:
            return starts
        seen = np.ma.masked_array(self.as_counts(survey), ~survey.made).mean(axis=2)
        now, later = successive(seen.filled(np.nan))
        fitted = []
        for start in starts if now.size else ():
            p = self._seen_share({**start, **fixed})
            rates = matching(own.following, own.parameters, fixed, now / p, later / p)
            fitted.append({**start, **rates})
        starts += fitted
        if own.defaults:
            starts += [{**starts[i], **own.defaults} for i in (0, len(starts) // 2)]

        def deviance(start: Mapping[str, float]) -> float:
            with suppress(ValueError):  # The search names the fault, if no start is without one.
                rates = self.checked({**start, **fixed}, survey.y.shape)
                return -2 * self.score(survey, rates, 1e-6).log_likelihood.sum()
            return np.inf

        return sorted(starts, key=deviance)[:_OWN_STARTS]

    def score(self, survey: Survey, rates: Rates, tolerance: float = TOLERANCE) -> Score:
        """A search passes over booms, which no count could show and which take minutes.

        They come of a user's dynamics, and of the far values of a growth that varies.
        """
        varies = not self._transition.linear and np.size(rates.get("growth", 0)) > 1
        if (varies or self._own is not None) and tolerance > TOLERANCE:
            most = (self.as_counts(survey).max() + 10) / self._seen_share(rates)
            self._transition.refuse_boom(most, rates)
        return super().score(survey, rates, tolerance)

    def _seen_share(self, rates: Mapping[str, Any]) -> float:
        shares = [np.mean(rates[p.name]) for p in self.parameters if p.role == "detection"]
        return max(min(shares, default=0.01), 1e-9)

    def __repr__(self) -> str:
        return f"OpenPopulation({', '.join(f'{k}={v!r}' for k, v in self._options.items())})"

    def describe(self) -> dict[str, Any]:
        for option, own in self._options.items():
            if not isinstance(own, str):
                raise ValueError(
                    f"a model with {option} of your own, {own!r}, cannot be saved, since a saved "
                    "fit holds no code. Keep your script, and fit.summary().to_csv(path)"
                )
        return {"kind": "OpenPopulation", "options": dict(self._options)}

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "OpenPopulation":
        return cls(**options)

    def richer(self) -> dict[str, tuple[str, "OpenPopulation"]]:
        """For each part with no overdispersion: the option that adds it, and that model."""
        return {
            source: (f'{option}="{rich}"', OpenPopulation(**self._options | {option: rich}))
            for source, (option, plain, rich) in _RICHER.items()
            if self._options.get(option, plain) == plain
        }
