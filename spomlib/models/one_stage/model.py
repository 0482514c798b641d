"""A model with one stage: initial distribution × dynamics × arrivals × observation."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from spomlib.common.limits import TOLERANCE, LimitError
from spomlib.common.pmf import Pmf
from spomlib.common.types import Array, Integers
from spomlib.engine.one_stage import likelihood as engine
from spomlib.engine.one_stage import predictive as predictive
from spomlib.engine.one_stage.chain import CountChain, Mixture, Smoothed, WarmStart, periods_counted
from spomlib.engine.one_stage.lattice.visits import BETA_BINOMIAL, BINOMIAL, TABLE
from spomlib.fitting.parameters import Rates
from spomlib.fitting.posterior import Marginals, Posterior
from spomlib.fitting.protocol import MISSED, Score, Survey, SurveyWith
from spomlib.patches.chains.infinite_patch import survive_and_arrive
from spomlib.surveys.counts import Counts

from ..components.distributions import ARRIVALS, Poisson
from ..components.dynamics import OwnTransition
from ..components.observations import BLANK, OBSERVATIONS, Observation, OrBlank
from ..components.transitions import Transition
from ..n_mixture import NO_POSTERIOR, NMixture, naming_sites

#: Above this mean, E N² − (E N)² has too few digits left to give the variance.
_LARGEST_MEAN_FOR_VARIANCE = 2e7


def chosen(option: str, value: Any, choices: Mapping[str, Any], own: type | None = None) -> Any:
    """The part of that name, or the value itself if it is a user's part of the class `own`."""
    if own and isinstance(value, own):
        return value
    if own and isinstance(value, type) and issubclass(value, own):
        raise ValueError(f"{option} must be an instance, not a class: write {value.__name__}()")
    if not isinstance(value, str) or value not in choices:
        also = f", or an sp.{own.__name__} of your own" if own else ""
        raise ValueError(f"{option} must be one of {', '.join(choices)}{also}, not {value!r}")
    return choices[value]


class OneStage(NMixture):
    """N′ = Bin(N, survival) + arrivals. Each part serves the likelihood and the simulation."""

    def __init__(
        self,
        initial: Poisson,
        dynamics: Transition,
        arrivals: Poisson = ARRIVALS["poisson"],
        observation: Observation = OBSERVATIONS["binomial"],
    ) -> None:
        self._initial, self._dynamics = initial, dynamics
        self._arrivals, self._observation = arrivals, observation
        hidden = initial.size, initial.shape, *dynamics.parameters, arrivals.shape
        self.parameters = (*filter(None, hidden), *observation.parameters)
        self.binomial = observation.kind == BINOMIAL and not observation.removes
        self.ceiling = dynamics.patches if dynamics.patches >= 0 else np.inf
        names = [parameter.name for parameter in self.parameters]
        # Where two names clash, the user's own part is to blame.
        parts = (dynamics, "interval"), (observation, "visit")
        for part, level in parts if isinstance(dynamics, OwnTransition) else parts[1:]:
            for p in part.parameters:
                if p.level != level or p.link not in ("log", "logit") or names.count(p.name) > 1:
                    raise ValueError(
                        f"the parameter {p.name!r} of {part!r} needs a name of its own, the "
                        f"link 'log' or 'logit', and the level {level!r}"
                    )

    def new_cache(self, y: Integers) -> WarmStart:
        return WarmStart()

    def prepare(self, counts: Counts) -> Survey:
        survey = super().prepare(counts)
        if survey.y.max() > self._observation.most:
            site, period, _ = index = tuple(np.argwhere(survey.y > self._observation.most)[0])
            raise ValueError(
                f"site {counts.sites[site]} has {survey.y[index]} in period "
                f"{counts.periods[period]}, but a visit of {self!r} records at most "
                f"{self._observation.most}"
            )
        return survey

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        found = super().cautions(survey, fixed)
        if survey.y.max() == 1 < self._observation.most:
            found.append(
                "every count is 0 or 1. If a 1 means only that the species was detected, these "
                "are not counts, and abundance comes out too low: use OpenPopulation with "
                'observation="presence" (--observation presence), or PatchOccupancy.'
            )
        return found

    def as_counts(self, survey: Survey) -> Any:
        """Roughly what plain counts would have shown."""
        return self._observation.as_counts(survey.y)

    def start(self, survey: Survey, detection: float, fixed: Rates) -> dict[str, float]:
        y, made = self.as_counts(survey), survey.made
        early = made & (np.arange(made.shape[1]) == made.any(axis=(0, 2)).argmax())[:, None]
        first, usual = (y[where].sum() / max(where.sum(), 1) for where in (early, made))
        return {
            **self._initial.size_start(max(first, usual / 10, 0.01) / detection),
            **{x.shape.name: x.start for x in (self._initial, self._arrivals) if x.shape},
            **self._dynamics.start(max(usual, 0.01) / detection, fixed),
            **self._observation.start(detection),
        }

    def least_detection(self, survey: Survey) -> float:
        """The cost of the Taylor form is set by the counts, whatever the abundance."""
        taylor = self._dynamics.linear and self._observation.kind == BINOMIAL
        few = survey.y.clip(min=0).sum(axis=(1, 2)).max() <= 500
        if taylor and few and not self._arrivals.shape:
            return 1e-9
        graded = "growth" in (p.role for p in self.parameters) and self._dynamics.smooth
        graded &= self._observation.kind in (BINOMIAL, BETA_BINOMIAL)
        return 0.03 if survey.y.max() > 100 else 0.003 if graded else 0.01

    def certain(self, survey: Survey) -> Array:
        return self._observation.certain(survey.y).astype(float)

    # The likelihood, and the distributions given the counts.

    def chain(self, survey: SurveyWith[WarmStart], rates: Rates) -> CountChain:
        """The model at these rates, as the engine takes it."""
        first, observation = np.empty((len(survey.y), 2)), self._observation
        first[:, 0], first[:, 1] = self._initial.numbers(rates)
        survival, *terms = self._dynamics.terms(self._by_interval(rates))
        every = np.broadcast_arrays(np.atleast_2d(survival), self._arrivals.shape_of(rates), *terms)
        table = np.stack(every, axis=-1)
        for first_alone in np.s_[:1], np.s_[:, :1]:  # The engine shares what does not vary.
            table = table[first_alone].copy() if (table == table[first_alone]).all() else table
        # A distribution may have no rates, so the stack starts from a layer that is then dropped.
        layers = np.broadcast_arrays(np.zeros((1, 1, 1)), *self._visit_rates(rates))
        visit_rates = np.stack(layers, axis=-1)[..., 1:]
        return CountChain(
            survey.y,
            observation.taken(survey.y),
            self._initial,
            first,
            self._dynamics,
            self._arrivals,
            table,
            self._dynamics.patches,
            observation,
            visit_rates,
            # Pooled passes lose their digits where almost nothing escapes.
            observation.kind == BINOMIAL and not (observation.removes and visit_rates.max() > 0.99),
            survey.cache,
        )

    def by_site(self, survey: Survey, rates: Rates) -> Array:
        chain = self.chain(survey, rates)
        with naming_sites(survey):
            return engine.likelihood(chain, TOLERANCE, smooth=False).log_likelihood

    def score(self, survey: Survey, rates: Rates, tolerance: float = TOLERANCE) -> Score:
        chain = self.chain(survey, rates)
        with naming_sites(survey):
            out = engine.likelihood(chain, tolerance)
        return Score(out.log_likelihood, self.named_gradient(chain, rates, out))

    def mixed_score(
        self, survey: Survey, rates: Rates, name: str, weights: Array, tolerance: float
    ) -> Score | None:
        """A first abundance that is a mixture changes no later step."""
        if name != self._initial.size.name:
            return None
        means, scale = rates[name].clip(1e-19, 1e19), self._initial.scale
        typical = {**rates, name: np.exp((weights * np.log(means)).sum(axis=0))}
        if any(x.any() for x in self._dynamics.term_gradient(self._by_interval(typical), name)):
            return None
        chain, parts = self.chain(survey, typical), Mixture.of(means * scale, weights)
        if (out := engine.mixed(chain, parts, tolerance)) is None:
            return None
        gradient = self.named_gradient(chain, typical, out) | {name: parts.gradient[..., 0] * scale}
        return Score(out.log_likelihood + np.log(parts.ratios), gradient)

    def named_gradient(self, chain: CountChain, rates: Rates, out: Smoothed) -> dict[str, Array]:
        """The gradient by name, from the engine's derivatives."""
        gradient = {self._initial.size.name: out.first_gradient[:, 0] * self._initial.scale}
        for part, by in (self._initial, out.first_gradient), (self._arrivals, out.term_gradient):
            gradient |= {part.shape.name: by[..., 1]} if part.shape else {}
        dynamic = self._by_interval(rates)
        by_term = [out.term_gradient[..., j] for j in range(chain.terms.shape[-1]) if j != 1]
        for p in (self._initial.size, *self._dynamics.parameters):
            inner = zip(by_term, self._dynamics.term_gradient(dynamic, p.name), strict=True)
            total = sum((x * by for x, by in inner if by.any()), np.zeros(by_term[0].shape))
            gradient[p.name] = gradient[p.name] + total.sum(axis=1) if p.level == "site" else total
        by_visit = np.moveaxis(out.visit_gradient, -1, 0)
        if chain.binomial:  # The derivative is linear in N, so the mean gives it.
            with np.errstate(all="ignore"):
                within = out.mean[..., None] - chain.taken
                by_p = self._observation.slopes(chain.y, within, chain.visit_rates[..., 0])[0]
            by_visit = np.where((chain.y != MISSED) & np.isfinite(by_p), by_p, 0.0)[None]
        names = (p.name for p in self._observation.parameters)
        return gradient | dict(zip(names, by_visit, strict=True))

    def checked_gradient(self, survey: Survey, rates: Rates) -> dict[str, Array]:
        if type(self._observation).slopes is Observation.slopes:
            for p in self._observation.parameters:
                if self.at_an_end(p, rates):
                    raise ValueError(
                        f"{p.name} is at an end of its range, where a gradient needs "
                        f"{self._observation!r} to define its own slopes"
                    )
        return super().checked_gradient(survey, rates)

    def smooth(self, survey: Survey, rates: Rates) -> Posterior:
        return self._posterior(survey, rates, self.chain(survey, rates))

    def filter(self, survey: Survey, rates: Rates) -> Posterior:
        chain, one_by_one = self.chain(survey, rates), partial(super().filter, survey, rates)
        # The Taylor form cannot share a pass, but it alone is quick for many animals rarely seen.
        if engine.suits_taylor(chain) and chain.visit_rates.mean() < 0.01 and survey.y.max() < 50:
            return one_by_one()
        try:
            return self._posterior(survey, rates, chain._replace(filtering=True))
        except LimitError:
            return one_by_one()

    def tilted(self, survey: Survey, rates: Rates) -> Callable[[Array], Array]:
        if self._observation.kind != TABLE:
            return super().tilted(survey, rates)
        model, ordinary = copy(self), {BLANK.name: np.zeros((1, 1, 1))}
        model._observation = OrBlank(self._observation)
        return NMixture.tilted(model, survey, {**rates, **ordinary})

    def blank_visit(self, detection: Array) -> dict[str, Any]:
        return self._observation.blank(detection)

    def _posterior(self, survey: Survey, rates: Rates, chain: CountChain) -> Posterior:
        if not self._dynamics.linear:
            if out := engine.smoothed_moments(chain, TOLERANCE):
                return Posterior(
                    partial(self._marginals, survey, rates, chain), (out.mean, out.variance)
                )
            marginals = self._marginals(survey, rates, chain)
            return Posterior(lambda: marginals)
        with naming_sites(survey):
            out = engine.likelihood(chain, TOLERANCE)
        self.refuse_impossible(survey, rates, out.log_likelihood, NO_POSTERIOR)
        self._project(chain.terms, out.mean, out.variance, periods_counted(survey.y))
        known = out.mean.max() < _LARGEST_MEAN_FOR_VARIANCE and not np.isnan(out.variance).any()
        moments = out.mean, out.variance if known else None
        return Posterior(lambda: self._marginals(survey, rates, chain), moments)

    def _project(self, terms: Array, mean: Array, variance: Array, counted: Integers) -> None:
        """Carry the moments on from each site's last count, as linear dynamics allow."""
        for t in range(counted.min(), mean.shape[1]):
            survival, shape, offspring, influx = terms[:, (t - 1) % terms.shape[1]].T
            m, v = mean[:, t - 1], variance[:, t - 1]
            arriving = offspring * m + influx
            noise = survival * (1 - survival) * m + arriving
            noise += (offspring**2 * v + arriving**2) / shape if self._arrivals.shape else 0.0
            np.copyto(mean[:, t], survival * m + arriving, where=counted <= t)
            np.copyto(variance[:, t], (survival + offspring) ** 2 * v + noise, where=counted <= t)

    def _marginals(self, survey: Survey, rates: Rates, chain: CountChain) -> Marginals:
        with naming_sites(survey):
            out, found = engine.smoothed_pmfs(chain, TOLERANCE)
        self.refuse_impossible(survey, rates, out.log_likelihood, NO_POSTERIOR)
        marginals = np.empty(survey.y.shape[:2], dtype=object)
        for site, (lowest, sizes, pmfs) in found.items():
            for t, pmf in enumerate(np.split(pmfs, sizes.cumsum()[:-1])):
                marginals[site, t] = Pmf(int(lowest[t]), np.divide(pmf, pmf.sum(), out=pmf))
        return marginals

    def cumulative(self, survey: Survey, rates: Rates) -> tuple[Array, Array]:
        with naming_sites(survey):
            return predictive.cumulative(self.chain(survey, rates))

    def replicate(
        self, survey: Survey, rates: Rates, rng: np.random.Generator
    ) -> tuple[Integers, Integers]:
        return super().replicate(survey, self._as_made(survey, rates), rng)

    def _as_made(self, survey: Survey, rates: Rates) -> Rates:
        """A removal pass that was missed leaves more for the later ones."""
        if not self._observation.removes:
            return rates
        return {**rates, "detection": rates["detection"] * (survey.y != MISSED)}

    def expected(self, survey: Survey, rates: Rates) -> Array:
        rates, shape = self._as_made(survey, rates), survey.y.shape
        hidden = {name: x if x.ndim < 3 else x[:1, :1, :1] for name, x in rates.items()}
        unseen = Counts(np.full((max(map(len, hidden.values())), shape[1], 1), np.nan))
        prior, distribution = self.smooth(self.prepare(unseen), hidden), self._observation
        visits = [np.broadcast_to(x, (*x.shape[:2], shape[2])) for x in self._visit_rates(rates)]
        if distribution.linear:
            return np.broadcast_to(distribution.mean(prior.mean[..., None], *visits), shape)
        mean = np.empty(shape)
        for site, t in np.ndindex(max(map(len, [prior.marginals, *visits])), shape[1]):
            own = prior.marginals[site % len(prior.marginals), t]
            at = (x[site % len(x), t % x.shape[1]] for x in visits)
            mean[site, t] = own.pmf @ distribution.mean(own.support[:, None], *at)
        return np.broadcast_to(mean[: site + 1], shape)

    # Simulation.

    def first(self, rates: Rates, sites: int, rng: np.random.Generator) -> Integers:
        mean, shape = self._initial.numbers(rates)
        intensity = self._initial.intensity(np.broadcast_to(mean, (sites,)), shape, rng)
        return survive_and_arrive(np.zeros(sites, np.int64), 0.0, intensity, rng)

    def step(self, n: Integers, rates: Rates, rng: np.random.Generator) -> Integers:
        survival, *terms = self._dynamics.terms(rates)
        with np.errstate(over="ignore", under="ignore"):
            mean = self._dynamics.arrivals(n.astype(float), *terms)
        intensity = self._arrivals.intensity(mean, self._arrivals.shape_of(rates), rng)
        return survive_and_arrive(n, survival, intensity, rng)

    def observe(self, hidden: Integers, rates: Rates, visits: int, rng: np.random.Generator) -> Any:
        present = np.broadcast_to(hidden[..., None], (*hidden.shape, visits))
        return self._observation.draw(present, rng, *self._visit_rates(rates))

    def _visit_rates(self, rates: Rates) -> list[Array]:
        return [rates[p.name] for p in self._observation.parameters]

    def _by_interval(self, rates: Rates) -> dict[str, Array]:
        """The rates that the dynamics may read, each to broadcast against (site, interval)."""
        return {name: x[:, None] if x.ndim == 1 else x for name, x in rates.items() if x.ndim < 3}
