"""The likelihood of one site with several stages, on a box of abundances.

    α_t = (α_{t−1} Q_1 ⋯ Q_m) e_t,     L = Σ α_T,

where α has an axis for each stage, and the Q are the `operations` of one time step.

The compiled routine takes the box as given: a top for each stage and period, and a reach for each
operation. It returns the posterior distribution of each of those numbers, which shows whether the
box was large enough, and whose means give the gradient.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ..limits import MAX_CELLS, MAX_WORK
from ..numerics.arithmetic import (
    PLAIN_DEPTH,
    Number,
    Numbers,
    add_multiple,
    as_float,
    dot,
    exp,
    inverse,
    log,
    plus,
    scale,
    times,
    total,
)
from ..numerics.jit import compiled, jitable
from ..numerics.pmfs import countable, detection_weights, from_ratios
from .operations import BIRTH, DROP, KEEP, MOVE, NONE, TRANSFER

DONE, OUT_OF_RANGE, TOO_LARGE = range(3)

#: The most cells that are kept from the forward sweep for the adjoint.
_KEPT = 10_000_000


class SiteHistory(NamedTuple):
    """One site's counts, and its whole history as one sequence of operations."""

    #: (period, class, visit), as is detection.
    y: Integers
    detection: Array
    #: (class, stage): 1 where the class counts the stage.
    members: Integers
    #: (operation, 4): the fields of `Operation`.
    operations: Integers
    #: (period + 1,): where the operations that lead to each period begin.
    starts: Integers
    #: (operation, 2): the rate, and for a move 1 less the rate.
    rates: Array
    #: As in `CountChain`. The joints are then filtered, and the other pmfs serve to judge the box.
    filtering: bool


class Unclassified(NamedTuple):
    """One site's animals that were seen but given no class."""

    #: (period, visit).
    y: Integers
    #: (period, visit, class, 2): the probability that an animal is among them, given that it is
    #: not in its class's count, and 1 less that probability.
    rates: Array
    #: (period, visit, class): `forward_backward` fills in the posterior mean of each class's share.
    shares: Array


class SmoothedBox(NamedTuple):
    status: int
    log_likelihood: float
    #: The posterior pmf of k, by operation.
    added: Array
    #: By operation, the posterior mean of the source's number, less those that it moved.
    source_mean: Array
    #: The posterior pmf of abundance, by period and stage.
    marginals: Array
    #: For each period the joint posterior pmf, flattened.
    joints: list[Array]


@compiled
def forward_backward(
    site: SiteHistory, others: Unclassified | None, tops: Integers, reach: Integers, kind: Numbers
) -> tuple[int, float, Array, Array, Array, list[Array]]:
    """Both sweeps, giving the fields of `SmoothedBox`."""
    (periods, stages), count = tops.shape, len(site.operations)
    added, source_mean = np.zeros((count, reach.max() + 1)), np.zeros(count)
    marginals, joints = np.zeros((periods, stages, tops.max() + 1)), [np.empty(0)][:0]
    shapes, cells, affordable = _shapes(site, tops, reach)
    if not affordable:
        return TOO_LARGE, 0.0, added, source_mean, marginals, joints

    # The adjoint needs each operation's input. Where those are many, it computes them again.
    state, log_likelihood, again = np.ones(1, kind.dtype), 0.0, cells > _KEPT
    inputs, tables, filters, weights = [state] * count, [state] * count, [state], [state][:0]
    for t in range(periods):
        state = _advance(site, t, state, shapes, reach, inputs, tables)
        for o in range(site.starts[t], site.starts[t + 1] if again else 0):
            inputs[o] = tables[o] = kind  # Numba's clear and pop would leak the arrays.
        totals, sizes = _class_totals(site, tops[t] + 1)
        weight, log_max = _observation(site, t, sizes, kind)
        if others is not None:
            for v in np.flatnonzero(others.y[t] >= 0):
                for i, mass in enumerate(_unclassified(site, others, t, v, sizes, NONE, kind)):
                    weight[i] = times(weight[i], mass)
        for i in range(len(state)):
            state[i] = times(state[i], weight[totals[i]])
        mass = total(state, len(state))
        log_likelihood += log_max + log(mass)
        if not math.isfinite(log_likelihood):
            return OUT_OF_RANGE, -math.inf, added, source_mean, marginals, joints
        scale(state, len(state), inverse(mass))
        scale(weight, len(weight), inverse(mass))
        filters.append(state)
        weights.append(weight)

    adjoint, one = np.ones(len(state), kind.dtype), exp(kind, 0.0)
    for t in range(periods - 1, -1, -1):
        joint, alpha, weight = np.empty(len(adjoint)), filters[t + 1], weights[t]
        totals, sizes = _class_totals(site, tops[t] + 1)
        for i in range(len(adjoint) if site.filtering and t < periods - 1 else 0):
            adjoint[i] = plus(adjoint[i], one)
        for i in range(len(adjoint)):
            joint[i] = as_float(times(alpha[i], adjoint[i]))
            adjoint[i] = times(adjoint[i], weight[totals[i]])
        if others is not None:
            _share_out(site, others, t, sizes, np.bincount(totals, joint), kind)
        # Whatever underflowed on the way here, the adjoint must not be large enough to revive.
        if kind.itemsize == 8 and not log(total(adjoint, len(adjoint))) < PLAIN_DEPTH:
            return OUT_OF_RANGE, log_likelihood, added, source_mean, marginals, joints
        joints.append(joint)
        if again:
            _advance(site, t, filters[t], shapes, reach, inputs, tables)
        _add_marginals(marginals[t], joint, tops[t] + 1)
        for i in range(len(joint) if site.filtering else 0):
            joint[i] = as_float(alpha[i])
        order = np.arange(shapes.shape[2])
        for o in range(site.starts[t + 1] - 1, site.starts[t] - 1, -1):
            adjoint, order = _permuted(adjoint, shapes[o, 1], order, shapes[o, 2]), shapes[o, 2]
            adjoint, source_mean[o] = _apply_adjoint(
                adjoint,
                inputs[o],
                tables[o],
                site.operations[o],
                _sizes(shapes[o], reach[o]),
                added[o],
            )
            inputs[o] = tables[o] = kind
        adjoint = _permuted(adjoint, shapes[site.starts[t], 0], order, np.arange(len(order)))
    return DONE, log_likelihood, added, source_mean, marginals, joints[::-1]


Sizes = tuple[int, int, int, int, int, int]
Four = tuple[Number, Number, Number, Number]


@jitable
def _advance(
    site: SiteHistory,
    t: int,
    state: Numbers,
    shapes: Integers,
    reach: Integers,
    inputs: list[Numbers],
    tables: list[Numbers],
) -> Numbers:
    """Apply the operations that lead to a period, and keep the input and the table of each."""
    order = np.arange(shapes.shape[2])
    for o in range(site.starts[t], site.starts[t + 1]):
        sizes = _sizes(shapes[o], reach[o])
        inputs[o], order = _permuted(state, shapes[o, 0], order, shapes[o, 2]), shapes[o, 2]
        tables[o] = _table(site.operations[o, 0], site.rates[o], sizes, state)
        state = _apply(inputs[o], tables[o], site.operations[o, 1], sizes)
    return _permuted(state, shapes[site.starts[t + 1] - 1, 1], order, np.arange(len(order)))


@jitable
def _shapes(site: SiteHistory, tops: Integers, reach: Integers) -> tuple[Integers, float, bool]:
    """Each operation's shapes before and after and its order of axes; the cells; any room left.

    The axes are a spare one, the stages now, the stages next period, and another spare one. An
    operation has its source's and its target's in front.
    """
    periods, stages = tops.shape
    shapes = np.ones((len(site.operations), 3, 2 * stages + 2), dtype=np.int64)
    shape, cells, work = np.ones(2 * stages + 2, dtype=np.int64), 0.0, 0.0
    kept = busiest = grown = 0.0
    for t in range(periods):
        earlier, order = cells, np.arange(len(shape))
        for stage in range(stages):
            shape[1 + stage], shape[1 + stages + stage] = shape[1 + stages + stage], 1
        for o in range(site.starts[t], site.starts[t + 1]):
            source, target = 1 + site.operations[o, 2], site.operations[o, 3]
            target = 1 + stages + (stages if target == NONE else target)
            _bring_forward(order, target)
            _bring_forward(order, source)
            size = grown = 1.0
            for axis in range(len(shape)):
                shapes[o, 2, axis] = order[axis]
                shapes[o, 0, axis] = shape[axis]
                size *= shape[axis]
            cells += size + shape[source] * (reach[o] + 1.0)
            if site.operations[o, 1] == DROP:
                shape[source] = reach[o] + 1 if site.operations[o, 3] == NONE else 1
            if site.operations[o, 3] != NONE:
                shape[target] = tops[t, site.operations[o, 3]] + 1
            for axis in range(len(shape)):
                shapes[o, 1, axis] = shape[axis]
                grown *= shape[axis]
            cells, work = cells + grown / 2, work + size * (reach[o] + 1)
        kept, busiest = kept + 3 * grown, max(busiest, cells - earlier)
    return shapes, cells, kept + busiest < MAX_CELLS and work < MAX_WORK


@jitable
def _bring_forward(order: Integers, axis: int) -> None:
    for i in range(len(order) - 1, 0, -1):
        if order[i] == axis:
            order[i], order[i - 1] = order[i - 1], axis


@jitable
def _sizes(shapes: Integers, reach: int) -> Sizes:
    """The source and the target before and after, the product of the other axes, and of k."""
    before, after, source, target = shapes[0], shapes[1], shapes[2, 0], shapes[2, 1]
    rest = before.prod() // (before[source] * before[target])
    if target == len(before) - 1:  # Survivors fill the spare axis, which then is the source's.
        return before[source], 1, 1, after[source], rest, reach + 1
    return before[source], before[target], after[source], after[target], rest, reach + 1


@jitable
def _places(shape: Integers, strides: Integers, order: Integers) -> Integers:
    """Σ index · stride at each cell of these axes, flattened in their order."""
    filled = 1
    for axis in order:
        filled *= shape[axis]
    places, filled = np.zeros(filled, np.int64), 1
    for back in range(len(order)):
        axis = order[-1 - back]
        for n in range(1, shape[axis]):
            at, offset = np.uint64(n * filled), n * strides[axis]
            for i in range(np.uint64(filled)):
                places[at + i] = places[i] + offset
        filled *= shape[axis]
    return places


@jitable
def _permuted(flat: Numbers, shape: Integers, old: Integers, new: Integers) -> Numbers:
    """The same array, with its axes in a new order."""
    strides, stride = np.zeros(len(shape), np.int64), len(flat)
    for axis in old:
        strides[axis] = stride = stride // shape[axis]
    last, stride, same = 0, len(flat), True
    for i, axis in enumerate(new):
        if shape[axis] > 1:
            last, stride, same = i, strides[axis], same and strides[axis] < stride
    if same:
        return flat
    out, length = np.empty_like(flat), np.uint64(shape[new[last]])
    for row, place in enumerate(_places(shape, strides, new[:last])):
        for i in range(length):
            out[np.uint64(row) * length + i] = flat[np.uint64(place) + i * np.uint64(stride)]
    return out


@jitable
def _table(event: int, rates: Array, sizes: Sizes, kind: Numbers) -> Numbers:
    """P(k | the source's number), flattened."""
    rows, width, rate, failure = sizes[0], sizes[5], rates[0], rates[1]
    table, ratios = np.zeros(rows * width, kind.dtype), np.empty(width)
    for n in range(rows):
        row, size = table[n * width :], min(n + 1, width) if event == MOVE else width
        mean = rate * n if event == BIRTH else rate
        if event == MOVE and failure == 0:
            row[size - 1] = 1.0 if n < width else 0.0
            continue
        for k in range(size - 1):
            ratios[k] = (mean * (n - k) / failure if event == MOVE else mean) / (k + 1)
        log_max = n * math.log(failure) if event == MOVE else -mean
        mode = from_ratios(row, size, ratios)
        if log_max > -600:  # The first term is then safe to divide by.
            scale(row, size, times(exp(kind, log_max), inverse(row[0])))
            continue
        for k in range(mode):
            log_max += math.log(ratios[k])
        if kind.itemsize == 16 or log_max > -700:
            scale(row, size, exp(kind, log_max))
        else:
            scale(row, size, 0.0)
    return table


@jitable
def _apply(x: Numbers, table: Numbers, mode: int, sizes: Sizes) -> Numbers:
    rows, columns, new_rows, new_columns, rest, width = sizes
    out, step = np.zeros(new_rows * new_columns * rest, x.dtype), columns * rest
    # Memory is the bottleneck, so rows that go to one place go four at a time.
    grouped = rows - rows % 4 if mode == DROP else 0
    for k in range(min(width, new_columns)):
        for n in range(0, grouped, 4):
            size = min(columns, new_columns - k) * rest
            _add_four(out, k * rest, _four(table, n * width + k, width), x, (n * step, step, size))
    for n in range(grouped, rows):
        for k in range(min(width, new_columns)):
            weight = table[n * width + k]
            if weight.real != 0:
                row = n if mode == KEEP else n - k if mode == TRANSFER else 0
                at, size = (row * new_columns + k) * rest, min(columns, new_columns - k) * rest
                add_multiple(out, at, weight, x, n * step, size)
    return out


@jitable
def _apply_adjoint(
    adjoint: Numbers, x: Numbers, table: Numbers, operation: Integers, sizes: Sizes, added: Array
) -> tuple[Numbers, float]:
    """The transpose of `_apply`. It fills in the pmf of k, and returns the source's mean too."""
    rows, columns, _, new_columns, rest, width = sizes
    event, mode = operation[0], operation[1]
    out, source_mean, done = np.zeros(len(x), x.dtype), 0.0, 0
    dots = _four(out, 0, 0)
    step = rest - new_columns * rest * (mode == TRANSFER)
    for n in range(rows):
        here, there = n * columns * rest, n * new_columns * rest * (mode != DROP)
        stop = min(width, new_columns, n + 1 if event == MOVE else width)
        for k in range(stop):
            at, size = there + k * step, min(columns, new_columns - k) * rest
            if k % 4 == 0:  # Four rows at a time as far as all reach, and then each one's end.
                done = min(columns, new_columns - k - 3) * rest if k + 3 < stop else 0
                w = _four(table, n * width + k, 1 if done else 0)
                dots = _add_and_dot_four(out, x, here, w, adjoint, (at, step, done))
            weight, product = table[n * width + k], dots[k % 4]
            if size > done:
                add_multiple(out, here + done, weight, adjoint, at + done, size - done)
                product = plus(product, dot(x, here + done, adjoint, at + done, size - done))
            mass = as_float(times(product, weight))
            added[k] += mass
            source_mean += (n - k if event == MOVE else n) * mass
    return out, source_mean


@jitable
def _four(x: Numbers, at: Any, step: Any) -> Four:
    return x[at], x[at + step], x[at + step + step], x[at + step + step + step]


@jitable
def _inner_product(w: Four, x: Four) -> Number:
    return plus(
        plus(times(x[0], w[0]), times(x[1], w[1])), plus(times(x[2], w[2]), times(x[3], w[3]))
    )


@jitable
def _add_four(out: Numbers, at: int, w: Four, x: Numbers, rows: tuple[int, int, int]) -> None:
    """Add the weighted sum of four rows of x, which have a start, a step and a size."""
    here, there, step = np.uint64(at), np.uint64(rows[0]), np.uint64(rows[1])
    if w[0].real + w[1].real + w[2].real + w[3].real != 0:
        for i in range(np.uint64(rows[2])):
            out[here + i] = plus(out[here + i], _inner_product(w, _four(x, there + i, step)))


@jitable
def _add_and_dot_four(
    out: Numbers, other: Numbers, at: int, w: Four, x: Numbers, rows: tuple[int, int, int]
) -> Four:
    """The same, and each row's product with `other`. A negative step wraps round as it should."""
    here, there, step = np.uint64(at), np.uint64(rows[0]), np.uint64(rows[1])
    a = b = c = d = x.dtype.type(0)
    for i in range(np.uint64(rows[2])):
        four, weight = _four(x, there + i, step), other[here + i]
        out[here + i] = plus(out[here + i], _inner_product(w, four))
        a, b = plus(a, times(four[0], weight)), plus(b, times(four[1], weight))
        c, d = plus(c, times(four[2], weight)), plus(d, times(four[3], weight))
    return a, b, c, d


@jitable
def _class_totals(site: SiteHistory, shape: Integers) -> tuple[Integers, Integers]:
    """Each cell's place in the flattened grid of the classes' totals, and that grid's shape."""
    sizes, strides = np.ones(len(site.members), np.int64), np.zeros(len(shape), np.int64)
    for c in range(len(sizes) - 1, -1, -1):
        for stage in range(len(shape)):
            strides[stage] += site.members[c, stage] * sizes[c + 1 :].prod()
            sizes[c] += site.members[c, stage] * (shape[stage] - 1)
    return _places(shape, strides, np.arange(len(shape))), sizes


@jitable
def _observation(
    site: SiteHistory, t: int, sizes: Integers, kind: Numbers
) -> tuple[Numbers, float]:
    """P(one period's counts | the classes' totals) over its maximum, and log of that maximum."""
    weight, log_max = np.ones(1, kind.dtype), 0.0
    for c, size in enumerate(sizes):
        y, p, own = site.y[t, c], site.detection[t, c], np.zeros(size, kind.dtype)
        low, high = countable(y, p, 0.0, size - 1.0)
        if low <= high:
            first = int(low)
            log_max += detection_weights(
                own[first:], first, int(high) - first + 1, y, p, np.empty(size)
            )
        earlier, weight = weight, np.zeros(len(weight) * size, kind.dtype)
        for i in range(len(earlier)):
            add_multiple(weight, i * size, earlier[i], own, 0, size)
    return weight, log_max


@jitable
def _unclassified(
    site: SiteHistory,
    others: Unclassified,
    t: int,
    v: Any,
    sizes: Integers,
    marked: int,
    kind: Numbers,
) -> Numbers:
    """P(a visit's unclassified count | totals, other counts), weighted by `marked`'s share."""
    width = others.y[t, v] + 1
    sums = np.zeros(width, kind.dtype)  # The pmf of the shares so far, by the totals so far.
    sums[0] = 1
    for c, size in enumerate(sizes):
        table = _table(MOVE, others.rates[t, v, c], (size, 0, 0, 0, 0, width), kind)
        earlier, sums, counted = (
            sums,
            np.zeros(len(sums) * size, kind.dtype),
            max(site.y[t, c, v], 0),
        )
        for i, n, k in np.ndindex(len(earlier) // width, max(size - counted, 0), width):
            mass = times(table[n * width + k], k if c == marked else 1.0)
            at = (i * size + counted + n) * width + k
            add_multiple(sums, at, mass, earlier, i * width, width - k)
    return sums[width - 1 :: width]


@jitable
def _share_out(
    site: SiteHistory,
    others: Unclassified,
    t: int,
    sizes: Integers,
    posterior: Numbers,
    kind: Numbers,
) -> None:
    for v in np.flatnonzero(others.y[t] > 0):
        whole = _unclassified(site, others, t, v, sizes, NONE, kind)
        for c in range(len(sizes)):
            part, mean = _unclassified(site, others, t, v, sizes, c, kind), 0.0
            for i in np.flatnonzero(posterior):
                mean += posterior[i] * as_float(times(part[i], inverse(whole[i])))
            others.shares[t, v, c] = mean


@jitable
def _add_marginals(out: Array, joint: Array, shape: Integers) -> None:
    for stage in range(len(shape)):
        size = len(joint) // shape[stage]
        rest = np.zeros(size)
        for n in range(shape[stage]):
            out[stage, n] = total(joint[n * size :], size)
            add_multiple(rest, 0, 1.0, joint, n * size, size)
        joint = rest
