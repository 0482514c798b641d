"""A model with one stage: initial distribution × dynamics × arrivals × observation."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..common.law import Law
from ..common.limits import TOLERANCE, LimitError
from ..common.types import Array, Integers
from ..engine import one_stage as engine
from ..engine import one_step
from ..engine.chain import Chain, Results
from ..engine.visits import BINOMIAL
from ..fitting.parameters import Rates
from ..fitting.posterior import Laws, Posterior
from ..fitting.protocol import MISSED, Score, Survey
from ..patches.infinite_patch import survive_and_arrive
from ..surveys.counts import Counts
from .count_laws import ARRIVALS, Poisson
from .counted import NO_POSTERIOR, Counted, naming_sites
from .dynamics import Dynamics, slope_of
from .observations import OBSERVATIONS, Observation

#: Above this mean, E N² − (E N)² has too few digits left to give the variance.
_LARGEST_MEAN_FOR_VARIANCE = 2e7


def chosen(option: str, value: Any, choices: Mapping[str, Any]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option} must be one of {', '.join(choices)}, not {value!r}")
    return choices[value]


class OneStage(Counted):
    """N′ = Bin(N, survival) + arrivals. Each part serves the likelihood and the simulation."""

    def __init__(
        self,
        initial: Poisson,
        dynamics: Dynamics,
        arrivals: Poisson = ARRIVALS["poisson"],
        observation: Observation = OBSERVATIONS["binomial"],
    ) -> None:
        self._initial, self._dynamics = initial, dynamics
        self._arrivals, self._observation = arrivals, observation
        hidden = initial.size, initial.shape, *dynamics.parameters, arrivals.shape
        self.parameters = (*filter(None, hidden), *observation.parameters)
        self.binomial = observation.kind == BINOMIAL and not observation.removes
        names = [parameter.name for parameter in self.parameters]
        for p in observation.parameters:
            if p.level != "visit" or p.link not in ("log", "logit") or names.count(p.name) > 1:
                raise ValueError(
                    f"the parameter {p.name!r} of {observation!r} needs a name of its own, the "
                    "link 'log' or 'logit', and the level 'visit'"
                )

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

    def start(self, survey: Survey, detection: float) -> dict[str, float]:
        y = self._observation.as_counts(survey.y)
        made = survey.y != MISSED
        early = made & (np.arange(made.shape[1]) == made.any(axis=(0, 2)).argmax())[:, None]
        first, usual = (y[where].sum() / max(where.sum(), 1) for where in (early, made))
        return {
            **self._initial.size_start(max(first, usual / 10, 0.01) / detection),
            **{law.shape.name: law.start for law in (self._initial, self._arrivals) if law.shape},
            **self._dynamics.start(max(usual, 0.01) / detection),
            **self._observation.start(detection),
        }

    def least_detection(self, survey: Survey) -> float:
        """The cost of the Taylor form is set by the counts, whatever the abundance."""
        taylor = self._dynamics.linear and self._observation.kind == BINOMIAL
        few = survey.y.clip(min=0).sum(axis=(1, 2)).max() <= 500
        if taylor and few and not self._arrivals.shape:
            return 1e-9
        return 0.03 if survey.y.max() > 100 else 0.01

    @property
    def ceiling(self) -> float:
        return self._dynamics.patches if self._dynamics.patches >= 0 else np.inf

    def certain(self, survey: Survey) -> Array:
        return self._observation.certain(survey.y).astype(float)

    # The likelihood, and the distributions given the counts.

    def chain(self, survey: Survey, rates: Rates) -> Chain:
        """The model at these rates, as the engine takes it."""
        first, observation = np.empty((len(survey.y), 2)), self._observation
        first[:, 0], first[:, 1] = self._initial.numbers(rates)
        survival, *terms = self._dynamics.terms(self._by_interval(rates))
        every = np.broadcast_arrays(survival, self._arrivals.shape_of(rates), *terms)
        table = np.stack(every, axis=-1)
        for first_alone in np.s_[:1], np.s_[:, :1]:  # The engine shares what does not vary.
            table = table[first_alone].copy() if (table == table[first_alone]).all() else table
        # A distribution may have no rates, so the stack starts from a layer that is then dropped.
        layers = np.broadcast_arrays(np.zeros((1, 1, 1)), *self._visit_rates(rates))
        visit_rates = np.stack(layers, axis=-1)[..., 1:]
        return Chain(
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
            survey.hints,
        )

    def by_site(self, survey: Survey, rates: Rates) -> Array:
        with naming_sites(survey):
            return engine.solve(self.chain(survey, rates), TOLERANCE, smooth=False).log_likelihood

    def score(self, survey: Survey, rates: Rates, tolerance: float = TOLERANCE) -> Score:
        chain = self.chain(survey, rates)
        with naming_sites(survey):
            out = engine.solve(chain, tolerance)
        return Score(out.log_likelihood, self.named_slopes(chain, rates, out))

    def named_slopes(self, chain: Chain, rates: Rates, out: Results) -> dict[str, Array]:
        """The gradient by name, from the engine's derivatives."""
        slopes = {self._initial.size.name: out.first_slopes[:, 0] * self._initial.scale}
        for law, slope in ((self._initial, out.first_slopes), (self._arrivals, out.term_slopes)):
            slopes |= {law.shape.name: slope[..., 1]} if law.shape else {}
        dynamic = self._by_interval(rates)
        by_term = [out.term_slopes[..., j] for j in range(chain.terms.shape[-1]) if j != 1]
        for p in (self._initial.size, *self._dynamics.parameters):
            inner = zip(by_term, slope_of(self._dynamics.terms, dynamic, p.name), strict=True)
            total = sum((x * by for x, by in inner if by.any()), np.zeros(by_term[0].shape))
            slopes[p.name] = slopes[p.name] + total.sum(axis=1) if p.level == "site" else total
        by_visit = np.moveaxis(out.visit_slopes, -1, 0)
        if chain.binomial:  # The derivative is linear in N, so the mean gives it.
            with np.errstate(all="ignore"):
                within = out.mean[..., None] - chain.taken
                slope = self._observation.slopes(chain.y, within, chain.visit_rates[..., 0])[0]
            by_visit = np.where((chain.y != MISSED) & np.isfinite(slope), slope, 0.0)[None]
        names = (p.name for p in self._observation.parameters)
        return slopes | dict(zip(names, by_visit, strict=True))

    def slopes(self, survey: Survey, rates: Rates) -> dict[str, Array]:
        if type(self._observation).slopes is Observation.slopes:
            for p in self._observation.parameters:
                if self.at_an_end(p, rates):
                    raise ValueError(
                        f"{p.name} is at an end of its range, where a gradient needs "
                        f"{self._observation!r} to define its own slopes"
                    )
        return super().slopes(survey, rates)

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

    def _posterior(self, survey: Survey, rates: Rates, chain: Chain) -> Posterior:
        if not self._dynamics.linear:
            laws = self._laws(survey, rates, chain)
            return Posterior(lambda: laws)
        with naming_sites(survey):
            out = engine.solve(chain, TOLERANCE)
        self.refuse_impossible(survey, rates, out.log_likelihood, NO_POSTERIOR)
        self._project(chain.terms, out.mean, out.variance, engine.periods_counted(survey.y))
        known = out.mean.max() < _LARGEST_MEAN_FOR_VARIANCE and not np.isnan(out.variance).any()
        moments = out.mean, out.variance if known else None
        return Posterior(lambda: self._laws(survey, rates, chain), moments)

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

    def _laws(self, survey: Survey, rates: Rates, chain: Chain) -> Laws:
        with naming_sites(survey):
            out, found = engine.smoothed_laws(chain, TOLERANCE)
        self.refuse_impossible(survey, rates, out.log_likelihood, NO_POSTERIOR)
        laws = np.empty(survey.y.shape[:2], dtype=object)
        for site, (lowest, sizes, pmfs) in found.items():
            for t, pmf in enumerate(np.split(pmfs, sizes.cumsum()[:-1])):
                laws[site, t] = Law(int(lowest[t]), pmf / pmf.sum())
        return laws

    def cumulative(self, survey: Survey, rates: Rates) -> tuple[Array, Array]:
        with naming_sites(survey):
            return one_step.cumulative(self.chain(survey, rates))

    def as_made(self, survey: Survey, rates: Rates) -> Rates:
        if not self._observation.removes:
            return rates
        return {**rates, "detection": rates["detection"] * (survey.y != MISSED)}

    def expected(self, rates: Rates, shape: tuple[int, ...]) -> Array:
        hidden = {name: x if x.ndim < 3 else x[:1, :1, :1] for name, x in rates.items()}
        unseen = Counts(np.full((max(map(len, hidden.values())), shape[1], 1), np.nan))
        prior, law = self.smooth(self.prepare(unseen), hidden), self._observation
        visits = [np.broadcast_to(x, (*x.shape[:2], shape[2])) for x in self._visit_rates(rates)]
        if law.linear:
            return np.broadcast_to(law.mean(prior.mean[..., None], *visits), shape)
        mean = np.empty(shape)
        for site, t in np.ndindex(max(map(len, [prior.laws, *visits])), shape[1]):
            own = prior.laws[site % len(prior.laws), t]
            at = (x[site % len(x), t % x.shape[1]] for x in visits)
            mean[site, t] = own.pmf @ law.mean(own.support[:, None], *at)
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
