"""The likelihood of one stage: each site goes to the route that suits it, and on if that refuses.

    L = Σ_n α_T(n),     α_t(n) = e_t(n) Σ_m α_{t−1}(m) Q(m, n).

Q(m, ·) is the pmf of Bin(m, ω) + arrivals, and e_t(n) the probability of year t's counts.
"""

from functools import partial

import numpy as np

from spomlib.common.limits import TOLERANCE, LimitError
from spomlib.common.types import Integers

from ..numerics.arithmetic import PLAIN, WIDE, Numbers
from ..numerics.special import log_binomial
from ..numerics.threads import over_sites
from . import initial
from .chain import CountChain, Mixture, PackedPmfs, Smoothed, WarmStart
from .graded.driver import by_grades
from .lattice import sweeps as lattice
from .lattice.driver import by_lattice
from .strided import driver as strided
from .taylor import sweeps as taylor

#: Past this many sites, a search gains more from the graded states than their compilation costs.
_MANY_SITES = 500


def likelihood(chain: CountChain, tolerance: float, *, smooth: bool = True) -> Smoothed:
    """The likelihood and, if `smooth`, its gradient and the moments to each site's last count."""
    if chain.binomial and chain.taken.any():
        return _with_passes_pooled(chain, tolerance, smooth)
    if len(chain.terms) > 1 or len(chain.visit_rates) > 1 or (chain.first != chain.first[0]).any():
        return _by_best_route(chain, np.arange(len(chain.y)), tolerance, smooth)
    # Sites with the same rates and the same counts have the same results.
    if (twins := chain.warm.twins) is None:
        seen: dict[bytes, int] = {}
        firsts = [seen.setdefault(y.tobytes(), site) for site, y in enumerate(chain.y)]
        twins = chain.warm.twins = np.array(firsts)
    out = _by_best_route(chain, np.flatnonzero(twins == np.arange(len(twins))), tolerance, smooth)
    return Smoothed._make(values[twins] for values in out)


def _by_best_route(chain: CountChain, sites: Integers, tolerance: float, smooth: bool) -> Smoothed:
    out = Smoothed.empty(chain)
    if chain.filtering or not suits_taylor(chain):
        by_states(chain, sites, out, tolerance)
        return out
    if tolerance > TOLERANCE and len(sites) > _MANY_SITES:
        sites = by_grades(chain, sites, out, tolerance)
    sites = by_taylor(chain, sites, out, tolerance, smooth=smooth, insist=False)
    try:
        by_states(chain, sites, out, tolerance)
    except LimitError:
        if by_taylor(chain, sites, out, tolerance, smooth=smooth, insist=True).size:
            raise
    return out


def mixed(chain: CountChain, parts: Mixture, tolerance: float) -> Smoothed | None:
    """The results where the first abundance is a mixture, if the graded states carry every site."""
    out = Smoothed.empty(chain)
    counted = np.flatnonzero((chain.y >= 0).any(axis=(1, 2)))
    left = by_grades(chain, counted, out, tolerance, mixture=parts)
    return None if left.size else out


def smoothed_pmfs(chain: CountChain, tolerance: float) -> tuple[Smoothed, dict[int, PackedPmfs]]:
    """With the results, the smoothed distributions of each site whose counts are possible."""
    out, sites = Smoothed.empty(chain), np.arange(len(chain.y))
    return out, by_states(chain, sites, out, tolerance, lattice.SMOOTHED)


def smoothed_moments(chain: CountChain, tolerance: float) -> Smoothed | None:
    """The moments at every period, if the graded states give them with no whole distributions."""
    out, sites = Smoothed.empty(chain), np.arange(len(chain.y))
    return None if by_grades(chain, sites, out, tolerance, lattice.SMOOTHED).size else out


def suits_taylor(chain: CountChain) -> bool:
    return chain.binomial and chain.dynamics.linear and chain.arrivals.kind == initial.POISSON


def _with_passes_pooled(chain: CountChain, tolerance: float, smooth: bool) -> Smoothed:
    """A period's removal passes are one binomial count, shared out in a way that ignores N."""
    made = chain.y >= 0
    y, p = chain.y * made, chain.visit_rates[..., 0] * made
    caught, ever = y.sum(axis=2, keepdims=True), -np.expm1(np.log1p(-p).sum(axis=2))[..., None]
    pooled = np.where(made.any(axis=2, keepdims=True), caught, -1)
    warm = chain.warm.pooled = chain.warm.pooled or WarmStart()
    simpler = chain._replace(y=pooled, taken=0 * pooled, visit_rates=ever[..., None], warm=warm)
    out = likelihood(simpler, tolerance, smooth=smooth)
    whole = np.nan_to_num(log_binomial(caught, caught, ever), neginf=0.0).sum(axis=(1, 2))
    out.log_likelihood[:] += log_binomial(y, caught - chain.taken, p).sum(axis=(1, 2)) - whole
    return out


def by_taylor(
    chain: CountChain,
    sites: Integers,
    out: Smoothed,
    tolerance: float,
    *,
    smooth: bool,
    insist: bool,
) -> Integers:
    """Solve the sites that suit the Taylor form, and return the others."""
    detection, terms = np.empty(chain.y.shape), np.empty(out.term_gradient.shape)
    detection[:], terms[:] = chain.visit_rates[..., 0], chain.terms
    orders = chain.warm.orders.setdefault(tolerance, np.zeros(out.mean.shape, np.int64))
    model = taylor.LinearChain(chain.y, detection, chain.initial.kind, chain.first, terms, orders)

    def work(kind: Numbers, share: Integers) -> None:
        plan = taylor.Expansions.empty(chain.y.shape[1], chain.y.shape[2], kind)
        taylor.forward_backward(share, model, out, plan, tolerance, smooth, insist)

    left = sites
    for kind in (PLAIN, WIDE):
        if left.size:
            over_sites(partial(work, kind), left)
            left = left[out.status[left] == taylor.OUT_OF_RANGE]
    return sites[out.status[sites] != taylor.DONE]


def by_states(
    chain: CountChain, sites: Integers, out: Smoothed, tolerance: float, keep: int = lattice.NO_PMFS
) -> dict[int, PackedPmfs]:
    """Solve some sites on a lattice, strided or whole, and return any smoothed distributions."""
    pmfs: dict[int, PackedPmfs] = {}
    strided.or_else(
        chain,
        by_grades(chain, sites, out, tolerance, keep, pmfs if keep else None),
        lambda some: strided.by_strides(chain, some, out, tolerance, pmfs if keep else None),
        lambda some: pmfs.update(by_lattice(chain, some, out, tolerance, keep)),
    )
    return pmfs
