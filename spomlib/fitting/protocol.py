"""All that the fitter knows of a model: a hidden Markov chain, and what visits record of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from spomlib.common.limits import TOLERANCE
from spomlib.common.types import Array, Integers
from spomlib.surveys.counts import Counts

from .parameters import Parameter, Rates
from .posterior import Posterior

#: In `Survey.y`, a missed visit.
MISSED = -1


@dataclass(frozen=True)
class Survey:
    """Counts made ready for one model. Reuse it from one evaluation to the next."""

    #: The counts, with classes in the model's order.
    counts: Counts
    #: The same as integers.
    y: Integers
    #: What the model learnt in earlier evaluations, which only makes it faster.
    hints: dict[Any, Any] = field(default_factory=dict)

    def refuse_impossible(self, log_likelihood: Array, consequence: str) -> None:
        impossible = np.flatnonzero(log_likelihood == -np.inf)
        if impossible.size:
            raise ValueError(
                f"the counts of site {self.counts.sites[impossible[0]]} are impossible at these "
                f"rates, so {consequence}"
            )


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


class Model(Protocol):
    """What the fitter asks of a model. Rates come checked, each with the axes of its level."""

    parameters: tuple[Parameter, ...]
    #: The names along the last axis of the latent state, or None without such an axis.
    stages: tuple[str, ...] | None
    #: Whether the likelihood is a product over sites.
    independent_sites: bool

    @property
    def ceiling(self) -> float:
        """The largest latent state of one site, which may be infinite."""

    def prepare(self, counts: Counts) -> Survey:
        """Check that the counts suit the model, and make them ready for it."""

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        """Any reasons to doubt that this is the model for these counts."""

    def method_for(self, survey: Survey, rates: Rates) -> str:
        """How the likelihood is computed: "exact", or the name of an approximation."""

    def richer(self) -> Mapping[str, tuple[str, "Model"]]:
        """By source of variation: the option for it, as typed, and the model with that option."""

    def approximation(self, survey: Survey) -> "Model | None":
        """A far cheaper model with the same rates and nearly the same maximum, if there is one."""

    def starts(self, survey: Survey, fixed: Rates) -> list[Mapping[str, float]]:
        """Rough values of every rate, each inside its range. The likeliest set comes first."""

    def least_detection(self, survey: Survey) -> float:
        """A fit follows detection no lower than this, where the cost grows with abundance."""

    def score(self, survey: Survey, rates: Rates, tolerance: float = TOLERANCE) -> Score:
        """The log-likelihood and its gradient. `ValueError` marks rates that are out of reach."""

    def smooth(self, survey: Survey, rates: Rates) -> Posterior:
        """The distribution of the latent state, given all the counts."""

    def certain(self, survey: Survey) -> Array:
        """The least latent state that the counts allow, in the shape of that distribution."""

    def cumulative(self, survey: Survey, rates: Rates) -> tuple[Array, Array]:
        """P(Y < y) and P(Y ≤ y) for each count y, given all earlier ones; NaN where missed."""

    def refuse_impossible(
        self, survey: Survey, rates: Rates, log_likelihood: Array, consequence: str
    ) -> None:
        """Raise, naming the place, if any site's log-likelihood is −inf."""

    def as_made(self, survey: Survey, rates: Rates) -> Rates:
        """The rates for `expected` and `draw`, where a missed visit changes what others record."""

    def expected(self, rates: Rates, shape: tuple[int, ...]) -> Array:
        """The mean of each count before any is seen, in a survey of that shape."""

    def draw(
        self, rates: Rates, shape: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        """Draw the counts, with no visit missed, and the latent states behind them."""

    def draw_last(
        self, survey: Survey, rates: Rates, size: int, rng: np.random.Generator
    ) -> Integers:
        """Draw the last latent state given the counts: (size, site), or with a stage axis."""

    def step(self, n: Integers, rates: Rates, rng: np.random.Generator) -> Integers:
        """Draw the next latent state. One interval's rates broadcast against `n` less stages."""

    def describe(self) -> dict[str, Any]:
        """JSON data, `kind` and `options`, or `ValueError` where the model holds a user's code."""
