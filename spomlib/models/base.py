"""What a user can do with any model, in terms of the fitter's protocol."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spomlib.common.limits import MAX_STEPS, MAX_SURVEYS, refuse_over
from spomlib.common.types import Array, Integers, Seed
from spomlib.fitting.estimation import maximum_likelihood
from spomlib.fitting.parameters import Rates, checked_rates, over_interval, summed_to, until
from spomlib.fitting.posterior import Posterior, last_periods
from spomlib.fitting.protocol import MISSED, Model, Simulation, Survey, SurveyWith
from spomlib.fitting.results.fit import Fit
from spomlib.fitting.solution import Solution
from spomlib.surveys.counts import Counts
from spomlib.surveys.reading import as_counts

NO_GRADIENT = "their log-likelihood has no gradient"


class HiddenMarkovModel(Model, ABC):
    """A hidden Markov chain, seen through visits."""

    stages: tuple[str, ...] | None = None
    #: The names along the last axis of the counts, or None without such an axis.
    classes: tuple[str, ...] | None = None
    independent_sites, kinked, ceiling = True, False, math.inf

    def log_likelihood(self, counts: Any, **rates: Any) -> float:
        """The log-probability of the counts, or −inf where they are impossible.

        Parameters
        ----------
        counts : Counts or pandas.DataFrame or numpy.typing.ArrayLike
            An array has the shape (site, period, visit), or (site, period, visit, class) with
            stages, and NaN for a missed visit.
        **rates : numpy.typing.ArrayLike
            A value for each parameter. Those of the first period broadcast against (site,),
            those of the dynamics against (site, interval), and detection against (site, period,
            visit). Detection may be NaN at a missed visit.

        Returns
        -------
        float
            The sum over all sites.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4], [6], [3]]]  # one site, three years, one visit a year
        >>> rates = dict(abundance=8, growth=1.1, detection=0.5)
        >>> round(sp.OpenPopulation("trend").log_likelihood(counts, **rates), 4)
        -6.0917
        """
        model, survey, values = self.ready(counts, rates)
        return math.fsum(model.by_site(survey, values))

    def gradient(self, counts: Any, **rates: Any) -> dict[str, Array]:
        """The exact derivative of `log_likelihood` by each rate.

        The keys come in the model's order, so look them up by name. At a rate of 0 or 1 the
        derivative is one-sided.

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
        model, survey, values = self.ready(counts, rates)
        given = self.resolve(rates, survey.counts)[1]
        gradient = model.checked_gradient(survey, values)
        return {name: summed_to(x, np.shape(given.get(name, 0.0))) for name, x in gradient.items()}

    def posterior(self, counts: Any, *, filtered: bool = False, **rates: Any) -> Posterior:
        """The distribution of abundance at each site and period, given the counts.

        Parameters
        ----------
        counts : Counts or pandas.DataFrame or numpy.typing.ArrayLike
            As in `log_likelihood`.
        filtered : bool
            Whether each period's distribution is given only the counts up to and including that
            period. By default it is given them all, which is smoothing.
        **rates : numpy.typing.ArrayLike
            As in `log_likelihood`.

        Returns
        -------
        Posterior
            With the shape (site, period), or (site, period, stage).

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4], [6], [3]]]  # one site, three years, one visit a year
        >>> rates = dict(abundance=8, growth=1.1, detection=0.5)
        >>> sp.OpenPopulation("trend").posterior(counts, **rates).mean.round(2)
        array([[8.24, 9.56, 8.26]])
        """
        model, survey, values = self.ready(counts, rates)
        return (model.filter if filtered else model.smooth)(survey, values)

    def simulate(
        self, *, sites: int, periods: int, visits: int = 1, rng: Seed = None, **rates: Any
    ) -> Simulation:
        """Draw a survey from the model.

        Parameters
        ----------
        sites : int
            The number of sites.
        periods : int
            The number of primary periods, such as years.
        visits : int
            The number of visits in each period, 1 by default.
        rng : int or numpy.random.Generator or None
            A seed or a generator. With None, each call draws afresh.
        **rates : numpy.typing.ArrayLike
            As in `log_likelihood`.

        Returns
        -------
        Simulation
            The `counts`, of shape (site, period, visit), and the `abundance` behind them, of
            shape (site, period). With stages, each has a further last axis.

        Examples
        --------
        >>> import spomlib as sp
        >>> rates = dict(abundance=8, growth=1.1, detection=0.5)
        >>> survey = sp.OpenPopulation("trend").simulate(sites=20, periods=5, visits=3, **rates)
        >>> survey.counts.shape, survey.abundance.shape
        ((20, 5, 3), (20, 5))
        """
        shape = (sites, periods, visits)
        for name, size in zip(("sites", "periods", "visits"), shape, strict=True):
            if not isinstance(size, int | np.integer) or size < 1:
                raise ValueError(f"{name} must be a whole number of at least 1, not {size!r}")
        size = math.prod(map(int, shape)) * len(self.classes or "1")
        refuse_over(MAX_SURVEYS, size, "the survey's counts")
        refuse_over(MAX_STEPS, periods, "periods")
        model, given = self.resolve(rates, None)
        values = model.checked(given, shape)
        counts, abundance = model.draw(values, shape, np.random.default_rng(rng))
        return Simulation(replace(as_counts(counts), classes=model.classes), abundance)

    def fit(self, counts: Any, *, priors: Any = None, start: Any = None, **rates: Any) -> Fit:
        """Estimate the rates by maximum likelihood.

        Probabilities have a logit link, and all else a log link. Where the result should not be
        trusted, it issues a `FitWarning`.

        Parameters
        ----------
        counts : Counts or pandas.DataFrame or numpy.typing.ArrayLike
            As in `log_likelihood`. With one period, the rates of the dynamics are left out.
        priors : dict or str or None
            Frozen SciPy distributions on the link scale, by (rate, term), or by rate alone for its
            intercept. The estimates are then the posterior's mode, and the intervals come from
            its curvature. "weak" keeps every estimate off its boundary: the mean of each linear
            predictor, and the slope of each covariate once all are standardized and uncorrelated,
            is normal with sd 2.5. Slopes centre on 0, probabilities on 1/2, and other rates on
            the rough values that the search starts from.
        start : Fit or pandas.Series or None
            One more point to start the search from: another fit, or its `coefficients`.
        **rates : str or numpy.typing.ArrayLike
            A formula such as ``"~ elevation"`` to estimate a rate, or a value to hold it fixed.
            One that is not named is estimated as a constant, except that immigration is 0. A
            formula may add random intercepts: ``(1|site)``, ``(1|year)``, or one for any column
            of labels, such as ``(1|observer)``.

        Returns
        -------
        Fit
            The estimates, and all that follows from them.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> round(fit.rates["growth"], 2)
        1.16
        """
        counts = as_counts(counts)
        options = {"priors": priors, "start": start.solution if isinstance(start, Fit) else start}
        # A user's own rate may have either name.
        for name in (p.name for p in self.resolve(rates, counts)[0].parameters):
            if _is_rate(options.get(name)):
                rates[name] = options.pop(name)
        model, given = self.resolve(rates, counts)
        return model.as_fit(maximum_likelihood(model, counts, given, **options))

    # What a subclass defines, beside the protocol.

    @abstractmethod
    def first(self, rates: Rates, sites: int, rng: np.random.Generator) -> Integers:
        """Draw the first period's latent state."""

    @abstractmethod
    def observe(self, hidden: Integers, rates: Rates, visits: int, rng: np.random.Generator) -> Any:
        """Draw what the visits record of the latent states (site, period, ...)."""

    @classmethod
    @abstractmethod
    def from_options(cls, options: Mapping[str, Any]) -> "HiddenMarkovModel":
        """The model whose `describe` gave these options."""

    # What a subclass may refine.

    def filter(self, survey: Survey, rates: Rates) -> Posterior:
        """The filtered distributions the slow way: each is the last of a shorter survey's."""
        posteriors = []
        for end in range(1, survey.y.shape[1] + 1):
            early = Counts(survey.counts.values[:, :end], survey.counts.sites, (), (), self.classes)
            posteriors.append(self.smooth(self.prepare(early), until(end, self.parameters, rates)))
        return last_periods(posteriors)

    def tilted(self, survey: Survey, rates: Rates) -> Callable[[Array], Array]:
        values, (_, periods, visits) = survey.counts.values, survey.y.shape
        longer = self.prepare(Counts(np.pad(values, [(0, 0), (0, 0), (0, 1)]), survey.counts.sites))

        def mean(detection: Array) -> Array:
            more = dict(rates)
            for name, last in self.blank_visit(detection).items():
                more[name] = np.empty((len(rates[name]), periods, visits + 1))
                more[name][..., :-1], more[name][..., -1] = rates[name], last
            return self.smooth(longer, more).mean

        return mean

    def blank_visit(self, detection: Array) -> dict[str, Any]:
        """The rates of a visit that misses each animal alone, with probability 1 − detection."""
        return {"detection": detection}

    def resolve(
        self, rates: Mapping[str, Any], counts: Counts | None
    ) -> tuple[Self, dict[str, Any]]:
        """The model and its named rates, where a call's arguments also give structure."""
        return self, dict(rates)

    def as_fit(self, solution: Solution) -> Fit:
        """What `fit` and `load_fit` return."""
        return Fit(solution)

    def checked(self, rates: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
        """Every rate, with the axes of its level in a survey of that shape."""
        return checked_rates(self.parameters, rates, shape, repr(self))

    def arranged(self, counts: Counts) -> Counts:
        """The counts with the model's classes."""
        if counts.classes is None:
            return counts
        if len(counts.classes) > 1:
            raise ValueError(
                f"these counts have the classes {', '.join(counts.classes)}, and {self!r} has "
                "one: add them up, or use a StagePopulation"
            )
        return replace(counts, values=counts.values[..., 0], classes=None)

    def by_site(self, survey: Survey, rates: Rates) -> Array:
        """The log-likelihood alone, which may cost less than `score`."""
        return self.score(survey, rates).log_likelihood

    def checked_gradient(self, survey: Survey, rates: Rates) -> dict[str, Array]:
        """The gradient, which unlike that of `score` must hold at a rate of 0 or 1 too."""
        score = self.score(survey, rates)
        self.refuse_impossible(survey, rates, score.log_likelihood, NO_GRADIENT)
        return score.gradient

    def new_cache(self, y: Integers) -> Any:
        """What the model keeps with a survey, from one evaluation to the next."""
        return None

    def where_impossible(self, survey: Survey, rates: Rates, site: int) -> str:
        return f"site {survey.counts.sites[site]}"

    def prepare(self, counts: Counts) -> Survey:
        counts = self.arranged(counts)
        refuse_over(MAX_SURVEYS, counts.values.size, "the survey's counts")
        y = np.nan_to_num(counts.values, nan=MISSED).astype(np.int64, order="C")
        return SurveyWith(counts, y, self.new_cache(y))

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        return []

    def approximation(self, survey: Survey) -> Model | None:
        return None

    def method_for(self, survey: Survey, rates: Rates) -> str:
        return "exact"

    def richer(self) -> Mapping[str, tuple[str, Model]]:
        return {}

    def refuse_impossible(
        self, survey: Survey, rates: Rates, log_likelihood: Array, consequence: str
    ) -> None:
        if (sites := np.flatnonzero(log_likelihood == -np.inf)).size:
            where = self.where_impossible(survey, rates, int(sites[0]))
            raise ValueError(
                f"the counts of {where} are impossible at these rates, so {consequence}"
            )

    def replicate(
        self, survey: Survey, rates: Rates, rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        return self.draw(rates, survey.y.shape, rng)

    def least_detection(self, survey: Survey) -> float:
        return 0.0

    def certain(self, survey: Survey) -> Array:
        return survey.y.max(axis=2).clip(min=0).astype(float)

    def draw(
        self, rates: Rates, shape: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        """Draw the counts, with no visit missed, and the latent states behind them."""
        path = [self.first(rates, shape[0], rng)]
        for interval in range(shape[1] - 1):
            path.append(self.step(path[-1], over_interval(interval, self.parameters, rates), rng))
        hidden = np.stack(path, axis=1)
        return self.observe(hidden, rates, shape[2], rng), hidden

    def draw_last(
        self, survey: Survey, rates: Rates, size: int, rng: np.random.Generator
    ) -> Integers:
        marginals = self.smooth(survey, rates).marginals[:, -1]
        return np.stack([rng.choice(x.support, size, p=x.pmf) for x in marginals], axis=1)

    def ready(self, counts: Any, rates: Mapping[str, Any]) -> tuple[Self, Survey, dict[str, Array]]:
        """A user's arguments, checked."""
        counts = as_counts(counts)
        model, given = self.resolve(rates, counts)
        survey = model.prepare(counts)
        for name in (p.name for p in model.parameters if p.level == "visit" and p.name in given):
            with suppress(TypeError, ValueError):  # `checked` reports a bad type or shape.
                unknown = np.isnan(np.asarray(given[name], dtype=float))
                if unknown.any() and not (unknown & survey.made).any():
                    given[name] = np.where(unknown, 0.5, given[name])
        return model, survey, model.checked(given, survey.y.shape)


def _is_rate(value: Any) -> bool:
    """Whether it is a formula or a value, and no `priors` or `start`."""
    if isinstance(value, str):
        return value != "weak"
    coefficients = isinstance(value, pd.Series) and value.index.nlevels == 2
    return not (value is None or coefficients or isinstance(value, Mapping | Solution))
