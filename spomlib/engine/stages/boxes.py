"""The exact method for several stages: grow each site's box until its faces carry no weight.

The gradient is Fisher's identity. For a rate γ at which K events befall N animals,

    ∂ log L/∂γ = E(K | counts)/γ − E(N | counts).
"""

import math
from typing import Any

import numpy as np

from spomlib.common.types import Array, Integers, Mask

from ..limits import MAX_ABUNDANCE, MAX_CELLS, SiteLimitError
from ..numerics.arithmetic import PLAIN, WIDE
from ..numerics.threads import over_sites
from . import lattice as lattice
from .chain import Box, SmoothedStages, StageChain, StageWarmStart
from .lattice import SiteHistory, SmoothedBox, Unclassified
from .moments import filtered
from .operations import ARRIVE, BIRTH, DROP, KEEP, MOVE, NONE, Operation, plan

_ADVICE = "method='saddlepoint' takes any number of animals"


def exact_likelihood(
    model: StageChain,
    tolerance: float,
    warm: StageWarmStart,
    joints: dict[int, Any] | None = None,
    filtering: bool = False,
) -> SmoothedStages:
    """Solve every site, from the boxes that sufficed in the last call.

    `joints` is filled with each site's joint posterior pmf by period. With `filtering` that is
    given the counts so far, and only the likelihood is right besides. The gradient is 0 where its
    rate is, and where detection is 1.
    """
    (sites, periods), stages = model.y.shape[:2], model.members.shape[1]
    moves, births, arrivals = (np.asarray((rate > 0).any(axis=(0, 1))) for rate in model[4:7])
    interval = plan(moves, births, arrivals, model.survivors)
    first = [Operation(ARRIVE, KEEP, NONE, j) for j in range(stages)]
    operations = np.array(first + interval * (periods - 1))
    starts = np.r_[0, stages + len(interval) * np.arange(periods)]
    rates, (p, q) = _operation_rates(model, interval), np.moveaxis(model.recorded, -1, 0)
    y, detection = (np.ascontiguousarray(a.swapaxes(2, 3)) for a in (model.y, p))
    unaged, shares = _over(q, 1 - p).clip(max=1), np.zeros(p.shape)
    others = Unclassified(model.unclassified.copy(), np.stack([unaged, 1 - unaged], -1), shares)
    any_others = (others.y >= 0).any()
    log_likelihood, mean = np.full(sites, -math.inf), np.zeros((sites, periods, stages))
    added, source = np.zeros((2, sites, len(operations)))

    boxes = _remembered(warm.boxes.setdefault(tuple(interval), {}), tolerance)
    guesses = _first_tops(model, tolerance) if len(boxes) < sites else ()
    # A few sites take most of the time, so they go first, one at a time.
    queue = np.argsort(-model.y.sum(axis=(1, 2, 3)), kind="stable")

    def work(share: Integers) -> None:
        for i in share.tolist():
            site = SiteHistory(
                y[i], detection[i], model.members, operations, starts, rates[i], filtering
            )
            own = Unclassified(*(a[i] for a in others)) if any_others else None
            box = _within(site, *(boxes.get(i) or (guesses[i], _first_reach(site, tolerance))))
            if found := _in_growing_box(model, i, site, own, box, tolerance):
                out, box, boxes[i] = found
                log_likelihood[i], source[i] = out.log_likelihood, out.source_mean
                mean[i] = out.marginals @ np.arange(out.marginals.shape[2])
                added[i] = out.added @ np.arange(out.added.shape[1])
                if joints is not None:
                    joints[i] = list(map(np.reshape, out.joints, box.tops + 1))
                    if sum(joint.size for joint in joints[i]) * sites > 5 * MAX_CELLS:
                        raise SiteLimitError(
                            i, f"the posteriors would not fit in memory; {_ADVICE}"
                        )

    over_sites(work, queue, piece=1 + sites // 200)
    # As in `_gradient`, each is the mean of what it would be, were every event seen.
    events = np.stack([model.y.clip(min=0), shares], axis=-1)
    missed = (mean @ model.members.T)[:, :, None] - events.sum(axis=-1)
    by_record = _over(events, model.recorded) - _over(missed, 1 - p - q)[..., None]
    by_record[p + q == 1] = 0
    return SmoothedStages(
        log_likelihood, mean, (*_gradient(model, interval, added, source), by_record)
    )


def _over(events: Array, rate: Array) -> Array:
    return np.divide(events, rate, out=np.zeros_like(events), where=rate > 0)


def _operation_rates(model: StageChain, interval: list[Operation]) -> Array:
    """A move's rate is conditional on not having made an earlier one, nor died in one."""
    sites, intervals = model.immigration.shape[:2]
    rates = np.zeros((sites, intervals, len(interval), 2))
    dying = (1 - model.transition.sum(axis=-1)).clip(min=0)
    staying = dying.copy()
    staying[..., [i for _, _, i, j in interval if j == NONE]] = 0
    for o, (event, _, i, j) in reversed(list(enumerate(interval))):
        if j == NONE:  # By now `staying` is the sum of the stage's moves.
            rates[:, :, o, 0], rates[:, :, o, 1] = staying[:, :, i], dying[:, :, i]
        elif event == MOVE:
            move = model.transition[:, :, i, j]
            either = move + staying[:, :, i]
            safe = np.where(either > 0, either, 1.0)
            rates[:, :, o, 0] = move / safe
            rates[:, :, o, 1] = np.where(either > 0, staying[:, :, i] / safe, 1.0)
            staying[:, :, i] = either
        else:
            rates[:, :, o, 0] = (
                model.fecundity[..., i, j] if event == BIRTH else model.immigration[..., j]
            )
    first = np.stack([model.abundance, np.zeros_like(model.abundance)], axis=-1)
    return np.concatenate([first, rates.reshape(sites, intervals * len(interval), 2)], axis=1)


def _gradient(
    model: StageChain, interval: list[Operation], added: Array, source: Array
) -> tuple[Array, Array, Array, Array]:
    """The score is the posterior mean of what it would be, were every event seen."""
    stages = model.members.shape[1]
    abundance = _over(added[:, :stages], model.abundance) - 1
    shape = (*model.immigration.shape[:2], len(interval))
    added, source = added[:, stages:].reshape(shape), source[:, stages:].reshape(shape)
    transition, fecundity, immigration = (np.zeros(rate.shape) for rate in model[4:7])
    deaths = np.zeros(immigration.shape)
    for o, (event, _, i, j) in enumerate(interval):
        if event == ARRIVE:
            immigration[..., j] = _over(added[..., o], model.immigration[..., j]) - 1
        elif event == BIRTH:
            fecundity[..., i, j] = _over(added[..., o], model.fecundity[..., i, j]) - source[..., o]
        else:
            if j == NONE or Operation(MOVE, DROP, i, NONE) not in interval:
                deaths[..., i] = source[..., o]
            if j != NONE:
                transition[..., i, j] = _over(added[..., o], model.transition[..., i, j])
    transition -= _over(deaths, 1 - model.transition.sum(axis=-1))[..., None]
    return abundance, transition, fecundity, immigration


def _first_tops(model: StageChain, tolerance: float) -> Integers:
    """A guess at each site's box, from the approximate filter."""
    mean, depth = (np.nan_to_num(filtered(model)).clip(0, MAX_ABUNDANCE), -math.log(tolerance))
    return np.ceil(mean + np.sqrt(1.5 * depth * mean) + depth / 3).astype(np.int64)


def _first_reach(site: SiteHistory, tolerance: float) -> Integers:
    """Arrivals stay near their Poisson mean, as a rule. Any other operation may fill its target."""
    mean, depth = site.rates[:, 0].clip(1e-300, MAX_ABUNDANCE), -math.log(tolerance)
    most = 1.5 * mean + np.sqrt(2 * depth * mean) + depth / np.log1p(depth / mean) + 2
    return np.where(site.operations[:, 0] == ARRIVE, most, MAX_ABUNDANCE).astype(np.int64)


def _remembered(known: dict[float, dict[int, Box]], tolerance: float) -> dict[int, Box]:
    """The boxes of the nearest tolerance. One that is too small costs more than a large one."""
    if tolerance not in known:
        used = min(known, key=lambda used: abs(math.log(used / tolerance)), default=tolerance)
        wider = math.sqrt(math.log(tolerance) / math.log(used))
        known[tolerance] = {
            site: Box(*((a * wider).astype(np.int64) + 2 for a in box)) if wider > 1 else box
            for site, box in known.get(used, {}).items()
        }
    return known[tolerance]


def _within(site: SiteHistory, tops: Integers, reach: Any = MAX_CELLS) -> Box:
    """The box in which no operation adds more than its target holds, or its source held."""
    periods = np.repeat(np.arange(len(tops)), np.diff(site.starts))
    sources, targets = site.operations[:, 2:].T
    alive = tops[periods - 1, sources] * (site.rates[:, 0] > 0)
    return Box(tops, np.minimum(reach, np.where(targets == NONE, alive, tops[periods, targets])))


def _in_growing_box(
    model: StageChain,
    i: int,
    site: SiteHistory,
    others: Unclassified | None,
    box: Box,
    tolerance: float,
) -> tuple[SmoothedBox, Box, Box] | None:
    """The results, their box and the least box that would do; None for impossible counts."""
    kind = PLAIN
    while True:
        if box.tops.max() * (len(box.reach) + box.tops.size) > MAX_CELLS:
            break
        # The routine would refuse this too, but only after it has been compiled.
        if (box.tops + 1.0).prod(axis=1).sum() > MAX_CELLS:
            break
        out = SmoothedBox(*lattice.forward_backward(site, others, *box, kind))
        if out.status == lattice.TOO_LARGE:
            break
        if out.status == lattice.DONE:
            tops, short_tops = _resized(out.marginals, box.tops, tolerance)
            reach, short_reach = _resized(out.added, box.reach, tolerance)
            short_reach &= box.reach < _within(site, box.tops).reach
            if not (short_tops.any() or short_reach.any()):
                return out, box, Box(tops, reach)
            box = _within(site, np.maximum(tops, box.tops), np.maximum(reach, box.reach))
        elif out.log_likelihood > -math.inf:
            kind = WIDE
        elif model.at(np.array([i])).impossible().item():
            return None
        else:
            # A history that explains the counts needs no more animals than were counted in all.
            enough = (
                site.y.max(axis=2).clip(min=0).sum() + model.unclassified[i].clip(min=0).sum() + 1
            )
            enough += model.survivors * box.tops.shape[1]  # And a live parent from each stage.
            if box.tops.min() >= enough and np.array_equal(
                box.reach, _within(site, box.tops).reach
            ):
                if kind is WIDE:
                    return None
                kind = WIDE
            elif kind is PLAIN and site.y.max() > 60:
                kind = WIDE
            else:
                box = _within(site, np.maximum(box.tops, np.minimum(2 * box.tops + 2, enough)))
    sizes = " × ".join(f"{top + 1:,}" for top in box.tops.max(axis=0))
    reason = f"its stages need a lattice of {sizes}, with more axes for the moves between them"
    raise SiteLimitError(i, f"{reason}, which is too large; {_ADVICE}")


def _resized(pmfs: Array, tops: Integers, tolerance: float) -> tuple[Integers, Mask]:
    """The tops that these posteriors call for, and which of the present ones fell short."""
    face = np.take_along_axis(pmfs, tops[..., None], axis=-1)[..., 0]
    short = face > tolerance
    # A margin, so that the box will still do after a small change in the rates.
    needed = pmfs.shape[-1] - np.argmax(pmfs[..., ::-1] > tolerance / 30, axis=-1)
    return np.where(short, tops + 3 + tops // np.where(face > 1e-4, 2, 5), needed), short
