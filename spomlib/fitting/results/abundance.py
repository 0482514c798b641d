"""Tables of abundance given the counts."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spomlib.common.arguments import tails
from spomlib.common.pmf import Pmf
from spomlib.common.progress import EVALUATIONS, progress
from spomlib.common.types import Array, Integers

from ..diagnostics.identifiability import BOUNDARY, RUNAWAY
from ..messages import FitWarning
from ..solution import Solution, remembered
from ..uncertainty.derived import is_arbitrary, off_boundary, shifts

#: Past this abundance at a site, the estimates' error may outweigh the posterior's spread.
_LARGE = 100


def table(axes: Mapping[str, Sequence[Any] | None], **columns: Any) -> pd.DataFrame:
    """Arrays over labelled axes, in long form. An axis without labels is not there."""
    present = {name: list(labels) for name, labels in axes.items() if labels is not None}
    index = pd.MultiIndex.from_product(list(present.values()), names=list(present))
    return pd.DataFrame({name: np.ravel(x) for name, x in columns.items()}, index).reset_index()


def by_site(solution: Solution, level: float) -> pd.DataFrame:
    solution.repeat_grave_warnings()
    posterior, counts = solution.posterior(), solution.counts
    with progress("abundance", unit=EVALUATIONS):
        lower, upper = posterior.interval(level)
    if posterior.mean.max() > _LARGE:
        left_out = (_shifts(solution) ** 2).sum()
        if (ratio := np.sqrt(1 + left_out / max(posterior.variance.sum(), 1))) > 1.5:
            message = (
                "these intervals take the estimates as known. With the estimates' error, the "
                f"credible intervals would be about {ratio:.1f} times as wide. Those of total=True "
                "include it."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
    axes = {"site": counts.sites, "year": counts.periods, "stage": solution.likelihood.model.stages}
    return table(
        axes, mean=posterior.mean, sd=np.sqrt(posterior.variance), lower=lower, upper=upper
    )


def in_total(solution: Solution, level: float) -> pd.DataFrame:
    """The exact distribution at the estimates, times a log-normal factor for their error.

    A total that the counts cannot determine has only the limits that are certain.
    """
    probabilities = tails(level)
    solution.repeat_grave_warnings()
    model, counts = solution.likelihood.model, solution.counts
    with progress("abundance", unit=EVALUATIONS):
        total = solution.posterior().sum_sites()
    mean = total.mean[0]
    least = model.certain(solution.likelihood.survey).sum(axis=0)
    most, axes = model.ceiling * len(counts.sites), {"year": counts.periods, "stage": model.stages}

    def logarithm(point: Array) -> Array:
        return np.log1p(solution.posterior(point).mean.sum(axis=0))

    unknown = np.full(mean.shape, RUNAWAY in solution.mle.notes) | is_arbitrary(solution, logarithm)
    most = int(most) if most < np.inf else most
    limits = {"sd": np.inf, "lower": least.astype(np.int64), "upper": most}
    if unknown.all():
        return table(axes, mean=mean, **{x: np.full(mean.shape, limits[x]) for x in limits})
    with progress("abundance", unit=EVALUATIONS):
        marginals = total.marginals[0]
    spread = _from_estimates(solution)
    # Animals that were counted are certain. With one stage, only the others are scaled.
    seen = least * (model.stages is None)
    normal, ends = ndtri((np.arange(201) + 0.5) / 201), np.empty((2, *mean.shape))
    for index, marginal in np.ndenumerate(marginals):
        sigma = np.sqrt(np.log1p(spread[index] / max(mean[index] - seen[index], 1e-6) ** 2))
        support, pmf = _thinned(marginal)
        values = seen[index] + np.outer((support - seen[index]).clip(0), np.exp(sigma * normal))
        weighted: Any = {"weights": np.repeat(pmf, len(normal)), "method": "inverted_cdf"}
        ends[:, *index] = np.quantile(values.ravel(), probabilities, **weighted)
    # Where hardly any are thought to be unseen, a factor would leave the estimates' error out.
    quantile = ndtri(probabilities[1])
    ends[1] = np.maximum(ends[1], mean + quantile * np.sqrt(spread))
    if BOUNDARY in solution.mle.notes:
        before = np.abs(ends - mean)
        below, above = after = off_boundary(solution, _moments, quantile, before)
        ends = np.array([mean - below, mean + above])
        spread = spread + (after**2 - before**2).clip(min=0).max(axis=0) / quantile**2
    lower, upper = ends.clip(least, most).round().astype(np.int64)
    found = {"sd": np.sqrt(total.variance[0] + spread), "lower": lower, "upper": upper}
    if unknown.any():
        found = {x: np.where(unknown, limits[x], found[x]) for x in found}
    return table(axes, mean=mean, **found)


@remembered
def _moments(solution: Solution) -> tuple[Array, Array]:
    posterior = solution.posterior()
    return posterior.mean.sum(axis=0), posterior.variance.sum(axis=0) + _from_estimates(solution)


@remembered
def _from_estimates(solution: Solution) -> Array:
    """The variance that the estimates' error adds to each total."""
    return (_shifts(solution).sum(axis=1) ** 2).sum(axis=0)


def _shifts(solution: Solution) -> Array:
    """How the posterior mean moves along each of the estimate's error axes, which come first."""
    return shifts(lambda at: solution.posterior(at).mean, solution.estimate, solution.error_axes)


def _thinned(marginal: Pmf, most: int = 4000) -> tuple[Integers, Array]:
    """A distribution's support and pmf or, where those are very long, evenly spaced quantiles."""
    if len(marginal.pmf) <= most:
        return marginal.support, marginal.pmf
    places = np.searchsorted(np.cumsum(marginal.pmf), (np.arange(most) + 0.5) / most)
    return marginal.support[places], np.full(most, 1 / most)
