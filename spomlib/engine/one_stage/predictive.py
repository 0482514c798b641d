"""The distribution of each count given all earlier ones, from which quantile residuals come.

    P(Y < y | earlier counts) = Σ_n π(n) P(Y < y | n).

At a year's first visit π is α_{t−1} Q, normalised. Each visit then multiplies it by P(y | n).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spomlib.common.types import Array, Integers

from .chain import CountChain, PackedPmfs, Smoothed
from .graded.driver import by_grades
from .lattice.driver import by_lattice, caps_of
from .lattice.sweeps import PREDICTED
from .lattice.tables import DistinctVisits
from .strided import driver as strided

#: The engine's tolerance, the error that a cap may cause, and the sites that are taken at once.
_TOLERANCE, _SETTLED, _SITES = 1e-7, 1e-5, 500


def cumulative(chain: CountChain) -> tuple[Array, Array]:
    """P(Y < y) and P(Y ≤ y) for each count. They are NaN at missed visits and impossible sites."""
    both = np.full((2, *chain.y.shape), np.nan)
    pmfs: dict[int, PackedPmfs] = {}
    every = np.arange(len(chain.y))
    left = by_grades(chain, every, Smoothed.empty(chain), _TOLERANCE, PREDICTED, pmfs)
    for sites in np.split(every, range(_SITES, len(every), _SITES)):
        both[:, sites] = _given_earlier(chain, sites, pmfs)
    strided.or_else(
        chain,
        left,
        lambda sites: strided.cumulative(chain, sites, both, _TOLERANCE),
        lambda sites: _by_lattice(chain, sites, both),
    )
    return both[0].clip(0, 1), both[1].clip(0, 1)


def _by_lattice(chain: CountChain, chosen: Integers, both: Array) -> None:
    caps = caps_of(chain, _TOLERANCE, PREDICTED)
    for sites in np.split(chosen, range(_SITES, len(chosen), _SITES)):
        # Caps that suit all the counts may cut the distribution given the earlier ones alone.
        while sites.size:
            least = caps[sites]
            pmfs = by_lattice(chain, sites, Smoothed.empty(chain), _TOLERANCE, PREDICTED)
            caps[sites] = np.maximum(caps[sites], least)
            before, both[:, sites] = both[:, sites], _given_earlier(chain, sites, pmfs)
            change = np.nan_to_num(both[:, sites] - np.nan_to_num(before, nan=-1))
            sites = sites[(np.abs(change).max(axis=(0, 2, 3)) > _SETTLED) & (caps.size > 0)]
            caps[sites] += caps[sites] // 2 + np.abs(chain.y[sites]).max(initial=0)


@np.errstate(all="ignore")
def _given_earlier(chain: CountChain, sites: Integers, pmfs: dict[int, PackedPmfs]) -> Array:
    both = np.full((2, *chain.y[sites].shape), np.nan)
    possible = np.isin(sites, list(pmfs))
    if not possible.any():
        return both
    records, observation = DistinctVisits.of(chain, sites[possible]), chain.observation
    lowest, sizes, pmf = map(np.concatenate, zip(*map(pmfs.get, sites[possible]), strict=True))
    # All the distributions lie end to end. A cell is one period at one site.
    cell = np.repeat(np.arange(len(sizes)), sizes)
    n = np.arange(len(pmf)) + (lowest - sizes.cumsum() + sizes)[cell]
    mass, found = np.ones(len(sizes)), np.empty((2, len(sizes), chain.y.shape[2]))

    def probability(y: Any, n: Any, *rates: Any) -> Any:
        return np.exp(observation.log_pmf(y, n, *rates))

    for v, which in enumerate(records.which.reshape(len(sizes), -1).T):
        row = which[cell]
        fewer = np.bincount(cell, pmf * _at(observation.below, records, row, n), len(sizes)) / mass
        pmf = pmf * _at(probability, records, row, n) / mass[cell]
        equal = np.bincount(cell, pmf, len(sizes))
        found[..., v] = np.where(which < 0, np.nan, [fewer, fewer + equal])
        mass = np.where(which < 0, 1.0, equal)
    both[:, possible] = found.reshape(2, *records.which.shape)
    return both


def _at(function: Callable[..., Any], records: DistinctVisits, row: Integers, n: Integers) -> Array:
    """A function of a record at each abundance, through a table if that is less work."""
    length, made, values = n.max() + 1, row >= 0, np.ones(len(n))
    row, n = row[made], n[made]
    if len(records.y) * length < len(n):
        within = (np.arange(length) - records.taken).clip(min=0)
        values[made] = function(records.y, within, *records.rates)[row, n]
    elif len(n):
        within = (n - records.taken[row, 0]).clip(min=0)
        values[made] = function(records.y[row, 0], within, *records.rates[:, row, 0])
    return values
