"""The likelihood of any model of one stage, on windows of abundance that choose themselves.

    α_t(n) = e_t(n) Σ_m α_{t−1}(m) Q(m, n),     β_{t−1}(m) = Σ_n Q(m, n) e_t(n) β_t(n).

N′ = Bin(N, ω) + arrivals, whose mean μ(N) comes in a table. The forward sweep drops what has a
probability under e^−depth given the counts so far. The adjoint sweep then shows how far later
counts could have raised such a probability, and so which depth the tolerance calls for.

Negative binomial arrivals have tails too long to follow to that depth. Each period then has a cap
as well, which rises until the distribution given all the counts has no weight there. Caps also
hasten the rough evaluations of a search.
"""

import math
from typing import NamedTuple

import numpy as np

from spomlib.common.types import Array, Integers

from ...limits import MAX_WORK
from ...numerics.arithmetic import (
    Number,
    Numbers,
    add_multiple,
    as_float,
    below,
    clear,
    exp,
    inverse,
    log,
    plus,
    times,
    total,
)
from ...numerics.jit import compiled, force_inline, inline_in_caller, jitable
from ...numerics.pmfs import countable, detection_weights
from ..initial import ZERO_INFLATED, initial_gradient, initial_pmf
from .rows import (
    EPOCH,
    LOW,
    PLACE,
    REACH,
    SIZE,
    STAMP,
    USED,
    TransitionRows,
    make_dispersed_row,
    make_row,
)
from .visits import BINOMIAL, PRESENCE, TABLE, add_log_pmf, mean_gradient

DONE, TOO_SHALLOW, TABLE_TOO_SHORT, TOO_LARGE, _CAP_TOO_LOW = range(5)

#: The distributions that a sweep keeps: none, those given all counts, or those given earlier
#: periods'.
NO_PMFS, SMOOTHED, PREDICTED = range(3)

#: Past a cap of 200 the work is felt, and it may cut this share of a distribution. After a site's
#: last count, where the likelihood has no part, a cap past 1,500 may cut the second share.
_COARSE, _COARSE_AFTER = 1e-10, 1e-6


class TabulatedChain(NamedTuple):
    """A survey and its rates. An axis of sites or intervals has length 1 where nothing varies."""

    #: (site, period, visit), negative where missed: the count, or else its row of `records`.
    y: Integers
    #: The distribution of a visit, by its code in `visits`, and its two rates in the shape of `y`.
    observation: int
    detection: Array
    dispersion: Array
    #: (row, N): log P(a record | N), where the distribution is a table.
    records: Array
    #: (row,): an upper bound on each row, and (row, rate, N): its derivatives.
    record_maxima: Array
    record_gradient: Array
    initial: int
    #: (site, 2): the initial distribution's mean and shape.
    first: Array
    #: (site, interval, term): ω, then the dispersion of the arrivals or 0.
    terms: Array
    #: (site, interval, N): μ. The last entry is 0 only if all beyond it are.
    arrivals: Array
    #: (site, interval, term, N): the derivatives of μ.
    arrival_gradient: Array
    #: Arrivals are binomial on this many patches less N, unless it is negative.
    patches: int
    #: (site,): the number of periods to follow.
    periods: Integers
    #: (site, period), or no periods where there are no caps. The compiled routine raises them.
    caps: Integers
    #: Whether abundance can pass a hump of μ, so that a later count may favour two distant values.
    humped: bool
    #: As in `CountChain`.
    filtering: bool


class SmoothedWindows(NamedTuple):
    """The fields of `chain.Smoothed`, and more."""

    status: Integers
    log_likelihood: Array
    mean: Array
    variance: Array
    first_gradient: Array
    term_gradient: Array
    visit_gradient: Array
    #: The depth or the length of table that an unfinished site asks for.
    need: Array
    #: (site, period): the least abundance of each kept distribution, and its length.
    lowest: Integers
    sizes: Integers
    #: (site, period): the caps that would have sufficed.
    enough: Integers


class Scratch(NamedTuple):
    #: By abundance. `work` is 0 between uses, and `marked` has it times 1, N and H(N).
    work: Numbers
    marked: Numbers
    beta: Numbers
    #: Each period's filtered distribution, and the weight of its counts, end to end.
    filters: Numbers
    weights: Numbers
    #: (period, 3): each one's least abundance, its length and its place.
    windows: Integers
    #: (period,): log P(counts | earlier counts), over a bound on P(counts | N) for every N.
    log_shares: Array

    @classmethod
    def empty(cls, periods: int, length: int, cells: int, kind: Numbers) -> "Scratch":
        work, marked = np.zeros(length + 4, kind.dtype), np.empty(3 * length + 12, kind.dtype)
        beta, filters, weights = (np.empty(size, kind.dtype) for size in (length, cells, cells))
        windows = np.empty((periods, 3), dtype=np.int64)
        return cls(work, marked, beta, filters, weights, windows, np.empty(periods))


@compiled
def forward_backward(
    sites: Integers,
    model: TabulatedChain,
    out: SmoothedWindows,
    rows: TransitionRows,
    space: Scratch,
    depth: float,
    tolerance: float,
    keep: int,
    kept: Array,
) -> None:
    """Work through some sites. Each has a row of `kept`, for the pmfs that `keep` asks for."""
    for i in range(len(sites)):
        site, pmfs, status = sites[i], kept[i % len(kept)], _CAP_TOO_LOW
        if len(model.terms) > 1:
            rows.state[EPOCH], rows.state[USED] = rows.state[EPOCH] + 1, 0
        if not _possible(model, site):
            status, out.log_likelihood[site] = DONE, -math.inf
        while status == _CAP_TOO_LOW:
            status = _forward(model, site, out, rows, space, depth, keep == PREDICTED, pmfs)
            if status != DONE:
                clear(space.work, 0, len(space.work))
            else:
                status = _backward(model, site, out, rows, space, depth, tolerance, keep, pmfs)
        out.status[site] = status


@inline_in_caller
def _possible(model: TabulatedChain, site: int) -> bool:
    """Follow the least and the greatest possible abundance, to see if they ever cross."""
    most = math.inf if model.patches < 0 else float(model.patches)
    mean, shape, length = model.first[site, 0], model.first[site, 1], model.arrivals.shape[2]
    empty = mean == 0 or (model.initial == ZERO_INFLATED and shape == 1)
    low, high = most if mean == most else 0.0, 0.0 if empty else most
    for t in range(model.periods[site]):
        if t:
            s, g = site % len(model.terms), (t - 1) % model.terms.shape[1]
            n, last = min(int(low), length - 1), min(high, length - 1)
            while n <= last and model.arrivals[s, g, n] == 0:
                n += 1
            high = most if n <= last else high if model.terms[s, g, 0] else 0.0
            low = low if model.terms[s, g, 0] == 1 else 0.0
        y, p = model.y[site, t], model.detection[site, t]
        low, high = _allowed(model.observation, y, p, model.records, low, high)
        if low > high:
            return False
    return True


@jitable
def _allowed(
    observation: int, y: Integers, p: Array, records: Array, low: float, high: float
) -> tuple[float, float]:
    """The abundances from `low` to `high` that allow one period's records. There may be none."""
    last = records.shape[1] - 1
    if observation not in (TABLE, PRESENCE):
        return countable(y, p, low, high)
    for v in range(len(y)):
        if y[v] >= 0 and observation == PRESENCE:
            low = max(low, y[v])
            high = min(high, 0.0) if p[v] == 1 - y[v] else high
        elif y[v] >= 0:
            if records[y[v], last] == -math.inf:
                high = min(high, last)
            while low <= min(high, last) and records[y[v], int(low)] == -math.inf:
                low += 1
            while low < high <= last and records[y[v], int(high)] == -math.inf:
                high -= 1
    return low, high


@jitable
def _from_logs(out: Numbers, size: int, logs: Array, depth: float) -> float:
    """As `detection_weights`, from their logarithms."""
    top_log = -1e300
    for i in range(size):
        top_log = max(top_log, logs[i])
    for i in range(size):
        out[i] = exp(out, logs[i] - top_log if logs[i] - top_log > -depth - 100 else -math.inf)
    return top_log


@jitable
def _last_trials(survival: float, mu: float, patches: int, n: int) -> tuple[float, float]:
    """The probabilities of the two trials that the row of n leaves out."""
    return survival if n else 0.0, min(mu / (patches - n), 1.0) if patches > n else 0.0


@jitable
def _raise_caps(caps: Integers, start: int, stop: int) -> int:
    for t in range(max(start, 0), min(stop, len(caps))):
        caps[t] += caps[t] // 2 + 4
    return _CAP_TOO_LOW


@inline_in_caller
def _forward(
    model: TabulatedChain,
    site: int,
    out: SmoothedWindows,
    rows: TransitionRows,
    space: Scratch,
    depth: float,
    keep: bool,
    pmfs: Array,
) -> int:
    work, filters, weights, windows = space.work, space.filters, space.weights, space.windows
    where, store, state, ratios = rows.where, rows.store, rows.state, rows.ratios
    periods, floor, caps = model.periods[site], exp(work, -depth), model.caps[site]
    s, capped, reach = site % len(model.terms), len(caps) > 0, 0
    for t in range(min(periods, len(caps))):
        reach = max(reach, caps[t])
    mean, shape = model.first[site, 0], model.first[site, 1]
    first, last = initial_pmf(work, model.initial, mean, shape, ratios, depth)
    if not max(last, reach) + 2 < len(ratios):
        out.need[site] = max(last, reach) + 3
        return TABLE_TOO_SHORT

    start, stop, cells, written = int(first), int(last) + 1, 0, 0
    effort = out.log_likelihood[site] = 0.0
    for t in range(periods):
        cap = caps[t] if capped else len(ratios)
        if t:
            g, start, stop = (t - 1) % model.terms.shape[1], len(work), 0
            survival, k, means = model.terms[s, g, 0], model.terms[s, g, 1], model.arrivals[s, g]
            lowest, width, at = windows[t - 1, 0], windows[t - 1, 1], windows[t - 1, 2]
            for n in range(lowest + width - 1, lowest - 1, -1):
                alpha, mu = filters[at + n - lowest], means[n]
                if alpha.real == 0:
                    continue
                if where[g, n, STAMP] != state[EPOCH] or where[g, n, REACH] < cap:
                    if k:
                        where[g, n, REACH] = reach
                        effort += make_dispersed_row(rows, where[g, n], n, survival, mu, k, depth)
                    else:
                        need = make_row(rows, where[g, n], n, survival, mu, model.patches, depth)
                        if need != 0:
                            out.need[site] = need
                            return TABLE_TOO_SHORT
                        effort += 20.0 * where[g, n, SIZE]
                    # The first row shows what the whole series would cost, so a refusal is quick.
                    entries = where[g, n, SIZE] * float(width)
                    each = 20 if entries > len(store) else 1  # Rows that do not fit are made again.
                    dear = entries * each * (periods - t) * work.itemsize > 2 * MAX_WORK
                    if dear or effort * work.itemsize > 8 * MAX_WORK:
                        return TOO_LARGE
                low, place = where[g, n, LOW], where[g, n, PLACE]
                size = min(where[g, n, SIZE], cap + 1 - low)
                if size <= 0:
                    continue
                a, b = _last_trials(survival, mu, model.patches, n)
                extra = (1 - a) * (1 - b), a * (1 - b) + b * (1 - a), a * b
                for more in range(1 + (a > 0) + (b > 0)):
                    add_multiple(work, low + more, times(alpha, extra[more]), store, place, size)
                start, stop, effort = min(start, low), max(stop, low + size + 2), effort + size

        if capped:
            clear(work, cap + 1, stop)
            stop = min(stop, cap + 1)
            # Whatever passed the cap must be the tail of what is seen there, and no other mode.
            lost = 1 - as_float(total(work, stop))
            if lost > 1e-9 + 100 * cap * as_float(plus(work[cap], floor)):
                return _raise_caps(caps, t, periods)
        while stop > start and below(work[stop - 1], floor):
            work[stop - 1], stop = 0, stop - 1
        if written + stop - start > len(filters) or effort * work.itemsize > 8 * MAX_WORK:
            return TOO_LARGE
        if keep:
            out.lowest[site, t], out.sizes[site, t] = start, stop - start
            for n in range(start, stop):
                pmfs[written + n - start] = as_float(work[n])
        written += stop - start

        y, p = model.y[site, t], model.detection[site, t]
        first, last = _allowed(model.observation, y, p, model.records, float(start), stop - 1.0)
        low, size = int(first), max(int(last - first) + 1, 0)
        weight, filtered, log_max = weights[cells:], filters[cells:], 0.0
        if model.observation != BINOMIAL:
            clear(ratios, 0, size)
            for v in range(len(y) if size else 0):
                if y[v] >= 0 and model.observation == TABLE:
                    add_multiple(ratios, 0, 1.0, model.records[y[v]], low, size)
                elif y[v] >= 0:
                    phi = model.dispersion[site, t, v]
                    add_log_pmf(ratios, low, size, model.observation, y[v], p[v], phi)
            log_max = _from_logs(weight, size, ratios, depth)
        elif size:
            log_max = detection_weights(weight, low, size, y, p, ratios)
        for i in range(size):
            filtered[i] = times(work[np.uint64(low + i)], weight[i])
        clear(work, start, stop)
        mass = total(filtered, size)
        # Against what was dropped, the counts can have a probability of at most 1.
        if not log(mass) > -depth:
            _raise_caps(caps, 0, t + 1)
            out.need[site] = 2 * depth
            at_cap = capped and last >= cap and (size == 0 or weight[size - 1] == 1)
            return _CAP_TOO_LOW if at_cap else TOO_SHALLOW
        factor, begin, end = inverse(mass), size, 0
        for i in range(size):
            weight[i], filtered[i] = times(weight[i], factor), times(filtered[i], factor)
            if below(filtered[i], floor):
                weight[i] = filtered[i] = 0
            else:
                begin, end = min(begin, i), i + 1
        windows[t, 0], windows[t, 1], windows[t, 2] = low + begin, end - begin, cells + begin
        cells += end
        out.log_likelihood[site] += log_max + log(mass)
        space.log_shares[t] = (
            log_max + log(mass) - _log_bound(model.observation, y, p, model.record_maxima)
        )
    return DONE


@jitable
def _log_bound(observation: int, y: Integers, p: Array, maxima: Array) -> float:
    """A bound on log P(one period's records | N) that holds for every N."""
    bound = 0.0
    for v in range(len(y)):
        if y[v] >= 0 and observation == TABLE:
            bound += maxima[y[v]]
        elif observation == BINOMIAL and 2 * y[v] * (1 - p[v]) > 1:
            bound -= 0.5 * math.log(2 * y[v] * (1 - p[v]))
    return bound


@inline_in_caller
def _backward(
    model: TabulatedChain,
    site: int,
    out: SmoothedWindows,
    rows: TransitionRows,
    space: Scratch,
    depth: float,
    tolerance: float,
    keep: int,
    pmfs: Array,
) -> int:
    work, beta, windows, pmf = space.work, space.beta, space.windows, rows.ratios
    periods, caps, y = model.periods[site], model.caps[site], model.y[site]
    status, surprise, counted, one, place = DONE, 0.0, False, exp(beta, 0.0), 0
    for t in range(periods):
        place += windows[t, 1]
    for i in range(windows[periods - 1, 1]):
        beta[i] = 0 if model.filtering else 1
    for t in range(periods - 1, -1, -1):
        start, size, at = windows[t, 0], windows[t, 1], windows[t, 2]
        highest, mean, square = beta[0], 0.0, 0.0
        for i in range(size):
            pmf[i] = as_float(times(space.filters[at + i], one if model.filtering else beta[i]))
            mean += i * pmf[i]
            highest = beta[i] if below(highest, beta[i]) else highest
        for i in range(size):
            square += (i - mean) * (i - mean) * pmf[i]
        out.mean[site, t], out.variance[site, t] = start + mean, square
        if keep == SMOOTHED:
            out.lowest[site, t], out.sizes[site, t], place = start, size, place - size
            for i in range(size):
                pmfs[place + i] = pmf[i]
        if model.filtering:
            highest = plus(highest, one)
            for i in range(size):
                beta[i] = plus(beta[i], one)
                pmf[i] = as_float(times(space.filters[at + i], beta[i]))
        surprise = max(surprise, log(highest) - space.log_shares[t])
        for v in range(y.shape[1]):
            counted |= y[t, v] >= 0
            if y[t, v] >= 0 and model.observation not in (TABLE, BINOMIAL):
                p, phi = model.detection[site, t, v], model.dispersion[site, t, v]
                by_visit = mean_gradient(pmf, start, size, model.observation, y[t, v], p, phi)
                out.visit_gradient[site, t, v, 0], out.visit_gradient[site, t, v, 1] = by_visit
            for j in range(model.record_gradient.shape[1] if y[t, v] >= 0 else 0):
                derivative, gradient = 0.0, model.record_gradient[y[t, v], j, start:]
                for i in range(size):
                    derivative += pmf[i] * gradient[i]
                out.visit_gradient[site, t, v, j] = derivative
        if len(caps):
            share = max(100 * tolerance, _COARSE) if caps[t] > 200 else tolerance
            share = _COARSE_AFTER if caps[t] > 1500 and t and not counted else share
            least, top = share / (caps[t] + 1), size - 1
            while top and pmf[top] < least / 10:
                top -= 1
            if (model.humped or t == 0) and t < periods - 1:
                # Past a hump of μ the distribution may rise again, so there only the depth may cut
                # it.
                s, g, near = site % len(model.terms), t % model.terms.shape[1], start + top
                far = model.arrivals[s, g, min(2 * near + 10, len(pmf) - 1)]
                if model.terms[s, g, 1] or far <= model.arrivals[s, g, near]:
                    least, top = 0.0, size - 1
            rising = size == 1 or pmf[size - 1] > pmf[size - 2]
            if start + size > caps[t] and (rising or pmf[size - 1] >= least):
                status = _raise_caps(caps, t, t + 1)
            out.enough[site, t] = (start + top) * 1.1 + 3
        if t == 0:
            mean, shape = model.first[site, 0], model.first[site, 1]
            by_first = initial_gradient(pmf[:size], start, model.initial, mean, shape, 1.0)
            out.first_gradient[site, 0], out.first_gradient[site, 1] = by_first
        else:
            for i in range(size):
                work[np.uint64(start + i)] = times(beta[i], space.weights[at + i])
            _step_back(model, site, t - 1, out.term_gradient[site, t - 1], rows, space, depth)
            clear(work, start, start + size)

    out.need[site] = surprise - math.log(tolerance)
    return status if status != DONE or out.need[site] <= depth else TOO_SHALLOW


@inline_in_caller
def _step_back(
    model: TabulatedChain,
    site: int,
    t: int,
    gradient: Array,
    rows: TransitionRows,
    space: Scratch,
    depth: float,
) -> None:
    """From the next period's adjoint, in `work`, to this one's and to the step's gradient."""
    work, beta, filters, windows = space.work, space.beta, space.filters, space.windows
    where, store, state, marked = rows.where, rows.store, rows.state, space.marked
    s, g = site % len(model.terms), t % model.terms.shape[1]
    survival, k, means = model.terms[s, g, 0], model.terms[s, g, 1], model.arrivals[s, g]
    lowest, width, at, by_term = windows[t, 0], windows[t, 1], windows[t, 2], model.arrival_gradient
    start, stop = windows[t + 1, 0], windows[t + 1, 0] + windows[t + 1, 1]
    by_survival = by_dispersion = 0.0
    clear(gradient, 0, len(gradient))
    dispersed, block, harmonic = k > 0, len(work), 0.0
    for j in range(stop if dispersed and not survival else 0):
        marked[j], marked[block + j] = work[j], times(work[j], float(j))
        marked[2 * block + j] = times(work[j], harmonic)
        harmonic += 1 / (k + j)
    ahead, step = (work, 0) if survival else (marked, block)
    for n in range(lowest, lowest + width):
        alpha, mu = filters[at + n - lowest], means[n]
        if alpha.real == 0:
            beta[n - lowest] = 0
            continue
        if where[g, n, STAMP] != state[EPOCH] or where[g, n, REACH] < stop - 1:
            if dispersed:
                where[g, n, REACH] = stop
                make_dispersed_row(rows, where[g, n], n, survival, mu, k, depth)
            else:
                make_row(rows, where[g, n], n, survival, mu, model.patches, depth)
        size, low = where[g, n, SIZE], max(where[g, n, LOW], start - 2)
        place = where[g, n, PLACE] + low - where[g, n, LOW]
        count = min(where[g, n, LOW] + size, stop) - low
        a, b = _last_trials(survival, mu, model.patches, n)
        if dispersed:
            s0, s1, s2 = _dots(store, place, size * (survival > 0), ahead, low, step, count)
        else:
            s0, s1, s2 = _dots(store, place, 0, work, low, 1, count)
        d0, d1 = as_float(times(s0, alpha)), as_float(times(s1, alpha))
        d2 = as_float(times(s2, alpha))
        if dispersed:
            beta[n - lowest] = s0
            if a:
                u0, u1, u2 = _dots(store, place, size, work, low + 1, 0, count)
                beta[n - lowest] = plus(times(s0, 1 - a), times(u0, a))
                by_survival += n * (as_float(times(u0, alpha)) - d0)
                d0 = (1 - a) * d0 + a * as_float(times(u0, alpha))
                d1 = (1 - a) * d1 + a * as_float(times(u1, alpha))
                d2 = (1 - a) * d2 + a * as_float(times(u2, alpha))
            excess = (d1 - mu * d0) / (k + mu)
            by_mu = excess * k / mu if mu else 0.0
            by_dispersion += d2 - math.log1p(mu / k) * d0 - excess
        else:
            beta[n - lowest] = plus(
                plus(times(s0, (1 - a) * (1 - b)), times(s1, a * (1 - b) + b * (1 - a))),
                times(s2, a * b),
            )
            by_survival += n * ((1 - b) * (d1 - d0) + b * (d2 - d1))
            by_mu = (1 - a) * (d1 - d0) + a * (d2 - d1)
        for j in range(2, len(gradient)):
            gradient[j] += by_mu * by_term[s, g, j - 2, n]
    gradient[0], gradient[1] = by_survival, by_dispersion


@force_inline
def _dots(
    a: Numbers, at: int, a_step: int, b: Numbers, start: int, b_step: int, size: int
) -> tuple[Number, Number, Number]:
    """Three dot products, each a further step along `a` and along `b`."""
    i, di, j, dj = np.uint64(at), np.uint64(a_step), np.uint64(start), np.uint64(b_step)
    s0 = s1 = s2 = a.dtype.type(0)
    for k in range(np.uint64(max(size, 0))):
        s0 = plus(s0, times(a[i + k], b[j + k]))
        s1 = plus(s1, times(a[i + di + k], b[j + dj + k]))
        s2 = plus(s2, times(a[i + di + di + k], b[j + dj + dj + k]))
    return s0, s1, s2
