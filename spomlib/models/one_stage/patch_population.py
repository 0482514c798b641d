"""The patch models as models of counts: each occupied patch is found with some probability."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from spomlib.common.types import Integers
from spomlib.engine.one_stage.initial import BINOMIAL
from spomlib.fitting.parameters import Parameter, Rates
from spomlib.fitting.protocol import Survey
from spomlib.patches.chains import n_patch
from spomlib.patches.chains.infinite_patch import InfinitePatch
from spomlib.patches.chains.n_patch import NPatch
from spomlib.patches.colonization import (
    FAMILIES,
    Family,
    Logistic,
    Ricker,
    evaluate_intensity,
    evaluate_probability,
)

from ..components.distributions import INITIALS, Poisson
from ..components.transitions import SURVIVAL, Transition, Values
from ..n_mixture import NMixture
from .model import OneStage, chosen


class _Occupied(Poisson):
    """Bin(N, occupancy). Its compiled routines and simulation are the N-patch chain's own."""

    kind, size = BINOMIAL, Parameter("occupancy", "logit", "site", "size")

    def __init__(self, patches: int) -> None:
        self.scale = patches

    def shape_of(self, rates: Rates) -> Any:
        return self.scale

    def size_start(self, mean: float) -> dict[str, float]:
        return {"occupancy": min(mean / self.scale, 0.9)}


class _Colonization(Transition):
    """μ = s (N − n) c(n/N), or s N μ(n/N). Its terms are s and the family's fields."""

    def __init__(self, chain: NPatch | InfinitePatch) -> None:
        self.chain, self.patches = chain, chain.N if isinstance(chain, NPatch) else -1
        self.function = chain.c if isinstance(chain, NPatch) else chain.mu
        self.smooth = isinstance(self.function, Family) and not isinstance(self.function, Logistic)
        self.fields = asdict(self.function) if isinstance(self.function, Family) else {}
        self.parameters = (
            SURVIVAL._replace(default=chain.s),
            *(Parameter(name, "log", "interval", default=x) for name, x in self.fields.items()),
        )

    def terms(self, rates: Values) -> tuple[Any, ...]:
        return rates["survival"], *(rates[p.name] for p in self.parameters)

    def start(self, size: float, fixed: Values) -> dict[str, float]:
        fields = {name: max(value, 0.01) for name, value in self.fields.items()}
        return fields | {"survival": min(max(self.chain.s, 0.05), 0.95)}

    def colonizing(self, n: Any, *fields: Any) -> Any:
        """c(n/N) or μ(n/N)."""
        x, function = n / self.chain.N, self.function
        if not isinstance(function, Family):
            return (evaluate_intensity if self.patches < 0 else evaluate_probability)(function, x)
        values = function.formula(x, **dict(zip(self.fields, fields, strict=True)))
        if self.patches >= 0 and np.any(values.real > 1):
            raise ValueError(f"c must be a probability, but it reaches {values.real.max():g}")
        return values

    def arrivals(self, n: Any, *terms: Any) -> Any:
        room = self.chain.N if self.patches < 0 else self.patches - n
        return terms[0] * room * self.colonizing(n, *terms[1:])


class PatchPopulation(OneStage):
    """Counts of occupied patches, from an `NPatch` or an `InfinitePatch` chain.

    A site is a whole network, and each visit counts Bin(n, detection) of its n occupied patches:
    give ``detection=1`` for a perfect census. The parameters are `survival` (the chain's s), the
    fields of its colonization family (such as Ricker's `r`), `detection`, and those of the first
    period. The chain's own values are the defaults, and the starting values of a fit. Its N is
    held fixed, and so is a colonization function of your own.

    Parameters
    ----------
    chain : NPatch or InfinitePatch
        The dynamics.
    initial : str or None
        For an `InfinitePatch`, as in `OpenPopulation`. An `NPatch` starts from Bin(N, occupancy).

    Examples
    --------
    >>> import spomlib as sp
    >>> model = sp.PatchPopulation(sp.InfinitePatch(s=0.3, mu=sp.Ricker(r=4), N=200))
    >>> survey = model.simulate(sites=1, periods=40, abundance=100, detection=0.8, rng=1)
    >>> right = model.log_likelihood(survey.counts, abundance=100, detection=0.8)
    >>> right > model.log_likelihood(survey.counts, abundance=100, detection=0.8, r=3)
    True
    """

    def __init__(self, chain: NPatch | InfinitePatch, initial: str | None = None) -> None:
        if isinstance(chain, NPatch):
            if initial is not None:
                raise ValueError("an NPatch starts from Bin(N, occupancy), so it takes no initial")
            distribution = _Occupied(chain.N)
        elif isinstance(chain, InfinitePatch):
            distribution = chosen("initial", initial or "poisson", INITIALS)
        else:
            raise TypeError(f"chain must be an NPatch or an InfinitePatch, not {chain!r}")
        self._colonization, self._initial_name = _Colonization(chain), initial
        super().__init__(distribution, self._colonization)

    def __repr__(self) -> str:
        initial = f", initial={self._initial_name!r}" if self._initial_name else ""
        return f"PatchPopulation({self._colonization.chain!r}{initial})"

    def describe(self) -> dict[str, Any]:
        chain, family = self._colonization.chain, type(self._colonization.function)
        if FAMILIES.get(family.__name__) is not family:
            raise ValueError(
                "a model with a colonization function of your own cannot be saved, since a saved "
                f"fit holds no code; the families {', '.join(FAMILIES)} can"
            )
        options = {
            "finite": isinstance(chain, NPatch),
            "N": chain.N,
            "s": chain.s,
            "family": family.__name__,
            "fields": self._colonization.fields,
            "initial": self._initial_name,
        }
        return {"kind": "PatchPopulation", "options": options}

    @classmethod
    def from_options(cls, description: Mapping[str, Any]) -> "PatchPopulation":
        N, s = description["N"], description["s"]
        family = FAMILIES[description["family"]](**description["fields"])
        chain = NPatch(N, s, family) if description["finite"] else InfinitePatch(s, family, N)
        return cls(chain, description["initial"])

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        censuses = survey.y.shape[1] > survey.y.shape[2] == 1
        message = (
            "every count is 0 or 1, though a site here is a whole network of patches. If a site "
            f"is one patch, use PatchOccupancy{' or fit_patch_histories' * censuses}."
        )
        return NMixture.cautions(self, survey, fixed) + [message] * bool(survey.y.max() == 1)

    def starts(self, survey: Survey, fixed: Rates) -> list[Mapping[str, float]]:
        starts = super().starts(survey, fixed)
        if not isinstance(self._colonization.function, Ricker):
            return starts
        # Ricker's r is an exponent. From far above, a search can spend minutes among vast booms.
        return [{**start, "r": min(start["r"], starts[0]["r"] + 2)} for start in starts]

    def first(self, rates: Rates, sites: int, rng: np.random.Generator) -> Integers:
        if self._colonization.patches < 0:
            return super().first(rates, sites, rng)
        return rng.binomial(self._colonization.patches, rates["occupancy"], sites)

    def step(self, n: Integers, rates: Rates, rng: np.random.Generator) -> Integers:
        if self._colonization.patches < 0:
            return super().step(n, rates, rng)
        survival, _, *fields = self._colonization.terms(rates)
        c = self._colonization.colonizing(n.astype(float), *fields)
        return n_patch.step(n, self._colonization.patches, survival, c, rng)
