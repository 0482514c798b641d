"""Populations with stages: the model of Zipkin et al. (2014), for any life cycle."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from spomlib.common.limits import TOLERANCE, LimitError
from spomlib.common.types import Array, Integers, Mask
from spomlib.engine.stages.boxes import exact_likelihood
from spomlib.engine.stages.chain import SmoothedStages, StageChain, StageWarmStart
from spomlib.engine.stages.moments import filtered
from spomlib.engine.stages.saddlepoint import saddlepoint_likelihood
from spomlib.fitting.parameters import Parameter, Rates
from spomlib.fitting.posterior import Posterior
from spomlib.fitting.protocol import MISSED, Score, Survey, SurveyWith
from spomlib.patches.chains.infinite_patch import survive_and_arrive
from spomlib.surveys.counts import Counts

from ..base import HiddenMarkovModel
from ..n_mixture import NO_POSTERIOR, NMixture, naming_sites
from .life_cycle import PARTS, LifeCycle, as_entries
from .posterior import JointPmfs, Moments

_CLASSIFIED = Parameter("classified", "logit", "visit")


class StagePopulation(NMixture):
    """Counts of a population whose animals move between stages.

    In each time step an animal of stage i moves to stage j with probability ``transition[i][j]``,
    or else dies. If it breeds, it leaves Poi(``fecundity[i][j]``) young in stage j, and
    Poi(``immigration[j]``) arrive from outside. The first period holds Poi(``abundance[j]``), and a
    visit counts each class with its own ``detection``.

    Each of those five is a list or a matrix. An entry is a number, the name of a rate, or a
    product such as ``"survival * (1 - maturing)"``. Named rates take values or formulas in a
    call, as an `OpenPopulation`'s do, and one name may serve several entries. A call may also
    give a whole part, such as ``transition=[[0.35, 0.15], [0, 0.7]]``; an array of numbers may
    then have site and time-step axes in front. Where all are numbers, `fit` holds them fixed.

    Parameters
    ----------
    stages : list[str]
        Their names.
    classes : dict[str, list[str]] or None
        The stages that each class of the counts holds. By default each stage is its own class.
    transition, fecundity : numpy.typing.ArrayLike or None
        The life cycle, each of shape (stage, stage), from a row to a column. Give it here or in
        each call; fecundity is otherwise 0.
    abundance, immigration, detection : numpy.typing.ArrayLike or None
        Of shape (stage,), and detection (class,). By default they are ``abundance_<stage>``,
        ``immigration_<stage>`` (0 unless given a value or a formula) and ``detection_<class>``. In
        these names punctuation becomes ``_``, unless two would then be the same: stages ``"1-"``
        and ``"1+"`` have ``**{"abundance_1+": 4}``.
    method : str
        ``"exact"`` sums over a lattice, whose size is the product of the stages' abundances.
        ``"saddlepoint"`` costs the same at any abundance, and its error falls like 1/abundance.
        Its posterior distributions are built from their means and covariances.
    unclassified : str or None
        The class of the counts that holds the animals that were seen but not aged. They enter the
        likelihood exactly: an animal that is seen gets its class with probability `classified`,
        a further rate. That is the same for all classes, so one that is harder to tell comes out
        as harder to detect, and somewhat too small. In an array this class comes last.
    breeders : str
        With ``"all"``, every animal that begins a time step breeds, whether or not it survives.
        With ``"survivors"``, as in §3.2 of the notes, only those that survive it do, so fecundity
        is per survivor. Either way an animal breeds at the rate of the stage in which it began.

    Examples
    --------
    >>> import spomlib as sp
    >>> model = sp.StagePopulation(["juvenile", "adult"], fecundity=[[0, 0], ["births", 0]],
    ...                            transition=[[0, "maturing"], [0, "staying"]])
    >>> counts = [[[[2, 6]], [[3, 5]]]]  # (site, period, visit, class)
    >>> round(model.log_likelihood(counts, abundance=[4, 7], maturing=0.3, staying=0.7, births=0.4,
    ...                            detection=[0.4, 0.8]), 4)
    -7.1902
    """

    def __init__(
        self,
        stages: Sequence[str],
        classes: Mapping[str, Sequence[str]] | None = None,
        *,
        transition: Any = None,
        fecundity: Any = None,
        abundance: Any = None,
        immigration: Any = None,
        detection: Any = None,
        method: str = "exact",
        unclassified: str | None = None,
        breeders: str = "all",
    ) -> None:
        parts = abundance, transition, fecundity, immigration, detection
        given = {name: part for name, part in zip(PARTS, parts, strict=True) if part is not None}
        self._adopt(LifeCycle.of(stages, classes, given, breeders), method, unclassified)

    @classmethod
    def juvenile_adult(
        cls, *, method: str = "exact", unclassified: str | None = None, breeders: str = "all"
    ) -> "StagePopulation":
        """Juveniles and adults. With ``breeders="survivors"`` they breed as in the notes.

        A juvenile lives with probability `survival_juvenile`, and then becomes an adult with
        probability `maturing`. An adult lives with `survival_adult`, and leaves `births` juveniles.
        A juvenile that matures first breeds in the next time step.

        Parameters
        ----------
        method : str
            "exact", the default, or "saddlepoint".
        unclassified : str or None
            The class of the counts that holds the animals that were seen but not aged.
        breeders : str
            "all", the default, or "survivors".

        Returns
        -------
        StagePopulation
            With the stages, and classes, "juvenile" and "adult".

        Examples
        --------
        >>> import spomlib as sp
        >>> model = sp.StagePopulation.juvenile_adult()
        >>> model.simulate(sites=10, periods=4, abundance=[3, 6], detection=[0.4, 0.7], births=0.8,
        ...                survival_juvenile=0.5, maturing=0.6, survival_adult=0.7).counts.classes
        ('juvenile', 'adult')
        """
        juvenile = ["survival_juvenile * (1 - maturing)", "survival_juvenile * maturing"]
        return cls(
            ["juvenile", "adult"],
            transition=[juvenile, [0, "survival_adult"]],
            fecundity=[[0, 0], ["births", 0]],
            method=method,
            unclassified=unclassified,
            breeders=breeders,
        )

    @classmethod
    def salamander(
        cls, *, method: str = "exact", unclassified: str | None = None, breeders: str = "all"
    ) -> "StagePopulation":
        """The dusky salamanders of Zipkin et al. (2014): two years as a juvenile, then an adult.

        The juvenile years are counted together, and share `survival_juvenile` and
        `immigration_juvenile`. Adults have `survival_adult`, `immigration_adult` and `births`.

        Parameters
        ----------
        method : str
            "exact", the default, or "saddlepoint".
        unclassified : str or None
            The class of the counts that holds the animals that were seen but not aged.
        breeders : str
            "all", the default, or "survivors".

        Returns
        -------
        StagePopulation
            With the stages "first_year", "second_year" and "adult", and the classes "juvenile"
            and "adult".

        Examples
        --------
        >>> import spomlib as sp
        >>> survey = sp.StagePopulation.salamander().simulate(
        ...     sites=10, periods=4, abundance=[3, 2, 6], detection=[0.4, 0.7], births=0.8,
        ...     survival_juvenile=0.5, survival_adult=0.7)
        >>> survey.counts.shape, survey.abundance.shape
        ((10, 4, 1, 2), (10, 4, 3))
        """
        return cls(
            ["first_year", "second_year", "adult"],
            {"juvenile": ["first_year", "second_year"], "adult": ["adult"]},
            transition=[
                [0, "survival_juvenile", 0],
                [0, 0, "survival_juvenile"],
                [0, 0, "survival_adult"],
            ],
            fecundity=[[0, 0, 0], [0, 0, 0], ["births", 0, 0]],
            immigration=["immigration_juvenile", "immigration_juvenile", "immigration_adult"],
            method=method,
            unclassified=unclassified,
            breeders=breeders,
        )

    def gradient(self, counts: Any, **rates: Any) -> dict[str, Array]:
        """The exact derivative of `log_likelihood` by each rate.

        At a rate of 0 or 1 the derivative is one-sided. Where a whole matrix is given as numbers,
        its zeros are part of the life cycle and no rates, so the result masks them.

        Parameters
        ----------
        counts : Counts or pandas.DataFrame or numpy.typing.ArrayLike
            As in `log_likelihood`.
        **rates : numpy.typing.ArrayLike
            A value for each named rate, or for a whole part such as `transition`.

        Returns
        -------
        dict[str, numpy.ndarray]
            The derivative by each rate on the natural scale, in the shape that the rate was
            given.

        Examples
        --------
        >>> import spomlib as sp
        >>> model = sp.StagePopulation(["juvenile", "adult"])
        >>> model.gradient([[[[2, 6]], [[3, 5]]]], abundance=[4, 7], detection=[0.4, 0.8],
        ...                transition=[[0, 0.3], [0, 0.7]], fecundity=[[0, 0], [0.4, 0]]
        ...                )["abundance"].round(3)
        array([0.072, 0.081])
        """
        gradient = super().gradient(counts, **rates)
        for part in PARTS:
            if part in rates and as_entries(rates[part]) is None:
                gradient[part] = self._cycle.gathered(part, np.shape(rates[part]), gradient)
        return gradient

    def __repr__(self) -> str:
        breeders = ", breeders='survivors'" * self._survivors
        return f"StagePopulation({list(self._cycle.stages)}{breeders})"

    def _adopt(self, cycle: LifeCycle, method: str, unclassified: str | None) -> None:
        if method not in ("exact", "saddlepoint"):
            raise ValueError(f"method must be 'exact' or 'saddlepoint', not {method!r}")
        self._cycle, self._method, self._unclassified = cycle, method, unclassified
        self.stages, self.parameters = cycle.stages, cycle.parameters()
        self.classes: tuple[str, ...] = tuple(cycle.classes)
        self.binomial, self._survivors = unclassified is None, cycle.breeders == "survivors"
        if unclassified is not None:
            if not isinstance(unclassified, str) or unclassified in cycle.classes:
                raise ValueError(
                    f"unclassified must name one class other than {', '.join(cycle.classes)}, "
                    f"not {unclassified!r}"
                )
            if any(p.name == _CLASSIFIED.name for p in self.parameters):
                raise ValueError("with unclassified=, no other rate may be named classified")
            self.classes += (unclassified,)
            self.parameters += (_CLASSIFIED,)

    def describe(self) -> dict[str, Any]:
        own = {"method": self._method, "unclassified": self._unclassified}
        # A reader of format 2 would pass over `breeders`, and open the fit as the other model.
        needs = {"version": 3} if self._survivors else {}
        return {"kind": "StagePopulation", "options": self._cycle.description() | own} | needs

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "StagePopulation":
        cycle = LifeCycle.from_description(options)
        return cls._of(cycle, options.get("method", "exact"), options.get("unclassified"))

    @classmethod
    def _of(cls, cycle: LifeCycle, method: str, unclassified: str | None) -> "StagePopulation":
        model = cls.__new__(cls)
        model._adopt(cycle, method, unclassified)
        return model

    def method_for(self, survey: Survey, rates: Rates) -> str:
        return self._method

    def approximation(self, survey: Survey) -> "StagePopulation | None":
        """The saddlepoint, where the lattice is large enough to repay compiling it too."""
        members = self._cycle.members
        sides = 10 + 2.0 * survey.y.max(axis=2).clip(min=0)[..., : len(members)] @ members
        if self._method == "saddlepoint" or sides.prod(axis=-1).sum() < 5e4:
            return None
        return self._of(self._cycle, "saddlepoint", self._unclassified)

    def resolve(
        self, rates: Mapping[str, Any], counts: Counts | None
    ) -> tuple["StagePopulation", dict[str, Any]]:
        cycle, named = self._cycle.resolved(rates)
        return self._of(cycle, self._method, self._unclassified), named

    def arranged(self, counts: Counts) -> Counts:
        wanted, given = self.classes, counts.classes or ()
        if not given and len(wanted) == 1:
            return replace(counts, values=counts.values[..., None], classes=wanted)
        numbered = tuple(str(i + 1) for i in range(len(wanted)))
        if given == numbered and set(numbered) != set(wanted):
            return replace(counts, classes=wanted)  # A bare array has the model's order.
        for spelt in (str, str.casefold):
            found, sought = list(map(spelt, given)), list(map(spelt, wanted))
            if sorted(found) == sorted(set(sought)) == sorted(sought):
                order = [found.index(label) for label in sought]
                return replace(counts, values=counts.values[..., order], classes=wanted)
        have = f"the classes {', '.join(given)}" if given else "no classes"
        fault = f"these counts have {have}, and the model counts {', '.join(wanted)}"
        others = [label for label in given if label.casefold() not in sought]
        if len(others) == 1 == len(given) - len(wanted) and self._unclassified is None:
            fault += (
                f". If {others[0]} holds animals that were seen but not aged, give the model "
                f"unclassified={others[0]!r} (--unclassified), and they will be used"
            )
        raise ValueError(fault)

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        found, made = super().cautions(survey, fixed), survey.y != MISSED
        if self._unclassified is not None and (gaps := made.any(axis=-1) & ~made[..., -1]).any():
            found.append(
                f"{self._unclassified} has no count at {gaps.sum()} of the visits, and is taken as "
                "not recorded there. If there were none, write 0, or detection comes out too high."
            )
        # A count y errs by about 1/y, and n of them narrow the standard errors by √n.
        positive = survey.y[survey.y > 0]
        if self._method == "saddlepoint" and (1 / positive).sum() > 8 * np.sqrt(positive.size):
            found.append(
                "these counts are many and small, so the saddlepoint's estimates may be off by "
                "half a standard error or more. Use method='exact' if it accepts them."
            )
        elif self._method == "saddlepoint" and (alike := self._seldom_missed(survey)):
            found.append(
                f"the repeated counts of {', '.join(alike)} hardly differ, so a visit misses few "
                "animals. The saddlepoint's detection may then be off by several standard errors, "
                "however large the counts. Use method='exact' if it accepts them."
            )
        return found

    def _seldom_missed(self, survey: Survey) -> list[str]:
        """The classes whose visits differ too little to be normal, but not by nothing."""
        found = []
        for c, name in enumerate(self._cycle.classes):
            y = np.ma.masked_equal(survey.y[..., c], MISSED)
            repeated = y[(y.count(axis=2) > 1) & (survey.y[..., c].max(axis=2) > 0)]
            if len(repeated) >= 10 and 0 < repeated.var(axis=1, ddof=1).mean() < 0.8:
                found.append(name)
        return found

    def checked(self, rates: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
        values = super().checked(rates, shape)
        self._transition(values)
        return values

    def on_boundary(self, rates: Rates) -> bool:
        return super().on_boundary(rates) or bool((self._transition(rates).sum(-1) >= 1).any())

    def _transition(self, rates: Rates) -> Array:
        matrix = self._cycle.values("transition", rates)
        if (excess := matrix.sum(axis=-1) > 1 + 1e-12).any():
            stage = self._cycle.stages[np.argwhere(excess)[0][-1]]
            raise ValueError(
                f"the transitions from {stage} sum to {matrix.sum(axis=-1)[excess][0]:g}, which is "
                "more than 1; to estimate them, write products such as 'survival * maturing' and "
                "'survival * (1 - maturing)'"
            )
        return matrix

    def certain(self, survey: Survey) -> Array:
        """A class's count bounds a stage only if the class holds no other."""
        members = self._cycle.members
        seen = super().certain(survey)[..., : len(members)]
        return seen @ (members * (members.sum(axis=1, keepdims=True) == 1))

    def certain_together(self, survey: Survey) -> Array:
        """The least number in all stages together, by (site, period)."""
        y = survey.y.clip(min=0).astype(float)
        by_class = y[..., : len(self._cycle.classes)].max(axis=2).sum(axis=-1)
        return np.maximum(by_class, y.sum(axis=-1).max(axis=2))

    def least_detection(self, survey: Survey) -> float:
        return 0.03 if self._method == "exact" else 1e-4

    def checked_gradient(self, survey: Survey, rates: Rates) -> dict[str, Array]:
        if self._method == "saddlepoint":  # Its formulas hold at the ends of a rate's range.
            gradient = HiddenMarkovModel.checked_gradient(self, survey, rates)
            if not self._survivors or self._transition(rates).any(axis=-1).all():
                return gradient
            # Where all die, the gradient depends on the young that a survivor would have left.
            ends = (p.name for p in self.parameters if (p.level, p.link) == ("interval", "logit"))
            inside = {name: rates[name].clip(1e-50, 1 - 2.0**-53) for name in ends}
            return self.score(survey, {**rates, **inside}).gradient
        if self._unclassified is not None and (self.detection(rates) == 1).any():
            raise ValueError("with unclassified=, the exact gradient needs detection below 1")
        return super().checked_gradient(survey, rates)

    def detection(self, rates: Rates) -> Array:
        return self._cycle.values("detection", rates)

    def add_detection_gradient(
        self, gradient: dict[str, Array], derivative: Array, rates: Rates
    ) -> None:
        self._cycle.add_gradient(gradient, "detection", derivative, rates)

    def _in_full(self, rates: Rates, sites: int, periods: int) -> list[Array]:
        """Abundance, transition, fecundity and immigration, with their site and time-step axes."""
        cycle, D = self._cycle, len(self._cycle.stages)
        return [
            np.broadcast_to(cycle.values("abundance", rates), (sites, D)),
            np.broadcast_to(self._transition(rates), (sites, periods - 1, D, D)),
            np.broadcast_to(cycle.values("fecundity", rates), (sites, periods - 1, D, D)),
            np.broadcast_to(cycle.values("immigration", rates), (sites, periods - 1, D)),
        ]

    def _shares(self, rates: Rates) -> Array:
        """(..., 1, 2): the probabilities that a seen animal gets its class, and does not."""
        share = np.asarray(1.0 if self._unclassified is None else rates["classified"])
        return np.stack([share, 1 - share], axis=-1)[..., None, :]

    def _arrays(self, survey: Survey, rates: Rates) -> StageChain:
        y = survey.y[..., : len(self._cycle.classes)]
        others = np.full(y.shape[:3], MISSED) if self._unclassified is None else survey.y[..., -1]
        recorded = self.detection(rates)[..., None] * self._shares(rates) * _made(y, others)
        dynamics = self._in_full(rates, *y.shape[:2])
        return StageChain._make(
            [y, others, self._cycle.members, *dynamics, recorded, self._survivors]
        )

    def new_cache(self, y: Integers) -> StageWarmStart:
        return StageWarmStart()

    def _run(
        self, survey: SurveyWith[StageWarmStart], model: StageChain, tolerance: float, kept: Any
    ) -> SmoothedStages:
        """By the model's method. `kept` is a dict for each site's posterior, or None."""
        method = exact_likelihood if self._method == "exact" else saddlepoint_likelihood
        with naming_sites(survey):
            return method(model, tolerance, survey.cache, kept)

    def score(self, survey: Survey, rates: Rates, tolerance: float = TOLERANCE) -> Score:
        model = self._arrays(survey, rates)
        out = self._run(survey, model, tolerance, None)
        by_record = out.gradient[-1] * _made(model.y, model.unclassified)
        by_detection = (by_record * self._shares(rates)).sum(axis=-1)
        gradient: dict[str, Array] = {}
        for part, derivative in zip(PARTS, (*out.gradient[:-1], by_detection), strict=True):
            self._cycle.add_gradient(gradient, part, derivative, rates)
        if self._unclassified is not None:
            gradient["classified"] = (by_record @ [1, -1] * self.detection(rates)).sum(axis=-1)
        return Score(out.log_likelihood, gradient)

    def _marginals(self, survey: Survey, rates: Rates, tolerance: float) -> JointPmfs | Moments:
        found: dict[int, Any] = {}
        out = self._run(survey, self._arrays(survey, rates), tolerance, found)
        self.refuse_impossible(survey, rates, out.log_likelihood, NO_POSTERIOR)
        by_site = [found[site] for site in range(len(found))]
        if self._method == "exact":
            return JointPmfs(by_site)
        least = self.certain(survey), self.certain_together(survey)
        return Moments(out.mean, np.array(by_site), *least)

    def smooth(self, survey: Survey, rates: Rates) -> Posterior:
        return self._marginals(survey, rates, TOLERANCE).posterior()

    def filter(self, survey: Survey, rates: Rates) -> Posterior:
        """Each shorter survey has a saddlepoint of its own, so only the lattice shares a pass."""
        if self._method == "exact":
            with suppress(LimitError):
                found: dict[int, Any] = {}
                chain = self._arrays(survey, rates)
                out = exact_likelihood(chain, TOLERANCE, StageWarmStart(), found, filtering=True)
                self.refuse_impossible(survey, rates, out.log_likelihood, NO_POSTERIOR)
                return JointPmfs([found[site] for site in sorted(found)]).posterior()
        return super().filter(survey, rates)

    def tilted(self, survey: Survey, rates: Rates) -> Callable[[Array], Array]:
        chain, longer = self._arrays(survey, rates), replace(survey, cache=StageWarmStart())
        uncounted = np.diag(1 - chain.members.sum(axis=0))[~chain.members.any(axis=0)]
        visit, classes = [(0, 0), (0, 0), (0, 1)], (0, len(uncounted))
        chain = chain._replace(
            y=np.pad(chain.y, [*visit, classes], constant_values=MISSED),
            unclassified=np.pad(chain.unclassified, visit, constant_values=MISSED),
            members=np.vstack([chain.members, uncounted]),
            recorded=np.pad(chain.recorded, [*visit, classes, (0, 0)]),
        )
        chain.y[:, :, -1] = 0

        def mean(detection: Array) -> Array:
            chain.recorded[:, :, -1, :, 0] = detection[:, None]
            return self._run(longer, chain, TOLERANCE, None).mean.sum(axis=-1)

        return mean

    def draw_last(
        self, survey: Survey, rates: Rates, size: int, rng: np.random.Generator
    ) -> Integers:
        # This tolerance is finer than a sample shows.
        return self._marginals(survey, rates, 1e-6).draw_last(size, rng)

    def cumulative(self, survey: Survey, rates: Rates) -> tuple[Array, Array]:
        """By either method, from an approximate filter. The unclassified have NaN."""
        model, ends = self._arrays(survey, rates), np.full((2, *survey.y.shape), np.nan)
        filtered(model, ends[..., : model.y.shape[-1]])
        ends[:, survey.y == MISSED] = np.nan
        return ends[0], ends[1]

    def expected(self, survey: Survey, rates: Rates) -> Array:
        present = self.mean_abundance(rates, survey.y.shape) @ self._cycle.members.T
        mean = present[:, :, None] * self.detection(rates)
        if self._unclassified is not None:
            mean = _with_rest(mean * rates["classified"][..., None], mean)
        return np.broadcast_to(mean, survey.y.shape)

    def observe(self, hidden: Integers, rates: Rates, visits: int, rng: np.random.Generator) -> Any:
        present = np.repeat((hidden @ self._cycle.members.T)[:, :, None], visits, axis=2)
        seen = rng.binomial(present, self.detection(rates))
        if self._unclassified is None:
            return seen
        return _with_rest(rng.binomial(seen, rates["classified"][..., None]), seen)

    def mean_abundance(self, rates: Rates, shape: tuple[int, ...]) -> Array:
        """E(N) before any count is seen, by site, period and stage."""
        first, transition, fecundity, immigration = self._in_full(rates, *shape[:2])
        if self._survivors:
            fecundity = fecundity * transition.sum(axis=-1, keepdims=True)
        means = [first]
        for t in range(shape[1] - 1):
            projected = np.einsum("si,sij->sj", means[-1], transition[:, t] + fecundity[:, t])
            means.append(projected + immigration[:, t])
        return np.stack(means, axis=1)

    def starts(self, survey: Survey, fixed: Rates) -> list[Mapping[str, float]]:
        """The ways out of a stage shrink until they sum to at most 1, with any that are held."""
        starts = [dict(start) for start in super().starts(survey, fixed)]
        moves = [(i[0], f) for part, i, f in self._cycle.terms() if part == "transition"]
        for start, _ in product(starts, range(20)):
            rates = {name: np.asarray(rate) for name, rate in start.items()} | dict(fixed)
            leaving = self._cycle.values("transition", rates).sum(axis=-1)
            full = (leaving > 1 + 1e-12).reshape(-1, leaving.shape[-1]).any(axis=0)
            for name in {name for stage, factors in moves if full[stage] for name, _ in factors}:
                start[name] *= 0.7
        return [*starts]

    def start(self, survey: Survey, detection: float, fixed: Rates) -> dict[str, float]:
        made, members = survey.y != MISSED, self._cycle.members
        means = np.where(made, survey.y, 0).sum(axis=(0, 1, 2)) / made.sum((0, 1, 2)).clip(min=1)
        by_class, start = means[: len(members)], {}
        if self._unclassified is not None:
            start["classified"] = float((by_class.sum() + 0.01) / (means.sum() + 0.02))
            by_class = by_class / start["classified"]
        usual = ((by_class / members.sum(axis=1)) @ members / detection).clip(min=0.05)
        for part, index, factors in self._cycle.terms():
            value = {
                "abundance": usual[index[0] % len(usual)],
                "transition": min(0.6, 0.9 / self._cycle.ways_out(index[0] % len(usual))),
                "fecundity": 0.5,
                "immigration": 0.1 * usual[index[0] % len(usual)],
                "detection": detection,
            }[part]
            for name, _ in factors:
                start.setdefault(name, float(value if len(factors) == 1 else 0.5))
        return start

    def first(self, rates: Rates, sites: int, rng: np.random.Generator) -> Integers:
        none = np.zeros((sites, len(self._cycle.stages)), dtype=np.int64)
        return survive_and_arrive(none, 0.0, self._cycle.values("abundance", rates), rng)

    def step(self, n: Integers, rates: Rates, rng: np.random.Generator) -> Integers:
        transition, cycle = self._transition(rates), self._cycle
        deaths = (1 - transition.sum(axis=-1, keepdims=True)).clip(min=0)
        fates = np.concatenate([transition, deaths], axis=-1)
        moved = rng.multinomial(n, fates / fates.sum(axis=-1, keepdims=True))[..., :-1]
        parents = moved.sum(axis=-1) if self._survivors else n
        young = (parents[..., None] * cycle.values("fecundity", rates)).sum(axis=-2)
        gains = young + cycle.values("immigration", rates)
        return survive_and_arrive(moved.sum(axis=-2), 1.0, gains, rng)


def _made(y: Integers, unclassified: Integers) -> Mask:
    """For each class, whether its count was made, and whether the unclassified one was."""
    return np.stack(np.broadcast_arrays(y, unclassified[..., None]), axis=-1) != MISSED


def _with_rest(classed: Any, seen: Any) -> Any:
    """The animals that got their class, and as a last class all others that were seen."""
    return np.concatenate([classed, (seen - classed).sum(axis=-1, keepdims=True)], axis=-1)
