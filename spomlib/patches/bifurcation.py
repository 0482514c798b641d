"""Where the limit map goes in the long run, over a range of models."""

from collections.abc import Iterable

import numpy as np

from spomlib.common.arguments import non_negative, whole
from spomlib.common.limits import MAX_STEPS, MAX_VALUES, refuse_over
from spomlib.common.types import Array

from .chains.infinite_patch import InfinitePatch
from .colonization import Family


def bifurcation_diagram(
    models: Iterable[InfinitePatch], x0: float, *, transient: int = 2000, keep: int = 200
) -> Array:
    """The late points of each model's orbit, to plot against the parameter that varies.

    Parameters
    ----------
    models : collections.abc.Iterable of InfinitePatch
        One model for each value of the parameter.
    x0 : float
        The occupancy at which every orbit starts, at least 0.
    transient : int
        The number of points to pass over: 2,000 by default.
    keep : int
        The number of points to return after them: 200 by default.

    Returns
    -------
    numpy.ndarray
        Of shape (model, keep), with each row in the order of its orbit.

    Examples
    --------
    A fixed point, and a cycle of two points:

    >>> import spomlib as sp
    >>> models = [sp.InfinitePatch(s=0.3, mu=sp.Ricker(r), N=200) for r in (1, 4)]
    >>> sp.bifurcation_diagram(models, x0=0.5, keep=4).round(4)
    array([[0.1527, 0.1527, 0.1527, 0.1527],
           [0.5167, 1.2265, 0.5167, 1.2265]])
    """
    models, x0 = list(models), non_negative("x0", x0)
    if not models or not all(isinstance(model, InfinitePatch) for model in models):
        raise ValueError("models must be one or more InfinitePatch models")
    transient = whole("transient", transient, limit=MAX_STEPS)
    keep = whole("keep", keep, least=1, limit=MAX_STEPS)
    refuse_over(100 * MAX_VALUES, len(models) * transient, "the steps of all the transients")
    refuse_over(MAX_VALUES, len(models) * keep, "the number of points")
    first = models[0].mu
    if isinstance(first, Family) and all(type(model.mu) is type(first) for model in models):
        s, x = np.array([model.s for model in models]), np.full(len(models), x0)
        fields = {name: np.array([vars(m.mu)[name] for m in models]) for name in vars(first)}
        points = np.empty((keep, len(models)))
        with np.errstate(all="ignore"):
            for t in range(-transient, keep):
                points[max(t, 0)] = x
                x = s * (x + first.formula(x, **fields))
        if np.isfinite(points).all():
            return points.T
    # One orbit at a time takes any μ, and says which orbit overflows.
    return np.array([model.orbit(x0, transient + keep - 1)[transient:].copy() for model in models])
