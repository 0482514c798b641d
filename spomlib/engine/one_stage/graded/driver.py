"""Put sites of like abundance in blocks, and sweep each until its results pass three tests.

    the cap         next to nothing lies past the last state
    the depth       no later count raises what was dropped to more than the tolerance
    the fineness    a coarser grid gives nearly the same likelihood

A site that fails one is swept again with more of it. One that needs too much is left to the others.
"""

import math

import numpy as np

from spomlib.common.limits import MAX_VALUES, TOLERANCE, refuse_over
from spomlib.common.types import Array, Integers

from ...limits import SiteLimitError
from ...numerics.special import at_own_mean, digamma_step
from ...numerics.threads import over_sites
from ..chain import CountChain, Mixture, PackedPmfs, Smoothed, periods_counted
from ..initial import NEGATIVE_BINOMIAL, ZERO_INFLATED
from ..lattice import visits
from ..lattice.sweeps import NO_PMFS, PREDICTED
from . import grids, sweeps
from .grids import Plan
from .lanes import LANES

#: The most states where sites share their transitions, and half as many elsewhere; the highest
#: count; and the abundance past which a search gives up on a site with far lower counts.
_STATES, _COUNT, _WILD = 2_000, 2_000, 200_000

#: The ratio of one fineness to the next, and the depth that leaves products clear of underflow.
_FINER, _DEEPEST = 1.15, 300.0

#: The numbers for each state in one thread's tables.
_TABLE = 20_000


def suits(chain: CountChain, tolerance: float) -> bool:
    """Whether nothing survives, and each part of the model is defined between whole numbers."""
    terms, rates = chain.terms, chain.visit_rates
    if not terms.size or terms[..., 0].any() or chain.patches >= 0 or chain.taken.any():
        return False
    if not (chain.binomial or chain.observation.kind == visits.BETA_BINOMIAL):
        return False
    p, dispersed = rates[..., 0], _dispersed_visits(chain)
    shapes = [rates[:, :, :dispersed, 1]] if dispersed else []
    # A beta-binomial's logarithm loses digits in proportion to its dispersion.
    if tolerance < TOLERANCE or (shapes and shapes[0].max() > 30 * tolerance**-0.2):
        return False
    for part, shape in (chain.arrivals, terms[..., 1]), (chain.initial, chain.first[:, 1]):
        shapes += [shape] * (part.kind == NEGATIVE_BINOMIAL)
    # A visit that detects nothing is possible only as a binomial count of 0.
    least = np.arange(chain.y.shape[2]) >= dispersed
    blind = p.min() < 1e-20 and ((p < 1e-20) & (chain.y >= least)).any()
    return bool(
        chain.dynamics.smooth
        and all(1e-3 < shape.min() == shape.max() < 1e30 for shape in shapes)
        and not (blind or p.max() == 1 or chain.first[:, 0].min() < 1e-20)
    )


def _dispersed_visits(chain: CountChain) -> int:
    """The number that are beta-binomial. A last visit with no dispersion to speak of is not."""
    rates = chain.visit_rates
    blank = rates.shape[2] > 1 and rates[:, :, -1, -1].min() > 1e13
    return 0 if chain.binomial else chain.y.shape[2] - int(blank)


def by_grades(
    chain: CountChain,
    sites: Integers,
    out: Smoothed,
    tolerance: float,
    keep: int = NO_PMFS,
    pmfs: dict[int, PackedPmfs] | None = None,
    mixture: Mixture | None = None,
) -> Integers:
    """Fill in the results, and any `pmfs` of the kind `keep`. Return the sites left unsolved."""
    if not (sites.size and suits(chain, tolerance)):
        return sites
    model, solved = _shared(chain, tolerance, keep), np.zeros(len(chain.y), bool)
    parts = mixture or Mixture.of(chain.first[None, :, 0], np.ones((1, len(solved))))
    guess, agreed = _first_plan(chain, model, parts, pmfs is not None), tolerance**0.8
    cap, finer, depth = chain.warm.grades.setdefault((tolerance, keep), np.zeros((3, len(solved))))
    np.copyto(cap, guess.cap, where=(cap == 0) | (keep == PREDICTED))
    # With long tails the other routes take minutes over a wild site, which a search can spare.
    searching = model.k > 0 and tolerance > TOLERANCE and not keep
    most = np.maximum(100 * guess.cap, 30 * parts.means.max(axis=0))
    most = most.clip(_WILD if searching else 1e9, 1e9)
    pending = sites[chain.y.max(axis=(1, 2))[sites] <= _COUNT]
    for _ in range(16):
        plan = Plan(cap, np.fmax(depth, guess.depth), guess.fineness * _FINER**finer, *guess[3:])
        size = plan.at(pending).size
        fits = (size * min(len(chain.terms), 2) <= _STATES) & (cap <= most)[pending]
        if not fits.any():
            break
        pending = pending[fits][np.argsort(-size[fits], kind="stable")]
        found, used = _solve(chain, model, parts, plan, pending, out, pmfs)
        out.log_likelihood[pending], surprise, beyond, highest, error = found
        need = np.where(surprise > 0, np.log(surprise.clip(min=1)) - math.log(tolerance), np.inf)
        short, shallow = ~(beyond < tolerance), ~(need < used.depth)
        # Rounding grows with the first abundance, where the posterior has its bulk.
        coarse = ~(short | shallow | (error < agreed + 1e-14 * out.mean[pending, 0].clip(max=1e5)))
        solved[pending] = done = ~(short | shallow | coarse)
        enough = 1.1 * highest + 2 * np.sqrt(highest) / used.fineness + 3
        # A cap shrinks only while it has room to spare, so that it seldom fails the next call.
        least = np.where(beyond > tolerance / 100, 1.1 * used.cap, cap[pending])
        least *= np.where(beyond < tolerance / 1e4, 0.7, 1)
        higher = (3 if model.k else 2) * used.cap
        cap[pending] = np.where(short, higher, np.fmax(enough * done, least))
        depth[pending] = np.fmin(np.where(shallow, 1.5 * need, need + 8), _DEEPEST)
        finer[pending] += coarse * (1 + (error > 100 * agreed))
        if not (pending := pending[short | coarse | (shallow & (used.depth < _DEEPEST))]).size:
            break
    left = sites[~solved[sites]]
    wild = left[cap[left] > most[left]]
    cap[left] = finer[left] = out.mean[left] = out.term_gradient[left] = 0
    if searching and wild.size:
        reason = f"at these rates its abundance could pass {_WILD:,}, far above its counts"
        raise SiteLimitError(wild[0], reason)
    shares = np.einsum("ks,ks,ksj->sj", parts.weights, parts.ratios, parts.gradient)
    out.first_gradient[solved], out.variance[left] = shares[solved], np.nan
    for site in left.tolist():
        (pmfs or {}).pop(site, None)
    return left


def _shared(chain: CountChain, tolerance: float, keep: int) -> sweeps.SharedChain:
    sites, periods, _ = chain.y.shape
    dispersed = chain.arrivals.kind == NEGATIVE_BINOMIAL
    humped = not chain.dynamics.linear and (dispersed or chain.dynamics.humped(*chain.terms.T[2:]))
    return sweeps.SharedChain(
        chain.y,
        np.ascontiguousarray(chain.visit_rates[..., 0]),
        periods_counted(chain.y) if keep in (NO_PMFS, PREDICTED) else np.full(sites, periods),
        float(chain.terms[0, 0, 1]) if dispersed else 0.0,
        float(chain.first[0, 1]) if chain.initial.kind == NEGATIVE_BINOMIAL else 0.0,
        0.0 if chain.binomial else float(chain.visit_rates[0, 0, 0, 1]),
        _dispersed_visits(chain),
        periods if humped else int(not chain.dynamics.linear),
        chain.filtering or keep == PREDICTED,
        keep,
        tolerance,
    )


def _first_plan(chain: CountChain, model: sweeps.SharedChain, parts: Mixture, fill: bool) -> Plan:
    """A guess from the rates and the counts. To `fill` in between the states takes more."""
    (sites, _, repeats), digits = chain.y.shape, -math.log(model.tolerance)
    counts = chain.y.reshape(sites, -1).max(axis=1).clip(min=0)
    p, mean = model.detection.mean(axis=(1, 2)) + 1e-20 + np.zeros(sites), chain.first[:, 0]
    cap = (counts + np.sqrt(counts * digits) + digits / 3) / p
    # One visit's count may call for more animals than the period's do.
    cap = 2 * cap if model.keep == PREDICTED else np.minimum(cap, 3 * mean + 10 * counts + 100)
    cap *= 1 + digits / 15 * bool(model.k)
    # The counts' precision about abundance, in units of that of one Poisson step.
    seen = repeats * p / (1 - p)
    fineness = np.sqrt(np.sqrt(1 + seen * (seen + 3)) * digits / 13) * (1.3 if fill else 1)
    # A Poisson first abundance is narrow, whatever the arrivals are like.
    narrow = (mean + np.sqrt(mean * digits)) * (1 if len(parts.means) == 1 else 3)
    knee = np.minimum((model.k or np.inf) + repeats * counts + model.first_k, grids.POISSON)
    depth = np.full(sites, _DEEPEST if fill else digits + 15)
    return Plan(cap, depth, fineness, knee, narrow * (not model.first_k))


def _solve(
    chain: CountChain,
    model: sweeps.SharedChain,
    parts: Mixture,
    plan: Plan,
    sites: Integers,
    out: Smoothed,
    pmfs: dict[int, PackedPmfs] | None,
) -> tuple[Array, Plan]:
    """By site: the first four of `Blocks.found` and the grid's error; and the plan used."""
    lanes = np.append(sites, np.full(-len(sites) % LANES, sites[-1])).reshape(-1, LANES)
    used = Plan._make(x[lanes].max(axis=1) for x in plan)
    # The whole numbers need no test, which makes up for a few more states.
    used.fineness[1.2 * used.size > used.cap] = np.inf
    found, held = np.zeros((len(lanes), 5, LANES)), sum(x.pmf.size for x in (pmfs or {}).values())

    @np.errstate(all="ignore")
    def work(share: Integers) -> None:
        nonlocal held
        tested = share[np.isfinite(used.fineness[share])]
        both, whole = np.append(share, tested), len(share)
        own = used.at(both)
        own.fineness[whole:] /= _FINER
        blocks, widths = _tabulated(chain, model, parts, lanes[both], own, whole)
        sweeps.forward_backward(blocks, model, out)
        found[share, :4] = blocks.found[:whole, :4]
        found[tested, 4] = np.abs(found[tested, 0] - blocks.found[whole:, 0])
        _record_parts(chain, model, parts, blocks)
        for b in range(whole if pmfs is not None else 0):
            at = slice(*blocks.starts[b : b + 2])
            for site, lane in dict(
                zip(lanes[share[b]].tolist(), range(LANES), strict=True)
            ).items():
                if not found[share[b], sweeps.BEYOND, lane] < model.tolerance:
                    continue
                pmf, slip = grids.filled_in(blocks.kept[:, at, lane], blocks.states[at], widths[at])
                found[share[b], 4, lanes[share[b]] == site] += slip / 10
                (pmfs if pmfs is not None else {})[site], held = pmf, held + pmf.pmf.size
                what = "the size of the distributions of abundance"
                refuse_over(MAX_VALUES, held, what, "; take fewer sites")

    entries = chain.terms[:LANES].size + LANES * chain.y.shape[1] * bool(model.keep) + 64
    over_sites(work, np.arange(len(lanes)), piece=1 + _TABLE // entries)
    by_site = found.transpose(1, 0, 2).reshape(5, -1)[:, : len(sites)]
    return by_site, used.at(np.arange(len(sites)) // LANES)


def _tabulated(
    chain: CountChain,
    model: sweeps.SharedChain,
    parts: Mixture,
    sites: Integers,
    plan: Plan,
    whole: int,
) -> tuple[sweeps.Blocks, Array]:
    """The blocks as the sweeps take them, and the width of each state."""
    sizes = plan.size
    starts, block = np.append(0, sizes.cumsum()), np.repeat(np.arange(len(sizes)), sizes)
    place = np.arange(len(block)) - starts[block]
    x, widths = plan.states(place, block)
    states, (base, harmonic) = np.append(x, np.zeros(LANES)), np.zeros((2, 2, len(x) + LANES))
    # A(x) = log Γ(k + x)/(Γ(k) x!), or else −log x!, with its large terms cancelled on paper.
    base[:, : len(x)] = at_own_mean(x) + np.log(widths) - x * np.log(x.clip(min=1e-300))
    for i, k in enumerate((model.k, model.first_k)):
        rising = at_own_mean(k) - at_own_mean(k + x) + (k - 1) * np.log1p(x / k) if k else 0.0
        base[i, : len(x)] += rising + x * np.log(k + x) if k else x
        harmonic[i, : len(x)] = digamma_step(k, x) if k else 0.0

    terms = [
        term[0, :, None, None] if (term == term[0]).all() else term.T[:, sites].take(block, axis=1)
        for term in np.moveaxis(chain.terms[..., 2:], -1, 0)
    ]
    lanes = LANES if len(chain.terms) > 1 else 1
    arrivals = np.empty((1 + len(terms), chain.terms.shape[1], len(x), lanes))
    np.clip(chain.dynamics.arrivals(x[:, None], *terms), 1e-200, 1e100, out=arrivals[0])
    for j, derivative in enumerate(chain.dynamics.gradient(x[:, None], *terms)):
        arrivals[1 + j] = derivative

    empty, weights = _zero_inflation(chain)[sites], parts.weights[:, sites]
    first = np.stack([parts.means[:, sites], weights * (1 - empty), weights * empty], axis=2)
    blocks = sweeps.Blocks(
        sites,
        starts,
        plan.depth,
        whole,
        states,
        base,
        harmonic,
        arrivals,
        np.ascontiguousarray(first.swapaxes(0, 1)),
        np.zeros((chain.y.shape[1] * bool(model.keep), len(x), LANES)),
        np.zeros((len(sites), 5, LANES)),
    )
    return blocks, widths


def _zero_inflation(chain: CountChain) -> Array:
    return chain.first[:, 1] * (chain.initial.kind == ZERO_INFLATED)


def _record_parts(
    chain: CountChain, model: sweeps.SharedChain, parts: Mixture, blocks: sweeps.Blocks
) -> None:
    """Each part's likelihood over the mixture's, and the gradient of its logarithm."""
    sites, k = blocks.sites[: blocks.whole], model.first_k
    s0, s1, s2 = blocks.first[: blocks.whole].transpose(2, 1, 0, 3)
    mean, empty = parts.means[:, sites], _zero_inflation(chain)[sites]
    if_empty = blocks.found[: blocks.whole, sweeps.IF_EMPTY]
    by_mean, by_shape = (s1 / mean - s0) * (1 - empty), if_empty - s0
    if k:
        by_shape = s2 - np.log1p(mean / k) * s0 - by_mean * mean / (mean + k)
        by_mean *= k / (mean + k)
    by_shape *= chain.initial.kind in (NEGATIVE_BINOMIAL, ZERO_INFLATED)
    parts.ratios[:, sites] = ratio = ((1 - empty) * s0 + empty * if_empty).clip(min=1e-300)
    parts.gradient[:, sites] = np.stack([by_mean / ratio, by_shape / ratio], axis=-1)
