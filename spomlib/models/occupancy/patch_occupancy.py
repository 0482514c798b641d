"""The stochastic patch occupancy model of a real landscape."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from spomlib.common.limits import TOLERANCE, LimitError
from spomlib.common.pmf import Pmf
from spomlib.common.types import Array, Integers, Mask, Seed
from spomlib.engine.occupancy import capacity as occupancy_capacity
from spomlib.engine.occupancy import exact as exact_sum
from spomlib.engine.occupancy import independent
from spomlib.engine.occupancy.chain import PHASES, OccupancyChain, PatchTransition
from spomlib.engine.occupancy.dispersal import POWERS, DispersalKernel, Landscape, kernel_at
from spomlib.engine.occupancy.exact import ExactFilter
from spomlib.engine.occupancy.mean_field import MeanFieldFilter
from spomlib.fitting.parameters import Parameter, Rates, over_interval
from spomlib.fitting.posterior import Posterior
from spomlib.fitting.protocol import MISSED, Score, Simulation, Survey, SurveyWith
from spomlib.fitting.solution import Solution
from spomlib.surveys.counts import Counts
from spomlib.surveys.reading import as_counts

from ..base import HiddenMarkovModel
from .coordinates import (
    angle_of,
    checked_positions,
    points_at,
    positions_in,
    refuse_other_order,
    row_names,
)
from .occupancy_fit import OccupancyFit

_DISPERSAL = (
    Parameter("beta", "log", "interval", "gain"),
    Parameter("emission", "log", "interval", default=1.0, estimated=False),
    Parameter("distance", "log", "survey", positive=True),
)
_YEARLY = "survival", "colonization", "beta", "emission"


class Sightings(NamedTuple):
    """What every evaluation needs of the histories."""

    #: (patch, year, visit): the visits that found the species, and those that did not.
    found: Mask
    missed: Mask
    #: (year, patch): whether any did.
    seen: Mask
    landscape: Landscape | None


Histories = SurveyWith[Sightings]


class PatchOccupancy(HiddenMarkovModel):
    """Patches that are occupied or empty, with dispersal between them and imperfect detection.

    Without coordinates this is the dynamic occupancy model. With them, colonization depends on
    connectivity, as in the incidence function model.

    With z_j = 1 for an occupied patch and d_ij the distance, patch i is reached with probability

        c_i = 1 − (1 − colonization_i) exp(−Σ_{j≠i} beta_i · emission_j · k(d_ij / distance) z_j).

    The other parameters are `occupancy`, the first year's probability; `survival`, s; and
    `detection`, the probability that a visit records an occupied patch. `emission` weights a
    patch as a source of colonists, and is 1 unless given; `beta` weights it as a target.
    A fit estimates the background `colonization`: hold it at 0 if none come from off the map.
    Histories are `Counts`, or an array (patch, year, visit) of 0, 1 and NaN.

    Pairs with k below 1e-16, or below 1e-9 among more than 2,000 patches, may be left out. More
    than 5e8 pairs within that reach raise `LimitError`.

    Parameters
    ----------
    coordinates : numpy.typing.ArrayLike or tuple[str, str] or None
        An array (patch, 2) in the order of the sites, or the names of two covariates. With none,
        there is no dispersal, and so no `beta`, `emission` or `distance`.
    kernel : str
        The dispersal kernel: "exponential", k(u) = exp(−u), or "gaussian", k(u) = exp(−u²/2).
    phases : str
        The probabilities that an occupied and an empty patch are occupied a year on: s and s c for
        "CE"; s and c for "simultaneous"; 1 − (1 − s)(1 − c) and c for "rescue".
    method : str
        "exact" sums over the states of up to 12 uncertain patches a year. "mean_field" keeps one
        probability a patch, and is an approximation. "auto" is exact where it can be.
    degrees : bool or None
        Whether the coordinates are longitude and latitude, in which case `distance` is in km. By
        default names such as "lon" and "lat" tell, and other numbers that look so are refused.

    Examples
    --------
    >>> import spomlib as sp
    >>> model = sp.PatchOccupancy([[0, 0], [1, 0], [0, 2]])
    >>> rates = dict(occupancy=0.5, survival=0.8, beta=2, distance=1, detection=0.6)
    >>> model.posterior([[[1], [1]], [[0], [1]], [[0], [0]]], **rates).mean.round(2)
    array([[1.  , 1.  ],
           [0.41, 1.  ],
           [0.21, 0.22]])
    >>> round(model.capacity(**rates), 2)
    3.48
    """

    ceiling = 1

    def __init__(
        self,
        coordinates: Any = None,
        kernel: str = "exponential",
        phases: str = "CE",
        method: str = "auto",
        *,
        degrees: bool | None = None,
    ) -> None:
        for name, value, allowed in (
            ("kernel", kernel, tuple(POWERS)),
            ("phases", phases, tuple(PHASES)),
            ("method", method, ("auto", "exact", "mean_field")),
            ("degrees", degrees, (None, True, False)),
        ):
            if value not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {value!r}")
        self.kernel, self.phases, self.method, self.degrees = kernel, phases, method, degrees
        self.independent_sites = coordinates is None
        #: The coordinates' names, if they have any, and their values, once those are known.
        self.axes: tuple[str, ...] = ()
        self.positions: Array | None = None
        self._landscape: Landscape | None = None
        self._names = row_names(coordinates) if hasattr(coordinates, "columns") else ()
        labels = np.array(getattr(coordinates, "columns", coordinates), dtype=object)
        if labels.shape == (2,) and all(isinstance(label, str) for label in labels):
            self.axes = tuple(labels)
            if self.axes[0] == self.axes[1]:
                raise ValueError(f"the coordinates must be two columns, not {self.axes[0]!r} twice")
            angles = [angle_of(name) for name in self.axes]
            if degrees is not False and set(angles) == {"longitude", "latitude"}:
                self.axes = self.axes[:: 1 if angles[0] == "longitude" else -1]
                self.degrees = True
        if hasattr(coordinates, "columns") and self.axes:
            self._place(coordinates[list(self.axes)])
            self.axes = ()
        elif coordinates is not None and not self.axes:
            self._place(coordinates)
        background = None if coordinates is None else 0.0
        self.parameters = (
            Parameter("occupancy", "logit", "site", "size"),
            Parameter("survival", "logit", "interval", "survival"),
            Parameter("colonization", "logit", "interval", "gain", default=background),
            *(() if coordinates is None else _DISPERSAL),
            Parameter("detection", "logit", "visit", "detection"),
        )

    def __repr__(self) -> str:
        if self.independent_sites:
            return f"PatchOccupancy(phases={self.phases!r})"
        where = self.axes or f"<{len(self._placed().points):,} patches>"
        return f"PatchOccupancy({where}, kernel={self.kernel!r}, phases={self.phases!r})"

    def simulate(
        self, *, sites: Any = None, periods: int, visits: int = 1, rng: Seed = None, **rates: Any
    ) -> Simulation:
        """Draw detection histories from the model.

        Parameters
        ----------
        sites : int or None
            The number of patches. With an array of coordinates it may be left out.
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
            The `counts`, of shape (patch, period, visit), and as `abundance` the 0 or 1 behind
            them, of shape (patch, period).

        Examples
        --------
        >>> import spomlib as sp
        >>> model = sp.PatchOccupancy([[0, 0], [1, 0], [0, 2]])
        >>> rates = dict(occupancy=0.5, survival=0.8, beta=2, distance=1, detection=0.6)
        >>> model.simulate(periods=5, visits=2, **rates).counts.shape
        (3, 5, 2)
        """
        if sites is None and not self.independent_sites:
            sites = len(self._placed().points)
        drawn = super().simulate(sites=sites, periods=periods, visits=visits, rng=rng, **rates)
        if self.positions is None:
            return drawn
        covariates = dict(zip(self.axis_names, self.positions.T, strict=True))
        names = self._names or drawn.counts.sites
        return drawn._replace(counts=replace(drawn.counts, sites=names, covariates=covariates))

    def capacity(self, counts: Any = None, **rates: Any) -> float:
        """The leading eigenvalue of g_i beta_i emission_j k_ij / (1 − s_j), for i ≠ j.

        Here g is s for "CE", and otherwise 1. Below 1, a species with no background colonization
        dies out.

        Parameters
        ----------
        counts : Counts or None
            Needed only where the coordinates are named: it then holds them.
        **rates : numpy.typing.ArrayLike
            `survival`, `beta`, `distance` and any `emission`. They may vary by patch alone,
            with shape (patch, 1). The others play no part.

        Returns
        -------
        float
            The metapopulation capacity.

        Examples
        --------
        >>> import spomlib as sp
        >>> model = sp.PatchOccupancy([[0, 0], [1, 0], [0, 2]])
        >>> round(model.capacity(survival=0.8, beta=2, distance=1), 2)
        3.48
        """
        return occupancy_capacity.capacity(*self._connections(counts, rates))

    def patch_values(self, counts: Any = None, **rates: Any) -> Array:
        """The `capacity` that is lost without each patch, for up to 5,000 patches.

        Parameters
        ----------
        counts : Counts or None
            As in `capacity`.
        **rates : numpy.typing.ArrayLike
            As in `capacity`.

        Returns
        -------
        numpy.ndarray
            Of shape (patch,).

        Examples
        --------
        >>> import spomlib as sp
        >>> model = sp.PatchOccupancy([[0, 0], [1, 0], [0, 2]])
        >>> model.patch_values(survival=0.8, beta=2, distance=1).round(2)
        array([2.63, 2.4 , 0.54])
        """
        return occupancy_capacity.losses(*self._connections(counts, rates))

    @property
    def axis_names(self) -> tuple[str, ...]:
        """What tables call the two coordinates."""
        return self.axes or (("longitude", "latitude") if self.degrees else ("x", "y"))

    def as_fit(self, solution: Solution) -> OccupancyFit:
        return OccupancyFit(solution)

    def describe(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in ("kernel", "phases", "method", "degrees")}
        positions = None if self.positions is None else self.positions.tolist()
        options |= {"coordinates": positions, "axes": list(self.axes)}
        return {"kind": "PatchOccupancy", "options": options}

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "PatchOccupancy":
        model = cls(**{name: value for name, value in options.items() if name != "axes"})
        model.axes = tuple(options["axes"])
        return model

    def resolve(self, rates: Any, counts: Counts | None) -> tuple[Self, dict[str, Any]]:
        if counts is not None:
            refuse_other_order(self._names, tuple(counts.sites))
        if counts is None or not self.axes:
            return self, dict(rates)
        return self.placed_at(positions_in(counts, self.axes)), dict(rates)

    def placed_at(self, positions: Any) -> Self:
        """The same model at other coordinates."""
        model = copy(self)
        # A changed landscape is in the same units, whatever its numbers look like.
        if self.positions is not None:
            model.degrees = bool(self.degrees)
        model._place(positions)
        model._names, model.degrees = (), bool(self.degrees)
        return model

    def checked(self, rates: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
        """The rates, for a survey with as many patches as there are coordinates."""
        if not self.independent_sites:
            self._placed(shape[0])
        return super().checked(rates, shape)

    def prepare(self, counts: Counts) -> Survey:
        survey = super().prepare(counts)
        if (survey.y > 1).any():
            i, t, _ = at = tuple(np.argwhere(survey.y > 1)[0])
            raise ValueError(
                f"site {counts.sites[i]}, year {counts.periods[t]}: {survey.y[at]} is not 0 or 1. "
                "A history records whether the species was found, and not how many"
            )
        return survey

    def new_cache(self, y: Integers) -> "Sightings":
        seen, landscape = (y == 1).any(axis=2).T.copy(), None
        if not self.independent_sites:
            landscape = Landscape(self._placed(len(y)).points, POWERS[self.kernel], seen)
        return Sightings(y == 1, y == 0, seen, landscape)

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        made, found = (survey.y != MISSED).sum(axis=2), []
        if survey.y.max() < 1:
            found.append("the species was never found, so the histories say nothing of its rates.")
        if made.max() == 1 and "detection" not in fixed:
            told = (
                "an extinction only by the model's assumption that patches have no memory. Unequal "
                "patches look the same"
                if made.shape[1] > 1
                else "an absence only by the form of the formulas, if at all"
            )
            found.append(
                f"no patch was visited twice in a year, so a missed detection is told from {told}. "
                "If the species is never missed, hold detection at 1."
            )
        return found + ([] if self.independent_sites else never_surveyed(survey))

    def starts(self, survey: Histories, fixed: Rates) -> list[Mapping[str, float]]:
        missed = survey.cache.seen.T[..., None] & (survey.y == 0)
        if (never := missed & (fixed.get("detection", 0.0) == 1)).any():
            i, t, _ = np.argwhere(never)[0]
            raise ValueError(
                f"site {survey.counts.sites[i]}, year {survey.counts.periods[t]}: one visit found "
                "the species and another did not, which is impossible with detection held at 1"
            )
        seen, made = survey.cache.seen, (survey.y != MISSED).any(axis=2).T
        stayed, arrived = (
            ((z[:-1] & seen[1:]).sum() + 1) / ((z[:-1] & made[1:]).sum() + 2)
            for z in (seen, made & ~seen)
        )
        found = (survey.y == 1).sum() / ((survey.y != MISSED) & seen.T[..., None]).sum().clip(min=1)
        occupancy = (seen.sum() + 1) / (made.sum() + 2)
        start = {"occupancy": occupancy, "survival": stayed, "colonization": arrived}
        start["detection"] = min(max(found - 0.1, 0.1), 0.8)
        if (landscape := survey.cache.landscape) is None:
            return [start]
        starts: list[Mapping[str, float]] = []
        # Dispersal spans the patches' spacing, and no colonization's probability may underflow.
        spacing = landscape.tree.query(landscape.points, [min(4, seen.shape[1])])[0].mean() or 1.0
        near = max(spacing, landscape.gaps.max() / 600 ** (1 / landscape.power))
        emission = np.mean(fixed.get("emission", 1.0)) or 1.0
        # Among many patches, a far start would cost more than the whole fit.
        distances = [near, 3 * near] if seen.shape[1] <= 5000 else [near]
        for distance in [fixed["distance"].item()] if "distance" in fixed else distances:
            sources = kernel_at(landscape, distance).times(np.full(seen.shape[1], occupancy))
            beta = arrived / (emission * sources.mean() or 1.0)
            dispersal = {"beta": beta, "emission": 1.0, "distance": distance}
            starts.append(start | dispersal | {"colonization": arrived / 4})
        return starts

    def method_for(self, survey: Survey, rates: Rates) -> str:
        if self.method == "mean_field" or self.independent_sites:
            return "mean_field" if self.method == "mean_field" else "exact"
        chain = self._chain(survey, rates)[0]
        return "exact" if exact_sum.affordable(chain) else "mean_field"

    def score(self, survey: Histories, rates: Rates, tolerance: float = TOLERANCE) -> Score:
        if self.independent_sites:
            names = [p.name for p in self.parameters]
            by_site, by_rate = independent.score(self.phases, survey.y, *(rates[x] for x in names))
            return Score(by_site, dict(zip(names, by_rate, strict=True)))
        with np.errstate(all="ignore"):
            if np.isinf(np.max(rates["beta"]) * np.max(rates["emission"])):
                raise ValueError("beta times emission is too large to be computed")
            passes, log_likelihood = self._forward(survey, rates)
            if log_likelihood.min() == -np.inf:
                nothing = {p.name: np.zeros(p.shape(survey.y.shape)) for p in self.parameters}
                return Score(log_likelihood, nothing)
            gradient = {name: x.T for name, x in passes.gradient().items()}
        p, (found, missed, *_) = rates["detection"], survey.cache
        by_visit = found * (1 / p.clip(min=1e-300)) - missed * (1 / (1 - p).clip(min=1e-300))
        gradient["detection"] = gradient["weight"][..., None] * by_visit
        return Score(log_likelihood, {p.name: gradient[p.name] for p in self.parameters})

    def by_site(self, survey: Survey, rates: Rates) -> Array:
        return self._forward(survey, rates)[1]

    def checked_gradient(self, survey: Survey, rates: Rates) -> dict[str, Array]:
        """The derivatives just inside the range of each rate."""
        self.refuse_impossible(survey, rates, self.by_site(survey, rates), "they have no gradient")
        tops = {p.name: 1 - 1e-12 if p.link == "logit" else None for p in self.parameters}
        inside = {name: np.asarray(x.clip(1e-100, tops[name])) for name, x in rates.items()}
        if self.method_for(survey, inside) == self.method_for(survey, rates):
            return self.score(survey, inside).gradient
        # Any less detection would leave too many patches uncertain for the exact method.
        gradient = self.score(survey, inside | {"detection": rates["detection"]}).gradient
        gradient["detection"] = np.where(rates["detection"] == 1, np.nan, gradient["detection"])
        return gradient

    def smooth(self, survey: Histories, rates: Rates) -> Posterior:
        passes = self._possible(survey, rates)
        with np.errstate(divide="ignore"):
            mean = np.where(survey.cache.seen, 1.0, passes.posterior()).T
            totals = passes.totals() if isinstance(passes, ExactFilter) else None
        return _Occupancy(mean, totals)

    def filter(self, survey: Survey, rates: Rates) -> Posterior:
        """Each year has the method that it would have were it the last."""
        passes, chain = self._possible(survey, rates), self._chain(survey, rates)[0]
        mean, totals = passes.filtered(), None
        with np.errstate(divide="ignore", invalid="ignore"):
            if isinstance(passes, ExactFilter):
                totals = passes.totals(filtered=True)
            elif chain.kernel is not None and self.method == "auto":
                early = exact_sum.while_affordable(chain)
                mean[: len(early.seen)] = ExactFilter(early).filtered()
        return _Occupancy(np.where(chain.seen, 1.0, mean).T, totals)

    def cumulative(self, survey: Survey, rates: Rates) -> tuple[Array, Array]:
        pi, y = self._possible(survey, rates).predicted.T, survey.y
        p, blank = np.broadcast_to(rates["detection"], y.shape), np.empty(y.shape)
        for v in range(y.shape[2]):
            blank[..., v] = 1 - pi * p[..., v]
            missed = pi * (1 - p[..., v]) / blank[..., v].clip(min=1e-300)
            pi = np.select([y[..., v] == 1, y[..., v] == 0], [1.0, missed], pi)
        cases = [y == 0, y == 1]
        return np.select(cases, [0.0, blank], np.nan), np.select(cases, [blank, 1.0], np.nan)

    def expected(self, survey: Survey, rates: Rates) -> Array:
        occupied = self.project(survey, rates)[0]
        return np.broadcast_to(occupied[..., None] * rates["detection"], survey.y.shape)

    def project(self, survey: Survey, rates: Rates) -> Array:
        """From the rates, P(occupied) and P(occupied, but not a year before): (2, patch, year).

        With dispersal they come from 256 fixed paths, since the mean field drifts without visits.
        """
        (patches, years, _), rng = survey.y.shape, np.random.default_rng(0)
        found = np.zeros((2, patches, years))
        found[0, :, 0] = rates["occupancy"]
        z: Any = found[None, 0, :, 0]
        for t in range(years - 1):
            if self.positions is not None:  # A patch's luck goes by its place, and not by its row.
                z = rng.random((256, patches))[:, np.lexsort(self.positions.T).argsort()] < z
            now = over_interval(t, self.parameters, rates)
            later = self._next_probability(z, now)
            from_empty = self._next_probability(0 * z, now) if self.independent_sites else later
            found[:, :, t + 1] = np.mean([later, (1 - z) * from_empty], axis=1)
            z = later
        return found

    def first(self, rates: Rates, sites: int, rng: np.random.Generator) -> Integers:
        return rng.binomial(1, rates["occupancy"], sites)

    def step(self, n: Integers, rates: Rates, rng: np.random.Generator) -> Integers:
        return (rng.random(n.shape) < self._next_probability(n, rates)).astype(np.int64)

    def observe(self, hidden: Integers, rates: Rates, visits: int, rng: np.random.Generator) -> Any:
        return rng.binomial(hidden[..., None], rates["detection"], (*hidden.shape, visits))

    def draw_last(
        self, survey: Survey, rates: Rates, size: int, rng: np.random.Generator
    ) -> Integers:
        return self._possible(survey, rates).draw_last(size, rng)

    def _next_probability(self, z: Any, rates: Rates) -> Array:
        pressure: Any = 0.0
        if not self.independent_sites:
            kernel = kernel_at(self._placed(), float(rates["distance"]))
            pressure = rates["beta"] * kernel.times(z * rates["emission"])
        with np.errstate(divide="ignore"):
            survival, colonization = rates["survival"], rates["colonization"]
            return PatchTransition(self.phases, z, survival, colonization, pressure).occupied

    def _place(self, coordinates: Any) -> None:
        self.positions = checked_positions(coordinates)
        self._landscape = Landscape(points_at(self.positions, self.degrees), POWERS[self.kernel])

    def _placed(self, patches: int | None = None) -> Landscape:
        if self._landscape is None:
            source = f"counts that hold {' and '.join(self.axes)}" if self.axes else "coordinates"
            raise ValueError(f"this needs the positions of the patches: give {source}")
        if patches not in (None, placed := len(self._landscape.points)):
            raise ValueError(f"there are coordinates for {placed:,} patches, and not {patches:,}")
        return self._landscape

    def _connections(self, counts: Any, rates: Mapping[str, Any]) -> tuple[DispersalKernel, Array]:
        model = self.resolve(rates, None if counts is None else as_counts(counts))[0]
        landscape, idle = model._placed(), {"occupancy": 1, "colonization": 0, "detection": 1}
        x = model.checked({**rates, **idle}, (len(landscape.points), 2, 1))
        if ((s := x["survival"]) == 1).any():
            raise ValueError(
                "a patch with survival 1 never empties, so the metapopulation capacity is infinite"
            )
        weights = (s if self.phases == "CE" else 1) * x["beta"] * x["emission"] / (1 - s)
        v = np.broadcast_to(np.sqrt(weights[:, 0]), len(landscape.points))
        return kernel_at(landscape, float(x["distance"])), v

    def _chain(self, survey: Histories, rates: Rates) -> tuple[OccupancyChain, Array]:
        """The engine's input, and by patch log P(the visits in years with a record)."""
        y, p, (found, missed, seen, landscape) = survey.y, rates["detection"], survey.cache
        logs = np.zeros(y.shape)
        with np.errstate(divide="ignore"):
            np.copyto(logs, np.log(p), where=found)
            np.copyto(logs, np.log1p(-p), where=missed)
        logs = (logs.reshape(-1, y.shape[2]) @ np.ones(y.shape[2])).reshape(y.shape[:2]).T.copy()
        shape = len(y), len(seen) - 1
        yearly = {name: np.broadcast_to(rates.get(name, 0.0), shape).T.copy() for name in _YEARLY}
        chain = OccupancyChain(
            self.phases,
            None if landscape is None else kernel_at(landscape, float(rates["distance"])),
            np.broadcast_to(rates["occupancy"], len(y)),
            **yearly,
            seen=seen,
            weight=np.where(seen, 1.0, np.exp(logs)),
        )
        return chain, np.where(seen, logs, 0.0).sum(axis=0)

    def _forward(self, survey: Survey, rates: Rates) -> tuple[ExactFilter | MeanFieldFilter, Array]:
        chain, recorded = self._chain(survey, rates)
        coupled = chain.kernel is not None and self.method != "mean_field"
        exact = coupled and exact_sum.affordable(chain)
        if coupled and not exact and self.method == "exact":
            raise LimitError(
                f"{exact_sum.most_uncertain(chain):,} patches are uncertain in one year, "
                "which is too many for the exact method: it takes 12, and fewer among more than "
                "2,048 patches. Use method='mean_field'"
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            passes = ExactFilter(chain) if exact else MeanFieldFilter(chain)
            return passes, recorded + np.log(passes.likelihood).sum(axis=0)

    def _possible(self, survey: Survey, rates: Rates) -> ExactFilter | MeanFieldFilter:
        passes, log_likelihood = self._forward(survey, rates)
        self.refuse_impossible(survey, rates, log_likelihood, "nothing can be said given them")
        return passes


def never_surveyed(survey: Survey) -> list[str]:
    if not (unseen := np.flatnonzero((survey.y == MISSED).all(axis=(1, 2)))).size:
        return []
    return [
        f"{len(unseen):,} of the {len(survey.y):,} patches were never surveyed (the first is "
        f"{survey.counts.sites[unseen[0]]}). They count as habitat that the species may hold: "
        "leave out any that are not."
    ]


class _Occupancy(Posterior):
    """Distributions on 0 and 1. The exact method knows how the patches depend on each other."""

    def __init__(self, mean: Array, totals: list[Pmf] | None) -> None:
        super().__init__(self._bernoulli, (mean, mean * (1 - mean)))
        self._totals = totals

    def _bernoulli(self) -> Any:
        return np.frompyfunc(lambda p: Pmf(0, np.array([1 - p, p])), 1, 1)(self.mean)

    def sum_sites(self) -> Posterior:
        if self._totals is None:
            return super().sum_sites()
        return Posterior(lambda: np.array([self._totals]))
