"""Put sites of like abundance in blocks, and sweep each until its results pass three tests.

    the cap         next to nothing lies past the last state
    the depth       no later count raises what was dropped to more than the tolerance
    the fineness    a coarser grid gives nearly the same likelihood

A site that fails one is swept again with more of it. One that needs too much is left to the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spomlib.common.limits import MAX_VALUES, TOLERANCE, refuse_over
from spomlib.common.types import Array, Integers

from ...numerics.special import digamma_step
from ...numerics.threads import over_sites
from ..chain import CountChain, PackedPmfs, Smoothed, periods_counted
from ..initial import NEGATIVE_BINOMIAL
from ..lattice import visits
from ..lattice.sweeps import NO_PMFS, PREDICTED
from . import grids, sweeps
from .lanes import LANES

#: The most states, the highest of them, and the highest count. Past these, digits or time are lost.
_STATES, _HIGHEST, _COUNT = 1_000, 200_000, 2_000

#: The ratio of one fineness to the next, and the depth that leaves products clear of underflow.
_FINER, _DEEPEST = 1.15, 300.0


class Plan(NamedTuple):
    """What each site needs, or each block, which takes the most that any of its sites does."""

    cap: Array
    fineness: Array
    knee: Array
    depth: Array


def suits(chain: CountChain, tolerance: float) -> bool:
    """Whether nothing survives, and each part of the model is defined between whole numbers."""
    terms, rates, kind = chain.terms, chain.visit_rates, chain.observation.kind
    if not (chain.binomial or kind == visits.BETA_BINOMIAL) or chain.taken.any() or not terms.size:
        return False
    # A beta-binomial's logarithm loses digits in proportion to its dispersion.
    plain = chain.binomial or 1e-3 < rates[..., 1].min() == rates[..., 1].max() < 30 * tolerance**-0.2
    return bool(
        plain
        and chain.dynamics.smooth
        and chain.patches < 0
        and tolerance >= TOLERANCE
        and not terms[..., 0].any()
        and terms[..., 1].min() == terms[..., 1].max() < 1e100
        and 1e-100 < rates[..., 0].min() <= rates[..., 0].max() < 1
        and chain.first[:, 0].min() > 1e-100
    )


def by_grades(
    chain: CountChain,
    sites: Integers,
    out: Smoothed,
    tolerance: float,
    keep: int = NO_PMFS,
    pmfs: dict[int, PackedPmfs] | None = None,
) -> Integers:
    """Fill in the results, and any `pmfs` of the kind `keep`, and return the sites left unsolved."""
    if not (sites.size and suits(chain, tolerance)):
        return sites
    model, solved = _shared(chain, tolerance, keep), np.zeros(len(chain.y), bool)
    guess, agreed = _first_plan(chain, tolerance, keep, pmfs is not None), tolerance**0.8
    cap, finer, depth = chain.warm.grades.setdefault((tolerance, keep), np.zeros((3, len(solved))))
    np.copyto(cap, guess.cap, where=(cap == 0) | (keep == PREDICTED))
    pending = sites[chain.y.max(axis=(1, 2))[sites] <= _COUNT]
    for _ in range(12):
        plan = Plan(cap, guess.fineness * _FINER**finer, guess.knee, np.fmax(depth, guess.depth))
        size = grids.size_of(*(x[pending] for x in plan[:3]))
        fits = (size <= _STATES) & (cap[pending] <= _HIGHEST)
        if not fits.any():
            break
        pending = pending[fits][np.argsort(-size[fits], kind="stable")]
        found, used = _solve(chain, model, plan, pending, out, pmfs)
        out.log_likelihood[pending], surprise, beyond, highest, error = found
        need = np.where(surprise > 0, np.log(surprise.clip(min=1) / tolerance), np.inf)
        short, shallow = ~(beyond < tolerance), ~(need < used.depth)
        coarse = ~(short | shallow | (error < agreed))
        solved[pending] = done = ~(short | shallow | coarse)
        enough = 1.1 * highest + 2 * np.sqrt(highest) / used.fineness + 3
        cap[pending] = np.where(short, 2 * used.cap, np.where(done, enough, cap[pending]))
        depth[pending] = np.fmin(np.where(shallow, 1.5 * need, need + 8), _DEEPEST)
        finer[pending] += coarse * (1 + (error > 100 * agreed))
        pending = pending[~done & (short | coarse | (used.depth < _DEEPEST))]
        if STAT is not None: STAT.append((len(done), short.sum(), shallow.sum(), coarse.sum(), int(size.mean()), int(size.max())))
        if not pending.size:
            break
    left = sites[~solved[sites]]
    cap[left] = finer[left] = 0
    out.variance[left], out.mean[left], out.term_gradient[left] = np.nan, 0, 0
    for site in left.tolist() if pmfs else ():
        (pmfs or {}).pop(site, None)
    return left
STAT=None

def _shared(chain: CountChain, tolerance: float, keep: int) -> sweeps.SharedChain:
    sites, periods, _ = chain.y.shape
    dispersed = chain.arrivals.kind == NEGATIVE_BINOMIAL
    humped = not chain.dynamics.linear and (dispersed or chain.dynamics.humped(*chain.terms.T[2:]))
    return sweeps.SharedChain(
        chain.y,
        np.ascontiguousarray(chain.visit_rates[..., 0]),
        periods_counted(chain.y) if keep in (NO_PMFS, PREDICTED) else np.full(sites, periods),
        float(chain.terms[0, 0, 1]) if dispersed else 0.0,
        0.0 if chain.binomial else float(chain.visit_rates[0, 0, 0, 1]),
        periods if humped else int(not chain.dynamics.linear),
        chain.filtering or keep == PREDICTED,
        keep,
        tolerance,
    )


def _first_plan(chain: CountChain, tolerance: float, keep: int, filling: bool) -> Plan:
    """A guess from the rates and the counts."""
    sites, _, repeats = chain.y.shape
    digits, counts = -math.log(tolerance), chain.y.reshape(sites, -1).max(axis=1).clip(min=0)
    p, (mean, shape) = chain.visit_rates[..., 0].mean(axis=(1, 2)) + np.zeros(sites), chain.first.T
    cap = (counts + np.sqrt(counts * digits) + digits / 3) / p
    # One visit's count may call for more animals than the period's do.
    cap = 2 * cap if keep == PREDICTED else np.minimum(cap, 3 * mean + 10 * counts + 100)
    # The precision of abundance given the counts, in units of that of one Poisson step.
    seen = repeats * p / (1 - p)
    fineness = np.sqrt(np.sqrt(1 + seen * (seen + 3)) * digits / 13) * (1.3 if filling else 1)
    knee = np.full(sites, 1e12)
    if chain.arrivals.kind == NEGATIVE_BINOMIAL:
        first = np.minimum(mean, shape) if chain.initial.kind == NEGATIVE_BINOMIAL else 2 * mean
        knee = np.minimum(chain.terms[0, 0, 1] + repeats * counts + first, knee)
    return Plan(cap, fineness, knee, np.full(sites, _DEEPEST if filling else digits + 15))


def _solve(
    chain: CountChain,
    model: sweeps.SharedChain,
    plan: Plan,
    sites: Integers,
    out: Smoothed,
    pmfs: dict[int, PackedPmfs] | None,
) -> tuple[Array, Plan]:
    """By site: what the sweeps found and then the grid's error, and the plan that was used."""
    lanes = np.append(sites, np.full(-len(sites) % LANES, sites[-1])).reshape(-1, LANES)
    used = Plan._make(x[lanes].max(axis=1) for x in plan)
    # The whole numbers need no test, which makes up for a few more states.
    used.fineness[1.2 * grids.size_of(*used[:3]) > used.cap] = np.inf
    found = np.zeros((len(lanes), 5, LANES))
    held = [sum(x.pmf.size for x in (pmfs or {}).values())]

    @np.errstate(all="ignore")
    def work(share: Integers) -> None:
        tested = share[np.isfinite(used.fineness[share])]
        both, whole = np.append(share, tested), len(share)
        own = Plan._make(x[both] for x in used)
        own.fineness[whole:] /= _FINER
        blocks, widths, block = _tabulated(chain, model, lanes[both], own, whole, pmfs is not None)
        sweeps.forward_backward(blocks, model, out)
        found[share, :4] = blocks.found[:whole]
        found[tested, 4] = np.abs(found[tested, 0] - blocks.found[whole:, 0])

        end = blocks.starts[whole]
        x, posterior = blocks.states[:end, None], blocks.first[:end]
        first = _first_of(chain, blocks.sites, block[:end])
        for j, derivative in enumerate(chain.initial.gradient(x, *first)):
            shares = np.where(posterior > 0, posterior * derivative, 0.0)
            out.first_gradient[lanes[share], j] = np.add.reduceat(shares, blocks.starts[:whole])
        for b in range(whole if pmfs is not None else 0):
            at = slice(*blocks.starts[b : b + 2])
            masses = blocks.kept[:, at].transpose(2, 0, 1)
            filled = grids.filled_in(masses, blocks.states[at], widths[at])
            slip = np.abs(filled.sum(axis=2) - masses.sum(axis=2)).max(axis=1)
            found[share[b], 4] = np.maximum(found[share[b], 4], slip / 10)
            for site, pmf in zip(lanes[share[b]].tolist(), filled, strict=True):
                pmfs[site] = _packed(pmf)
                held[0] += pmfs[site].pmf.size
            refuse_over(
                MAX_VALUES, held[0], "the size of the distributions of abundance", "; take fewer sites"
            )

    entries = chain.terms[0].size * LANES if len(chain.terms) > 1 else chain.terms[0].size
    entries += LANES * (4 + chain.y.shape[1] * (pmfs is not None))
    over_sites(work, np.arange(len(lanes)), piece=1 + 10_000 // entries)
    by_site = found.transpose(1, 0, 2).reshape(5, -1)[:, : len(sites)]
    return by_site, Plan._make(x.repeat(LANES)[: len(sites)] for x in used)


def _first_of(chain: CountChain, sites: Integers, block: Integers) -> list[Any]:
    """The initial mean and shape, to broadcast against (state, lane)."""
    return [x[0] if (x == x[0]).all() else x[sites][block] for x in chain.first.T]


def _tabulated(
    chain: CountChain, model: sweeps.SharedChain, sites: Integers, plan: Plan, whole: int, keep: bool
) -> tuple[sweeps.Blocks, Array, Integers]:
    """The blocks as the sweeps take them, and each state's width and block."""
    sizes = grids.size_of(*plan[:3])
    starts, block = np.append(0, sizes.cumsum()), np.repeat(np.arange(len(sizes)), sizes)
    x, widths = grids.states_at(np.arange(len(block)) - starts[block], plan.fineness[block], plan.knee[block])
    # A(x) is taken from the pmf at the mean x, where its large terms cancel.
    k, mean = model.k, x.clip(min=1)
    others = x * np.log1p(k / mean) + k * np.log1p(mean / k) if k else mean - x * np.log(mean)
    base = chain.arrivals.log_pmf(x, mean, k) + others + np.log(widths)
    terms = chain.terms[0, :, 2:].T[..., None, None]
    if len(chain.terms) > 1:
        terms = [
            term[0, :, None, None] if (term == term[0]).all() else term.T[:, sites].take(block, axis=1)
            for term in np.moveaxis(chain.terms[..., 2:], -1, 0)
        ]
    arrivals = np.empty((1 + len(terms), chain.terms.shape[1], len(x), min(len(chain.terms), LANES) if len(chain.terms) == 1 else LANES))
    arrivals[0] = np.clip(chain.dynamics.arrivals(x[:, None], *terms), 1e-200, 1e100)
    for j, derivative in enumerate(chain.dynamics.gradient(x[:, None], *terms)):
        arrivals[1 + j] = derivative
    first = np.empty((len(x), LANES))
    first[:] = np.exp(chain.initial.log_pmf(x[:, None], *_first_of(chain, sites, block))) * widths[:, None]
    # A first abundance that lies past the states counts against the cap.
    first[starts[1:] - 1] += chain.first[sites, 0] > x[starts[1:] - 1, None]
    padding = np.zeros(LANES)
    blocks = sweeps.Blocks(
        sites,
        starts,
        plan.depth,
        (np.arange(len(sites)) < whole).astype(np.int64),
        np.append(x, padding),
        np.append(base, padding),
        digamma_step(k, x) if k else x,
        arrivals,
        first,
        np.zeros((chain.y.shape[1] * keep, len(x), LANES)),
        np.zeros((len(sites), 4, LANES)),
    )
    return blocks, widths, block


def _packed(pmfs: Array) -> PackedPmfs:
    """From (period, abundance), without the ends that have no weight."""
    kept = pmfs > 1e-22
    low, high = kept.argmax(axis=1), pmfs.shape[1] - kept[:, ::-1].argmax(axis=1)
    n = np.arange(pmfs.shape[1])
    return PackedPmfs(low, high - low, pmfs[(low[:, None] <= n) & (n < high[:, None])])
