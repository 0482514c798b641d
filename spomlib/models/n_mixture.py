"""What the models of abundance share: their starts, their cautions and their refusals."""

from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from scipy.special import expit, logit

from spomlib.common.limits import LimitError
from spomlib.common.types import Array
from spomlib.engine.limits import SiteLimitError
from spomlib.fitting.parameters import Parameter, Rates
from spomlib.fitting.protocol import MISSED, Survey, SurveyWith

from .base import HiddenMarkovModel
from .boundary import one_sided_gradient

NO_POSTERIOR = "abundance has no posterior"

#: Each start's detection, and its shift of the dynamics on the link scale.
_STARTS = ((0.5, 0.0), (0.3, 1.0), (0.75, -1.0))


@contextmanager
def naming_sites(survey: Survey) -> Iterator[None]:
    """Put the site's label into the engine's refusals."""
    try:
        yield
    except SiteLimitError as error:
        site = survey.counts.sites[error.site]
        raise LimitError(f"site {site} is past the limits of size: {error.reason}") from None


class NMixture(HiddenMarkovModel):
    #: Whether each visit counts Bin(N, detection) of all the animals.
    binomial = True

    @abstractmethod
    def start(self, survey: Survey, detection: float, fixed: Rates) -> dict[str, float]:
        """A rough value for each parameter, inside its range, were detection about as given."""

    def starts(self, survey: Survey, fixed: Rates) -> list[Mapping[str, float]]:
        """From few animals well seen to many poorly seen, and from quick turnover to slow."""
        held = [p.name for p in self.parameters if p.role == "detection"]
        starts: list[Mapping[str, float]] = []
        for detection, shift in _STARTS:
            if held and all(name in fixed for name in held):
                detection = max(float(np.mean([fixed[name].mean() for name in held])), 1e-12)
            rates = self.start(survey, detection, fixed)
            for p in self.parameters:
                if p.level == "interval" and p.link == "logit":
                    rates[p.name] = expit(logit(rates[p.name]) + shift)
                elif p.level == "interval" and p.role != "growth":
                    rates[p.name] *= np.exp(-0.6 * shift)
            starts.append(rates)
        return starts

    def least_detection(self, survey: Survey) -> float:
        return 0.01 if self.stages is None else 0.03

    def checked_gradient(self, survey: Survey, rates: Rates) -> dict[str, Array]:
        return one_sided_gradient(self, survey, rates)

    def cautions(self, survey: Survey, fixed: Rates) -> list[str]:
        if survey.y.max() == 0:
            return [
                "every count is zero, so the data cannot tell an absent species from one that is "
                "never detected, and they say nothing of its dynamics. Use none of the estimates."
            ]
        missed, zeros, ones, twos = ((survey.y == y).sum() for y in (MISSED, 0, 1, 2))
        # Poisson counts with a mixture of means have at least about ones²/(2 twos) zeros.
        if zeros or not missed or ones * (ones - 1) < 3 * (twos + 1):
            return []
        return [
            f"no count is zero, though {ones:,} are 1 and {missed:,} visits are missing. If only "
            "sightings were written down, the zeros are being taken as missed visits, and "
            "detection comes out too high: read the file with fill_zeros=True (--fill-zeros)."
        ]

    def where_impossible(self, survey: Survey, rates: Rates, site: int) -> str:
        """The site, and the period at which its counts become impossible."""
        counts = survey.counts

        def impossible(period: int) -> bool:
            y = np.full(survey.y.shape, MISSED)
            y[site, : period + 1] = survey.y[site, : period + 1]
            return bool(
                self.by_site(SurveyWith(counts, y, self.new_cache(y)), rates)[site] == -np.inf
            )

        period = bisect_left(range(len(counts.periods) - 1), True, key=impossible)
        return f"site {counts.sites[site]} in period {counts.periods[period]}"

    def at_an_end(self, parameter: Parameter, rates: Rates) -> bool:
        ends = (0, 1) if parameter.link == "logit" else 0
        return bool(np.isin(rates[parameter.name], ends).any())

    def on_boundary(self, rates: Rates) -> bool:
        """Whether any rate but a binomial detection is at an end of its range."""
        moved = (p for p in self.parameters if p.level != "visit" or not self.binomial)
        return any(self.at_an_end(p, rates) for p in moved)

    def detection(self, rates: Rates) -> Array:
        """Detection, to broadcast against the counts."""
        return rates["detection"]

    def add_detection_gradient(
        self, gradient: dict[str, Array], derivative: Array, rates: Rates
    ) -> None:
        """Pass a derivative by `detection`, in the shape of the counts, on to the named rates."""
        gradient["detection"] = gradient.get("detection", 0.0) + derivative
