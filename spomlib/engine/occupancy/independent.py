"""The likelihood and its gradient without dispersal, where each patch is a chain of two states.

This is the recursion of `mean_field`, which is then exact, compiled for the many calls of a fit.
"""

import math
from typing import Any

import numpy as np

from spomlib.common.types import Array, Integers

from ..numerics.jit import compiled, force_inline
from .chain import PHASES


def score(phases: str, y: Integers, *rates: Array) -> tuple[Array, list[Array]]:
    """log L by patch, and its derivatives by occupancy, survival, colonization and detection.

    The visits `y` are (patch, year, visit), and negative where missed. A rate's axes may have
    length 1, and its derivative's have their full length.
    """
    patches, years, _ = y.shape
    log_likelihood, by_occupancy = np.empty((2, patches))
    gradient = [by_occupancy, *np.empty((2, patches, years - 1)), np.empty(y.shape)]
    # Copies have one layout, so that one compiled version serves.
    given = [np.array(x, float, order="C") for x in rates]
    work = np.empty((3, years))
    arrays: list[Any] = [np.ascontiguousarray(y), *given, log_likelihood, *gradient, work]
    _sweeps(*PHASES[phases], *arrays)
    if not log_likelihood.min() > -np.inf:  # After an impossible year, all is NaN.
        return np.fmax(log_likelihood, -np.inf), [np.zeros(x.shape) for x in gradient]
    return log_likelihood, gradient


@force_inline
def _times(product: float, logs: float, factor: float) -> tuple[float, float]:
    """Multiply product · e^logs by a factor, with a logarithm only where it might underflow."""
    if product * factor > 1e-200:
        return product * factor, logs
    return 1.0, logs + np.log(product) + np.log(factor)


@compiled
def _sweeps(
    a: int, b: int, y: Integers,
    occupancy: Array, survival: Array, colonization: Array, detection: Array,
    log_likelihood: Array,
    by_occupancy: Array, by_survival: Array, by_colonization: Array, by_detection: Array,
    work: Array,
) -> None:  # fmt: skip
    """`a` and `b` are those of `PHASES`. By year, `work` keeps π, w / L and u / L."""
    patches, years, visits = y.shape
    for i in range(patches):
        s_at, c_at = min(i, len(survival) - 1), min(i, len(colonization) - 1)
        p_at = min(i, len(detection) - 1)
        occupied = occupancy[min(i, len(occupancy) - 1)]
        empty, product, logs = 1 - occupied, 1.0, 0.0
        for t in range(years):
            weight, in_logs, unseen = 1.0, 0.0, 1.0
            for v in range(visits):
                p = detection[p_at, min(t, detection.shape[1] - 1), min(v, detection.shape[2] - 1)]
                found, missed = y[i, t, v] == 1, y[i, t, v] == 0
                chance = p if found else 1 - p if missed else 1.0
                by_detection[i, t, v] = (int(found) - int(missed)) / max(chance, 1e-300)
                weight, in_logs = _times(weight, in_logs, chance)
                unseen *= 1 - found
            if not unseen:  # The weight is then scaled to 1.
                product, logs = _times(product, logs + in_logs, weight)
                weight = 1.0
            elif in_logs:
                weight *= math.exp(in_logs)
            total = occupied * weight + empty * unseen
            product, logs = _times(product, logs, total)
            pi, rest = occupied * weight / total, empty * unseen / total
            work[0, t], work[1, t], work[2, t] = pi, weight / total, unseen / total
            if t < years - 1:
                s = survival[s_at, min(t, survival.shape[1] - 1)]
                c = colonization[c_at, min(t, colonization.shape[1] - 1)]
                occupied = rest * c * (s if a else 1.0) + pi * (s if a + b else s + c * (1 - s))
                empty = rest * (1 - c * (s if a else 1.0)) + pi * (1 - s) * (1 if a + b else 1 - c)
        log_likelihood[i] = logs + math.log(product)
        g = 0.0  # The derivative of log L in next year's ψ.
        for t in range(years - 1, -1, -1):
            pi, by_pi = work[0, t], 0.0
            if t < years - 1:
                s = survival[s_at, min(t, survival.shape[1] - 1)]
                c = colonization[c_at, min(t, colonization.shape[1] - 1)]
                exposed = a + b * pi
                by_pi = g * ((1 - c) * s - c * b * (1 - s))
                by_survival[i, t] = g * ((1 - c) * pi + c * exposed)
                by_colonization[i, t] = g * (1 - exposed * (1 - s) - pi * s)
            g = work[1, t] - work[2, t] + work[1, t] * work[2, t] * by_pi
            for v in range(visits):
                by_detection[i, t, v] *= pi * (1 + (1 - pi) * by_pi)
        by_occupancy[i] = g
