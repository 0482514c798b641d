"""Solve a model with one stage: give each site to the method that suits it, and retry as asked."""

import math
from functools import partial

import numpy as np

from spomlib.common.limits import LimitError
from spomlib.common.types import Integers

from ..limits import MAX_ABUNDANCE, MAX_CELLS, SiteLimitError
from ..numerics.arithmetic import PLAIN, PLAIN_DEPTH, WIDE, Numbers
from ..numerics.jit import over_sites
from ..numerics.special import log_binomial
from . import initial
from .chain import CountChain, PackedPmfs, Smoothed
from .lattice import sweeps as lattice
from .lattice import visits
from .lattice.rows import TransitionRows
from .lattice.tables import DistinctVisits, arrivals_table, of_sites
from .strided import driver as strided
from .taylor import sweeps as taylor

#: Entries of a table that are held at once.
_TABLE = 4_000_000


def likelihood(chain: CountChain, tolerance: float, *, smooth: bool = True) -> Smoothed:
    """The likelihood and, if `smooth`, its gradient and the moments to each site's last count."""
    if chain.binomial and chain.taken.any():
        return _with_passes_pooled(chain, tolerance, smooth)
    if len(chain.terms) > 1 or len(chain.visit_rates) > 1 or (chain.first != chain.first[0]).any():
        return _by_best_route(chain, np.arange(len(chain.y)), tolerance, smooth)
    # Sites with the same rates and the same counts have the same results.
    if "twins" not in chain.hints:
        seen: dict[bytes, int] = {}
        firsts = [seen.setdefault(y.tobytes(), site) for site, y in enumerate(chain.y)]
        chain.hints["twins"] = np.array(firsts)
    twins = chain.hints["twins"]
    out = _by_best_route(chain, np.flatnonzero(twins == np.arange(len(twins))), tolerance, smooth)
    return Smoothed(*(values[twins] for values in out))


def _by_best_route(chain: CountChain, sites: Integers, tolerance: float, smooth: bool) -> Smoothed:
    out = Smoothed.empty(chain)
    if chain.filtering or not suits_taylor(chain):
        by_states(chain, sites, out, tolerance)
        return out
    sites = by_taylor(chain, sites, out, tolerance, smooth=smooth, insist=False)
    try:
        by_states(chain, sites, out, tolerance)
    except LimitError:
        if by_taylor(chain, sites, out, tolerance, smooth=smooth, insist=True).size:
            raise
    return out


def smoothed_pmfs(chain: CountChain, tolerance: float) -> tuple[Smoothed, dict[int, PackedPmfs]]:
    """With the results, the smoothed distributions of each site whose counts are possible."""
    out, sites = Smoothed.empty(chain), np.arange(len(chain.y))
    return out, by_states(chain, sites, out, tolerance, lattice.SMOOTHED)


def periods_counted(y: Integers) -> Integers:
    """For each site, the periods up to its last count: at least one."""
    return ((y >= 0).any(axis=2) * np.arange(1, y.shape[1] + 1)).max(axis=1).clip(min=1)


def suits_taylor(chain: CountChain) -> bool:
    return chain.binomial and chain.dynamics.linear and chain.arrivals.kind == initial.POISSON


def _with_passes_pooled(chain: CountChain, tolerance: float, smooth: bool) -> Smoothed:
    """A period's removal passes are one binomial count, shared out in a way that ignores N."""
    made = chain.y >= 0
    y, p = chain.y * made, chain.visit_rates[..., 0] * made
    caught, chance = y.sum(axis=2, keepdims=True), -np.expm1(np.log1p(-p).sum(axis=2))[..., None]
    pooled = np.where(made.any(axis=2, keepdims=True), caught, -1)
    hints = chain.hints.setdefault("pooled", {})
    simpler = chain._replace(y=pooled, taken=0 * pooled, visit_rates=chance[..., None], hints=hints)
    out = likelihood(simpler, tolerance, smooth=smooth)
    whole = np.nan_to_num(log_binomial(caught, caught, chance), neginf=0.0).sum(axis=(1, 2))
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
    orders = chain.hints.setdefault(("orders", tolerance), np.zeros(out.mean.shape, np.int64))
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
        sites,
        lambda some: strided.by_strides(chain, some, out, tolerance, pmfs if keep else None),
        lambda some: pmfs.update(by_lattice(chain, some, out, tolerance, keep)),
    )
    return pmfs


def by_lattice(
    chain: CountChain, sites: Integers, out: Smoothed, tolerance: float, keep: int = lattice.NO_PMFS
) -> dict[int, PackedPmfs]:
    """Solve some sites, and return the distributions that `keep` asks for."""
    pmfs: dict[int, PackedPmfs] = {}
    if not sites.size:
        return pmfs
    depth, caps = 14 - math.log(tolerance), caps_of(chain, tolerance, keep)
    depth *= 1.5 if caps.size and len(chain.terms) == 1 else 1  # It then costs less than a retry.
    guess = max(4 * chain.y[sites].max() + 3 * depth, 1.5 * caps[sites].max(initial=0))
    length = min(max(guess, chain.hints.get("length", 0)), 4 * guess, MAX_ABUNDANCE)
    pending = [(sites, depth, int(length))]
    while pending:
        sites, depth, length = pending.pop()
        if chain.patches >= 0:
            length = min(length, chain.patches + 4)
        quick = chain.binomial or chain.observation.kind not in (visits.TABLE, visits.BINOMIAL)
        records = None if quick and not chain.taken.any() else DistinctVisits.of(chain, sites)
        own = of_sites(chain.terms, sites).size * (len(chain.terms) > 1)
        entries = length * (own + (3 * len(records.y) if records else 0))
        if entries > _TABLE and len(sites) > 1:
            pending += [(half, depth, length) for half in np.array_split(sites, 2)]
            continue
        if length > MAX_ABUNDANCE:
            raise SiteLimitError(
                sites[0], f"its abundance could pass {MAX_ABUNDANCE:,}, the limit of a lattice"
            )
        if max(entries, length * chain.terms[0].size) > MAX_CELLS:
            raise SiteLimitError(sites[0], "its abundance is too high for rates that vary in time")
        part = _lattice_pass(chain, sites, records, depth, length, tolerance, keep, pmfs)
        for whole, values in zip(out[:-1], part, strict=False):
            whole[sites] = values
        out.visit_gradient[sites] = part.visit_gradient[..., : out.visit_gradient.shape[-1]]
        if (part.status == lattice.TOO_LARGE).any():
            raise SiteLimitError(
                sites[part.status == lattice.TOO_LARGE][0],
                "its abundance spreads too widely, or its counts are too far from what the rates "
                "allow, for a lattice to reach the tolerance in about ten seconds",
            )
        if (short := part.status == lattice.TABLE_TOO_SHORT).any():
            need = min(part.need[short].min(), 2.0 * MAX_ABUNDANCE)
            longer = max(need, min(1.5 * need, MAX_ABUNDANCE), min(2 * length, MAX_ABUNDANCE))
            pending.append((sites[short], depth, int(longer)))
            chain.hints["length"] = int(longer)
        # Depths come from one ladder, so that no site's result depends on the others.
        if (shallow := part.status == lattice.TOO_SHALLOW).any():
            near = part.need <= 1.4 * depth
            for chosen, factor in ((shallow & near, 1.5), (shallow & ~near, 2.25)):
                pending += [(sites[chosen], factor * depth, length)] * bool(chosen.any())
    return pmfs


def caps_of(chain: CountChain, tolerance: float, keep: int) -> Integers:
    """The lattice's caps, which last from one call to the next."""
    if (key := ("caps", tolerance, keep)) not in chain.hints:
        highest = (chain.y + chain.taken).max(axis=(1, 2))
        rough = tolerance >= 1e-9 and not keep and chain.patches < 0 and highest.max() <= 50
        periods = chain.y.shape[1] * (rough or chain.arrivals.kind != initial.POISSON)
        chain.hints[key] = np.outer(4 * highest + 40, np.ones(periods, dtype=np.int64))
    return chain.hints[key]


def _lattice_pass(
    chain: CountChain,
    sites: Integers,
    records: DistinctVisits | None,
    depth: float,
    length: int,
    tolerance: float,
    keep: int,
    pmfs: dict[int, PackedPmfs],
) -> lattice.SmoothedWindows:
    arrivals, arrival_gradient, underflows = arrivals_table(chain, sites, length)
    kind = WIDE if depth > PLAIN_DEPTH else PLAIN
    if kind is WIDE and underflows:
        raise SiteLimitError(
            sites[0], "its counts call for arrivals whose mean is too small for floating point"
        )
    y, caps = chain.y[sites], caps_of(chain, tolerance, keep)
    size, periods = y.shape[:2]
    rates, own = np.zeros((2, *y.shape)), of_sites(chain.visit_rates, sites)
    for j in range(0 if records else own.shape[-1]):
        rates[j] = own[..., j]
    table = np.empty((0, 0)), np.empty(0), np.empty((0, 0, 0))
    model = lattice.TabulatedChain(
        records.which if records else y,
        visits.TABLE if records else chain.observation.kind,
        rates[0],
        rates[1],
        *(records.table(chain, length) if records else table),
        chain.initial.kind,
        chain.first[sites],
        of_sites(chain.terms, sites),
        arrivals,
        arrival_gradient,
        chain.patches,
        np.full(size, periods) if keep == lattice.SMOOTHED else periods_counted(y),
        caps[sites],
        chain.dynamics.humped(*chain.terms.T[2:]),
        chain.filtering,
    )
    out = lattice.SmoothedWindows(
        *Smoothed.empty(chain._replace(y=y))[:-1],
        np.zeros((*y.shape, max(own.shape[-1], 2) * (model.observation != visits.BINOMIAL))),
        np.zeros(size),
        np.zeros((size, periods), dtype=np.int64),
        np.zeros((size, periods), dtype=np.int64),
        model.caps.copy(),
    )
    blocks = 1 if chain.arrivals.kind == initial.POISSON else 3
    cells = min(periods * (length + 2), MAX_CELLS // 2)

    def work(share: Integers) -> None:
        rows = TransitionRows.empty(chain.terms.shape[1], length, blocks, kind)
        space = lattice.Scratch.empty(periods, length, cells, kind)
        step = max(_TABLE // cells, 1) if keep else len(share)
        for some in np.split(share, range(step, len(share), step)):
            kept = np.empty((len(some), cells) if keep else (1, 0))
            lattice.forward_backward(some, model, out, rows, space, depth, tolerance, keep, kept)
            for i, pmf in zip(some, kept, strict=True) if keep else ():
                if out.status[i] == lattice.DONE and out.log_likelihood[i] > -np.inf:
                    pmf = pmf[: out.sizes[i].sum()].copy()
                    pmfs[int(sites[i])] = PackedPmfs(out.lowest[i], out.sizes[i], pmf)

    over_sites(work, np.arange(size))
    caps[sites] = np.where((out.status == lattice.DONE)[:, None], out.enough, model.caps)
    return out
