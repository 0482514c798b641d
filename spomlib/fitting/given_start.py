"""Another fit, or its coefficients, as a point from which a search may start."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.types import Array

from .design.predictor import LINKS
from .likelihood import Likelihood
from .solution import Solution

#: Where on the link scale a rate starts that was held at an end of its range.
_INSIDE = 8.0


def starting_point(likelihood: Likelihood, default: Array, start: Any) -> Array:
    """The z for a user's `start`. A rate that it lacks keeps its place in `default`."""
    if isinstance(start, Solution):
        own, other = likelihood.survey.counts.values, start.counts.values
        if np.array_equal(own, other, equal_nan=True):
            return nearest(likelihood, default, start)[0]
        start = dict(zip(start.likelihood.names, start.mle.beta, strict=True))
    if not isinstance(start, Mapping | pd.Series):
        raise ValueError(f"start must be a fit or its coefficients, not {start!r}")
    given = {(key, "Intercept") if isinstance(key, str) else key: x for key, x in start.items()}
    if not (rates := {name[0] for name in likelihood.names if name in given}):
        raise ValueError(
            f"start has none of this model's coefficients, such as {likelihood.names[:1]}"
        )
    beta = likelihood.basis @ default
    for i, name in enumerate(likelihood.names):
        if name[0] in rates:
            beta[i] = pd.to_numeric(given.get(name, 0.0), errors="coerce")
            if not np.isfinite(beta[i]):
                raise ValueError(
                    f"start gives {given[name]!r} for {name}, which is no finite number"
                )
    return likelihood.coordinates(beta)


def nearest(likelihood: Likelihood, default: Array, other: Solution) -> tuple[Array, bool]:
    """The z whose rates are nearest to those of another fit to the same counts, by least squares
    on the link scale; and whether they are the same, so that this model contains that one."""
    theirs, z = other.likelihood, default.copy()
    linked, same = theirs.linked(other.mle.beta), True
    for name, rate in likelihood.fixed.items():
        same &= name in theirs.fixed and bool(np.all(theirs.fixed[name] == rate))
    for p, _, at in likelihood.blocks():
        name, eta = p.parameter.name, linked.pop(p.parameter.name, None)
        if name in theirs.fixed:
            with np.errstate(divide="ignore", invalid="ignore"):
                eta = np.nan_to_num(
                    LINKS[p.parameter.link][0](theirs.fixed[name]), posinf=_INSIDE, neginf=-_INSIDE
                )
        if eta is None or eta.ndim != p.offset.ndim:
            continue
        own = (x.used for x in theirs.predictors if x.parameter.name == name)
        used, target = np.broadcast_arrays(p.used & next(own, True), eta - p.offset)
        columns = np.broadcast_to(p.columns, (*used.shape, len(p.terms)))[used] @ p.basis
        z[at] = np.linalg.lstsq(columns, target[used])[0]
        same &= np.allclose(columns @ z[at], target[used], atol=1e-6)
    return z, same and not linked
