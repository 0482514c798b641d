"""One stage at any abundance: the sum over paths, from every h-th abundance with weight h.

    α_t(n) ≈ e_t(n) h Σ_{m = a, a + h, …} α_{t−1}(m) Q(m, n).

Where abundance is high the summand is a smooth hump, and the error of that rule falls like a
Gaussian in the hump's width over h. Some forty states a period serve for any number of animals.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from spomlib.common.limits import MAX_VALUES, refuse_over
from spomlib.common.types import Array, Integers

from ...limits import MAX_CELLS, SiteLimitError
from ...numerics.threads import over_sites
from ..chain import CountChain, PackedPmfs, Smoothed
from ..initial import POISSON
from .grids import OFFSET, Filtered, GridSearch, NoGrid, SweptGrid

#: The abundance from which this is quicker than the whole lattice, or a third of it for wide
#: distributions.
QUICKER_FROM = 2_000

_NO_STRIDE = (
    ". Nor can a strided lattice carry it, as happens where the counts and the dynamics leave "
    "abundance very uncertain, where hardly any animals die or arrive, or where the mean of the "
    "arrivals has a kink or a jump"
)


def or_else(
    chain: CountChain,
    sites: Integers,
    by_strides: Callable[[Integers], Integers],
    by_lattice: Callable[[Integers], None],
) -> None:
    """Give each site to the quicker lattice, and to the other if that one refuses it."""
    if not sites.size:
        return
    detection = chain.visit_rates[..., 0] if chain.binomial else 0.5
    least = QUICKER_FROM / (1 if chain.binomial and chain.arrivals.kind == POISSON else 3)
    counted = (chain.y >= least * np.maximum(detection, 1e-3)).any(axis=(1, 2))
    large = (counted | (chain.first[:, 0] >= least))[sites]
    small, unsolved = sites[~large], by_strides(sites[large])
    try:
        by_lattice(np.sort(np.append(small, unsolved)))
    except SiteLimitError as error:
        if chain.patches >= 0:
            raise
        if error.site in unsolved or by_strides(np.array([error.site])).size:
            raise SiteLimitError(error.site, error.reason + _NO_STRIDE) from None
        by_lattice(np.append(by_strides(small), unsolved))


def by_strides(
    chain: CountChain,
    sites: Integers,
    out: Smoothed,
    tolerance: float,
    pmfs: dict[int, PackedPmfs] | None,
) -> Integers:
    """Fill in the results, and any `pmfs`, and return the sites that are left unsolved."""
    held = 0

    def work(site: int) -> None:
        nonlocal held
        y = chain.y[site]
        if pmfs is None:
            y = y[: np.flatnonzero((y >= 0).any(axis=1)).max(initial=0) + 1]
        search = GridSearch(chain, site, y)
        # To fill in between the states takes twice as many as to add them up.
        found, sums = search.refine(_depth(tolerance), 1 if pmfs is None else 2)
        _record(search, found, sums, out, site)
        if pmfs is not None:
            pmfs[site] = _filled_in(found)
            held += pmfs[site].pmf.size
            refuse_over(
                MAX_VALUES, held, "the size of the distributions of abundance", "; take fewer sites"
            )

    return _each(chain, sites, work)


def cumulative(chain: CountChain, sites: Integers, out: Array, tolerance: float) -> Integers:
    """The same for P(Y < y) and P(Y ≤ y) given the earlier counts, as ratios of likelihoods."""

    depth = _depth(tolerance)

    def one_period(site: int, t: int, start: Filtered | None) -> None:
        y = np.vstack([chain.y[site, :t], np.full(chain.y.shape[2], -1)])

        def log_likelihood(y: Integers, asked: int | None = None) -> float:
            return GridSearch(chain, site, y, asked, start).refine(depth)[0].log_likelihood

        before = log_likelihood(y[:t]) if t and not start else 0.0
        for v in np.flatnonzero(chain.y[site, t] >= 0).tolist():
            y[t, v] = chain.y[site, t, v]
            fewer, equal = log_likelihood(y, v), log_likelihood(y)
            out[:, site, t, v] = np.exp([fewer - before, equal - before]).cumsum() - OFFSET
            before = equal

    def work(site: int) -> None:
        counted = np.flatnonzero((chain.y[site] >= 0).any(axis=1)).tolist()
        starts: dict[int, Filtered] = {}
        # Each period goes on from the one before, unless that one's states do not suit it.
        with suppress(NoGrid):
            y = chain.y[site, : max(counted, default=0) + 1]
            found = GridSearch(chain._replace(filtering=True), site, y).refine(depth + 20)[0]
            starts = {t: found.filtered(last, depth + 15) for last, t in pairwise(counted)}
        for t in counted:
            try:
                one_period(site, t, starts.get(t))
            except NoGrid:
                if t not in starts:
                    raise
                one_period(site, t, None)

    return _each(chain, sites, work)


def _depth(tolerance: float) -> float:
    return max(4 - math.log(tolerance), 25.0)


def _each(chain: CountChain, sites: Integers, work: Callable[[int], None]) -> Integers:
    def is_solved(share: Integers) -> list[int]:
        try:
            with np.errstate(all="ignore"):
                work(int(share[0]))
        except NoGrid:
            return []
        return list(share)

    if chain.patches >= 0 or not sites.size:
        return sites
    return sites[~np.isin(sites, np.concatenate(over_sites(is_solved, sites, piece=1)))]


def _record(site: GridSearch, found: SweptGrid, sums: Array, out: Smoothed, row: int) -> None:
    """Each derivative of the likelihood is the posterior mean of that of one of its factors."""
    chain, grid, period, periods = site.chain, found.grid, found.period, len(site.y)
    pmf, n, terms = found.posterior, grid.states, site.terms[:, period]

    def by_period(values: Array) -> Array:
        return np.add.reduceat(np.where(np.isfinite(values), values, 0.0), grid.starts[:-1])

    pmf /= by_period(pmf)[period]
    least = n[grid.starts[:-1]]
    mean = least + by_period(pmf * (n - least[period]))
    out.status[row], out.log_likelihood[row] = 0, found.log_likelihood
    out.mean[row, :periods] = mean
    out.variance[row, :periods] = by_period(pmf * (n - mean[period]) ** 2)
    out.first_gradient[row] = [
        by_period(pmf * x)[0] for x in chain.initial.gradient(n, *site.first)
    ]
    by_mean = sums[:, 1] / (grid.arrivals * (1 + grid.arrivals / grid.shape[period]))
    by_term = [sums[:, 0] / (terms[0] * (1 - terms[0])), sums[:, 2]]
    by_term += [by_mean * derivative for derivative in chain.dynamics.gradient(n, *terms[2:])]
    out.term_gradient[row, : periods - 1] = by_period(np.stack(by_term, axis=1))[:-1]
    if not chain.binomial:
        weight = pmf[:, None] * site.made[period]
        by_rate = [
            weight * derivative for derivative in chain.observation.slopes(*site.visits(period, n))
        ]
        out.visit_gradient[row, :periods] = by_period(np.stack(by_rate, axis=2))


def _filled_in(found: SweptGrid) -> PackedPmfs:
    """The posterior at every abundance. It has no high frequencies, so its samples settle it."""
    starts = found.grid.starts
    sizes = np.add.reduceat(found.width, starts[:-1]).astype(np.int64)
    if sizes.sum() > MAX_CELLS:
        raise NoGrid
    pmfs = []
    for samples, size in zip(np.split(found.posterior, starts[1:-1]), sizes, strict=True):
        pmfs.append(samples if size == len(samples) else np.fft.irfft(np.fft.rfft(samples), size))
    return PackedPmfs(
        found.grid.states[starts[:-1]].astype(np.int64), sizes, np.concatenate(pmfs).clip(0)
    )
