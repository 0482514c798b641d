"""Run the sweeps, and again on a longer or deeper lattice until they meet the tolerance.

The sweeps drop what is below e^−depth. They ask for the depth log max β_t − log tolerance, or so,
and for a lattice that holds every row of Q that they meet.
"""

import math

import numpy as np

from spomlib.common.types import Integers

from ...limits import MAX_ABUNDANCE, MAX_CELLS, SiteLimitError
from ...numerics.arithmetic import PLAIN, PLAIN_DEPTH, WIDE
from ...numerics.threads import over_sites
from .. import initial
from ..chain import CountChain, PackedPmfs, Smoothed, periods_counted
from . import sweeps, visits
from .rows import TransitionRows
from .tables import DistinctVisits, arrivals_table, of_sites

#: Entries of a table that are held at once.
_TABLE = 4_000_000


def by_lattice(
    chain: CountChain, sites: Integers, out: Smoothed, tolerance: float, keep: int = sweeps.NO_PMFS
) -> dict[int, PackedPmfs]:
    """Solve some sites, and return the distributions that `keep` asks for."""
    pmfs: dict[int, PackedPmfs] = {}
    if not sites.size:
        return pmfs
    depth, caps = 14 - math.log(tolerance), caps_of(chain, tolerance, keep)
    depth *= 1.5 if caps.size and len(chain.terms) == 1 else 1  # It then costs less than a retry.
    guess = max(4 * chain.y[sites].max() + 3 * depth, 1.5 * caps[sites].max(initial=0))
    length = min(max(guess, chain.warm.length), 4 * guess, MAX_ABUNDANCE)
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
        if (large := sites[part.status == sweeps.TOO_LARGE]).size:
            # A lattice grows deep only for counts that are a surprise.
            cause = "its counts are too far from what the rates allow"
            if depth < 3 * (14 - math.log(tolerance)):
                cause = "at these rates its abundance spreads too widely"
            raise SiteLimitError(
                large[0], f"{cause} for a lattice to reach the tolerance in about ten seconds"
            )
        if (short := part.status == sweeps.TABLE_TOO_SHORT).any():
            need = min(part.need[short].min(), 2.0 * MAX_ABUNDANCE)
            longer = max(need, min(1.5 * need, MAX_ABUNDANCE), min(2 * length, MAX_ABUNDANCE))
            pending.append((sites[short], depth, int(longer)))
            chain.warm.length = int(longer)
        # Depths come from one ladder, so that no site's result depends on the others.
        if (shallow := part.status == sweeps.TOO_SHALLOW).any():
            near = part.need <= 1.4 * depth
            for chosen, factor in ((shallow & near, 1.5), (shallow & ~near, 2.25)):
                pending += [(sites[chosen], factor * depth, length)] * bool(chosen.any())
    return pmfs


def caps_of(chain: CountChain, tolerance: float, keep: int) -> Integers:
    """The lattice's caps, which last from one call to the next."""
    if (tolerance, keep) not in chain.warm.caps:
        highest = (chain.y + chain.taken).max(axis=(1, 2))
        rough = tolerance >= 1e-9 and not keep and chain.patches < 0 and highest.max() <= 50
        periods = chain.y.shape[1] * (rough or chain.arrivals.kind != initial.POISSON)
        chain.warm.caps[tolerance, keep] = np.outer(4 * highest + 40, np.ones(periods, np.int64))
    return chain.warm.caps[tolerance, keep]


def _lattice_pass(
    chain: CountChain,
    sites: Integers,
    records: DistinctVisits | None,
    depth: float,
    length: int,
    tolerance: float,
    keep: int,
    pmfs: dict[int, PackedPmfs],
) -> sweeps.SmoothedWindows:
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
    model = sweeps.TabulatedChain(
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
        np.full(size, periods) if keep == sweeps.SMOOTHED else periods_counted(y),
        caps[sites],
        chain.dynamics.humped(*chain.terms.T[2:]),
        chain.filtering,
    )
    out = sweeps.SmoothedWindows(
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
        space = sweeps.Scratch.empty(periods, length, cells, kind)
        step = max(_TABLE // cells, 1) if keep else len(share)
        for some in np.split(share, range(step, len(share), step)):
            kept = np.empty((len(some), cells) if keep else (1, 0))
            sweeps.forward_backward(some, model, out, rows, space, depth, tolerance, keep, kept)
            for i, pmf in zip(some, kept, strict=True) if keep else ():
                if out.status[i] == sweeps.DONE and out.log_likelihood[i] > -np.inf:
                    pmf = pmf[: out.sizes[i].sum()].copy()
                    pmfs[int(sites[i])] = PackedPmfs(out.lowest[i], out.sizes[i], pmf)

    over_sites(work, np.arange(size))
    caps[sites] = np.where((out.status == sweeps.DONE)[:, None], out.enough, model.caps)
    return out
