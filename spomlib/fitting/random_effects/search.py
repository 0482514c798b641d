"""The search for a maximum with random effects, which begins from the cheaper one without them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from spomlib.common.limits import TOLERANCE

from ..likelihood import Likelihood
from ..optimize.trust_region import EXTREME, LocalMaximum, maximize, polish
from .marginal import COARSE, MarginalLikelihood

#: The error in log L that the quadrature may leave.
_ACCURACY = 0.02


def maximize_marginal(
    likelihood: MarginalLikelihood, starts: Sequence[Mapping[str, float]]
) -> tuple[MarginalLikelihood, LocalMaximum, list[str]]:
    """The likelihood with enough nodes, its maximum, and a warning if no number was enough."""
    own = likelihood.own
    plain = Likelihood(likelihood.model, likelihood.survey, own, likelihood.fixed).rough()
    z = plain.start(starts[0])
    plain.refuse_impossible(z)
    found = maximize(plain, z).z
    rates = plain.linked(plain.basis @ found)
    # A model that lacks the effects may have been driven to an edge, which is no place to begin.
    if not plain.faint_detection(plain.natural(rates), margin=3):
        for p, _, at in plain.blocks():
            eta = rates[p.parameter.name]
            if eta.min() > -EXTREME and (eta.max() < EXTREME or p.parameter.role == "size"):
                z[at] = found[at]
    spreads = [p.constant(0.3) for p in likelihood.predictors[len(own) :]]
    maximum = maximize(replace(likelihood, order=COARSE).rough(), np.concatenate([z, *spreads]))
    maximum = maximize(likelihood, maximum.z, maximum.information)
    error = 0.0
    while likelihood.by_sites:
        finer = likelihood.finer()
        linked = likelihood.linked(likelihood.basis @ maximum.z)
        likelihood.add_years(linked, likelihood.effects(maximum.z).year_mode)
        rough, fine = (x.score(linked, TOLERANCE).log_likelihood.sum() for x in (likelihood, finer))
        if (error := abs(fine - rough)) < _ACCURACY or not finer.affordable:
            break
        likelihood, maximum = finer, maximize(finer, maximum.z, maximum.information)
    message = (
        f"the integral over the sites' effects is uncertain by {error:.2g} in the log-likelihood. "
        "The sites differ too much for normal effects: try covariates, or fewer (1|site) terms."
    )
    return likelihood, polish(likelihood, maximum), [message] * bool(error > _ACCURACY)
