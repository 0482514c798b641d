"""One-step quantile residuals (Dunn and Smyth's, of each count given all earlier ones)."""

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri

from spomlib.common.types import Array, Seed

from ..parameters import Rates
from ..protocol import Diagnosable, Survey

#: A tail smaller than this is lost in rounding, so a residual ends at about ±7.
_LEAST_TAIL = 1e-12

#: What `by_source` gives, for an axis of a plot.
LABELS = {
    None: "quantile residual",
    "years": "scaled sum over sites",
    "sites": "scaled sum within a site",
    "visits": "contrast between visits",
    "jumps": "contrast within a year",
}


def quantile_residuals(model: Diagnosable, survey: Survey, rates: Rates, rng: Seed) -> Array:
    """Independent standard normals under the model, in the shape of the counts; NaN if missed."""
    below, through = model.cumulative(survey, rates)
    place = below + (through - below) * np.random.default_rng(rng).random(below.shape)
    return ndtri(place.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))


def by_source(residuals: Array) -> dict[str, Array]:
    """Sums and contrasts of the residuals that each source of variation spreads out.

    Under the model all are standard normal, or NaN without counts. Those of the years are in the
    order of the periods, and leave out each site's first, which no dynamics led to.
    """
    cells = _scaled_sum(residuals.reshape(*residuals.shape[:2], -1), axis=2)
    is_first = np.isfinite(cells) & (np.isfinite(cells).cumsum(axis=1) == 1)
    later = np.where(is_first, np.nan, cells)
    return {
        "years": _scaled_sum(later, axis=0),
        "sites": np.concatenate([cells[is_first], _scaled_sum(later, axis=1)]),
        "visits": _contrasts(residuals, axis=2).ravel(),
        "jumps": (_contrasts(later, axis=0) if len(later) > 1 else later).ravel(),
    }


def spread_tests(residuals: Array) -> dict[str, float]:
    """The p-value of each source that these counts can show."""
    scores = {name: x[np.isfinite(x)] for name, x in by_source(residuals).items()}
    tests = {name: chdtrc(x.size, x @ x) for name, x in scores.items() if x.size}
    jumps = scores["jumps"]
    for name in {"years", "sites"} & tests.keys():
        if len(residuals) == 1:
            del tests[name]
        elif jumps.size:  # Jumps spread the sums too, so these must spread more than jumps do.
            ratio = np.mean(scores[name] ** 2) / np.mean(jumps**2)
            tests[name] = max(tests[name], fdtrc(scores[name].size, jumps.size, ratio))
    return tests


def _scaled_sum(x: Array, axis: int) -> Array:
    made = np.isfinite(x).sum(axis=axis)
    return np.nansum(x, axis=axis) / np.sqrt(np.where(made > 0, made, np.nan))


def _contrasts(x: Array, axis: int) -> Array:
    """Helmert's: each value against the mean of those before it, which keeps them independent."""
    made = np.isfinite(x).cumsum(axis=axis)
    made = np.where(made > 1, made, np.nan)
    return (made * x - np.nancumsum(x, axis=axis)) / np.sqrt(made * (made - 1))
