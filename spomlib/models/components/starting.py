"""Starting values for rates whose meaning, and whose scale, the library does not know."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spomlib.common.types import Array
from spomlib.fitting.design.predictor import LINKS
from spomlib.fitting.parameters import Parameter, Rates

#: The sets of rates in a round of the search, and the best that are kept for the next.
_TRIED, _KEPT = 1_500, 15


@np.errstate(all="ignore")
def matching(
    following: Callable[..., Array],
    parameters: Sequence[Parameter],
    fixed: Rates,
    now: Array,
    later: Array,
) -> dict[str, float]:
    """Rates at which `following(n, *rates)` takes the abundances `now` near those `later`.

    A seeded search begins on every scale from 1/abundance to abundance, and then closes in. Rates
    that are held are taken at their means, and left out of the result.
    """
    rng, size = np.random.default_rng(0), len(parameters)
    reach = [1.5 if p.link == "logit" else 2.5 + np.log1p(now.mean()) for p in parameters]
    eta = reach * rng.uniform(-1, 1, (_TRIED, size)) * rng.choice([0.3, 1], (_TRIED, size))
    # Far above the counts, the rates must not lead to a boom: its likelihood would cost too much.
    n = np.append(now, 4 * max(now.max(), later.max(), 1))[:, None]
    for spread in (0.7, 0.3, 0):
        rates: dict[str, Any] = {
            p.name: LINKS[p.link][1](x) for p, x in zip(parameters, eta.T, strict=True)
        }
        rates |= {name: fixed[name].mean() for name in rates if name in fixed}
        mean = following(n + np.zeros(_TRIED), *rates.values())
        misfit = ((np.sqrt(mean[:-1]) - np.sqrt(later[:, None])) ** 2).mean(axis=0)
        boom = np.maximum(mean[-1] / (3 * n[-1]), 1)
        extreme = 1 + 0.02 * ((eta / reach) ** 2).sum(axis=1)
        misfit *= boom * extreme
        best = np.argsort(misfit)[:_KEPT]
        eta = eta[np.resize(best, _TRIED)] + spread * rng.normal(size=eta.shape)
    return {name: float(x[best[0]]) for name, x in rates.items() if name not in fixed}


def successive(abundance: Array, most: int = 150) -> tuple[Array, Array]:
    """From (site, period), with NaN where unknown: some pairs of abundances a time step apart."""
    known = np.isfinite(abundance[:, :-1] + abundance[:, 1:])
    now, later = abundance[:, :-1][known], abundance[:, 1:][known]
    chosen = np.lexsort([later, now])[:: 1 + len(now) // most]
    return now[chosen], later[chosen]
