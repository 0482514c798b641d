"""Profile-likelihood confidence intervals."""

import math
import warnings

import numpy as np
from scipy import linalg, optimize

from spomlib.common.types import Array

from ..diagnostics.identifiability import MLE
from ..likelihood import Likelihood
from ..messages import FitWarning
from ..optimize.trust_region import LocalMaximum, maximize

#: An end that lies further than this on the link scale is the end of the rate's range.
_REACH = 30.0

#: How near the signed root must come to its quantile: a thousandth of its value at 95%.
_CLOSE = 2e-3


def profile_end(
    likelihood: Likelihood, mle: MLE, top: LocalMaximum, index: int, quantile: float
) -> tuple[float, Array]:
    """Where the signed root of the deviance, with one coefficient held, reaches `quantile`.

    With it comes the z of the profile there, or of its furthest point if it has no end.
    """
    row, sign = likelihood.basis[index], math.copysign(1, quantile)
    if likelihood.is_aliased(index):
        return sign * math.inf, top.z
    unit, others = np.linalg.norm(row), linalg.null_space(row[None])
    # The other coefficients start where the normal approximation would put them.
    ridge = np.linalg.solve(top.information + 0.5 * np.eye(len(row)), row)
    ridge = sign * ridge * unit / (row @ ridge) if row @ ridge > 0 else sign * row / unit
    visited, likelihood = {0.0: top}, likelihood.rough()

    def excess(distance: float) -> float:
        if distance not in visited:
            nearest = min(visited, key=lambda known: abs(known - distance))
            start = visited[nearest].z + (distance - nearest) * ridge
            visited[distance] = maximize(
                likelihood, start, visited[nearest].information, within=others
            )
        drop = top.log_likelihood - visited[distance].log_likelihood
        gap = math.sqrt(2 * min(max(drop, 0), 1e6)) - abs(quantile)
        return gap if abs(gap) > _CLOSE else 0.0

    error = math.inf if mle.notes[index] else math.sqrt(mle.covariance[index, index])
    inside, step = 0.0, min(abs(quantile) * error / unit, 1.5)
    name = "{} ({})".format(*likelihood.names[index])
    while inside < _REACH + abs(mle.beta[index]) / unit and step > 1e-9:
        try:
            if excess(inside + step) >= 0:
                found = optimize.brentq(excess, inside, inside + step, xtol=1e-4 * step)
                break
            # The signed root is nearly straight, so aim just past where its chord arrives.
            rise = (excess(inside + step) - excess(inside)) / step
            aim = -1.1 * excess(inside + step) / rise if rise > 0 else math.inf
            inside, step = inside + step, min(aim, 2 * step + 0.1, 4.0 if rise < 0.003 else 1.5)
        except ValueError as fault:
            if step < 0.05:
                message = (
                    f"the profile of {name} ends early, so its confidence interval is open: {fault}"
                )
                warnings.warn(message, FitWarning, stacklevel=4)
                return sign * math.inf, visited[inside].z
            step /= 3
    else:
        found = math.inf
    if max(maximum.log_likelihood for maximum in visited.values()) > top.log_likelihood + 0.01:
        message = f"the profile of {name} found a higher likelihood, so the fit is not the maximum"
        warnings.warn(message, FitWarning, stacklevel=4)
    last = min(visited, key=lambda known: abs(known - min(found, inside + step)))
    return float(mle.beta[index] + sign * found * unit), visited[last].z
