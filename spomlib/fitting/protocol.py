"""All that the fitter knows of a model: a hidden Markov chain, and what visits record of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from spomlib.common.limits import TOLERANCE
from spomlib.common.types import Array, Integers, Mask
from spomlib.surveys.counts import Counts

from .parameters import Parameter, Rates
from .posterior import Posterior

#: In `Survey.y`, a missed visit.
MISSED = -1

Cache = TypeVar("Cache")


@dataclass(frozen=True)
class SurveyWith(Generic[Cache]):
    """Counts made ready for one model. Reuse it from one evaluation to the next."""

    #: The counts, with classes in the model's order.
    counts: Counts
    #: The same as integers.
    y: Integers
    #: The model's own, to save it time. A fresh one gives the same results, to the tolerance.
    cache: Cache

    @property
    def made(self) -> Mask:
        """(site, period, visit): whether the visit has a count, of any class."""
        return np.asarray((self.y != MISSED).reshape(*self.y.shape[:3], -1).any(axis=3))

    @property
    def sites_counted(self) -> int:
        return int(self.made.any(axis=(1, 2)).sum())


#: To the fitter, which never looks into the cache.
Survey = SurveyWith[Any]


class Score(NamedTuple):
    """The log-likelihood and its derivatives."""

    #: Shape (site,). Where sites are not independent, only the sum has a meaning.
    log_likelihood: Array
    #: Its derivative by each rate on the natural scale, in that rate's full shape. It is finite,
    #: but need have no meaning for an impossible site, or at a rate of exactly 0 or 1.
    gradient: dict[str, Array]


class Simulation(NamedTuple):
    """A simulated survey."""

    #: What the observers saw.
    counts: Counts
    #: What was there, with shape (site, period), or (site, period, stage).
    abundance: Integers


class Estimable(Protocol):
    """What the search for a maximum needs. Rates come checked, each with the axes of its level."""

    parameters: tuple[Parameter, ...]
    #: Whether the gradient may jump, as it does where a user's formula has a minimum or a maximum.
    kinked: bool

    def prepare(self, counts: Counts) -> Survey:
        """Check that the counts suit the model, and make them ready for it."""

    def starts(self, survey: Survey, fixed: Rates) -> list[Mapping[str, float]]:
        """Rough values of every rate, each inside its range. The likeliest set comes first."""

    def score(self, survey: Survey, rates: Rates, tolerance: float = TOLERANCE) -> Score:
        """The log-likelihood and its gradient. `ValueError` marks rates that are out of reach."""

    def mixed_score(
        self, survey: Survey, rates: Rates, name: str, weights: Array, tolerance: float
    ) -> Score | None:
        """`score` at several values (part, site) of one rate for the cost of one, if that can be.

        The log-likelihood and that rate's gradient have the axis of the parts. The other gradients
        are those of the mixture that has these `weights`.
        """
        return None

    def approximation(self, survey: Survey) -> "Estimable | None":
        """A far cheaper model with the same rates and nearly the same maximum, if there is one."""

    def least_detection(self, survey: Survey) -> float:
        """A fit follows detection no lower than this, where the cost grows with abundance."""

    def refuse_impossible(
        self, survey: Survey, rates: Rates, log_likelihood: Array, consequence: str
    ) -> None:
        """Raise, naming the place, if any site's log-likelihood is −inf."""


class Diagnosable(Protocol):
    """What the warnings, the residuals and the goodness-of-fit tests need."""

    #: Whether the likelihood is a product over sites.
    independent_sites: bool

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        """Any reasons to doubt that this is the model for these counts."""

    def expected(self, survey: Survey, rates: Rates) -> Array:
        """The mean of each count before any is seen."""

    def cumulative(self, survey: Survey, rates: Rates) -> tuple[Array, Array]:
        """P(Y < y) and P(Y ≤ y) for each count y, given all earlier ones; NaN where missed."""

    def richer(self) -> Mapping[str, tuple[str, "Model"]]:
        """By source of variation: the option for it, as typed, and the model with that option."""


class Smoothable(Protocol):
    """What the tables of abundance need."""

    #: The names along the last axis of the latent state, or None without such an axis.
    stages: tuple[str, ...] | None
    #: The largest latent state of one site, which may be infinite.
    ceiling: float

    def smooth(self, survey: Survey, rates: Rates) -> Posterior:
        """The distribution of the latent state, given all the counts."""

    def tilted(self, survey: Survey, rates: Rates) -> Callable[[Array], Array]:
        """From a small probability for each period, the posterior mean (site, period) of all stages
        together, had one more visit with that detection seen nothing."""

    def certain(self, survey: Survey) -> Array:
        """The least latent state that the counts allow, in the shape of that distribution."""


class Simulable(Protocol):
    """What bootstraps and forecasts need."""

    def replicate(
        self, survey: Survey, rates: Rates, rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        """Draw the counts of another survey with the same visits, and its latent states."""

    def draw_last(
        self, survey: Survey, rates: Rates, size: int, rng: np.random.Generator
    ) -> Integers:
        """Draw the last latent state given the counts: (size, site), or with a stage axis."""

    def step(self, n: Integers, rates: Rates, rng: np.random.Generator) -> Integers:
        """Draw the next latent state. One interval's rates broadcast against `n` less stages."""


class Model(Estimable, Diagnosable, Smoothable, Simulable, Protocol):
    """All of those, and what a printed or a saved fit says of its model."""

    def method_for(self, survey: Survey, rates: Rates) -> str:
        """How the likelihood is computed: "exact", or the name of an approximation."""

    def describe(self) -> dict[str, Any]:
        """JSON data, `kind` and `options`, or `ValueError` where the model holds a user's code."""
