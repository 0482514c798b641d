"""The search for a maximum with random effects, which begins from the cheaper one without them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spomlib.common.types import Array

from ..likelihood import Likelihood
from ..optimize.trust_region import EXTREME, LocalMaximum, maximize, polish
from .marginal import COARSE, MarginalLikelihood

#: The error in log L that the quadrature may leave.
_ACCURACY = 0.02

#: That error is measured again after a longer move than this, in squared standard errors.
_FAR = 0.25


def maximize_marginal(
    likelihood: MarginalLikelihood, rates: Mapping[str, float], given: Sequence[Array]
) -> tuple[MarginalLikelihood, LocalMaximum, list[str]]:
    """The likelihood with enough nodes, its maximum, and a warning if no number was enough.

    The search starts from rough `rates`, and from any z that is `given`.
    """
    own, priors = likelihood.own, likelihood.priors
    plain = Likelihood(likelihood.model, likelihood.survey, own, likelihood.fixed, priors=priors)
    plain, z = plain.rough(), plain.start(rates)
    plain.refuse_impossible(z)
    found = maximize(plain, z).z
    linked = plain.linked(plain.basis @ found)
    # A model that lacks the effects may have been driven to an edge, which is no place to begin.
    if not plain.faint_detection(plain.natural(linked), margin=3):
        for p, _, at in plain.blocks():
            eta = linked[p.parameter.name]
            if eta.min() > -EXTREME and (eta.max() < EXTREME or p.parameter.role == "size"):
                z[at] = found[at]
    coarse = replace(likelihood, order=COARSE, guessing=True).rough()
    z = np.concatenate([z, likelihood.start(rates)[len(z) :]])
    maximum = maximize(coarse, z, coarse.first_information(z))
    for start in given:
        with suppress(ValueError):  # Its own integrals leave those of the first search in place.
            other = maximize(coarse.on(likelihood.survey.counts), start)
            maximum = max(maximum, other, key=lambda x: x.log_likelihood)
    error, move = 0.0, np.inf
    while move > _FAR:
        z = maximum.z
        if likelihood.by_sites:
            likelihood, error = _with_enough_nodes(likelihood, z)
        maximum = maximize(likelihood, z, maximum.information)
        move = (maximum.z - z) @ maximum.information @ (maximum.z - z) * bool(likelihood.by_sites)
    message = (
        f"the integral over the sites' effects is uncertain by {error:.2g} in the log-likelihood. "
        "The sites differ too much for normal effects: try covariates, or fewer (1|site) terms."
    )
    return likelihood, polish(likelihood, maximum), [message] * bool(error > _ACCURACY)


def _with_enough_nodes(likelihood: MarginalLikelihood, z: Array) -> tuple[MarginalLikelihood, float]:
    """The likelihood whose quadrature suits z, and that one's error."""
    value = likelihood.centred(linked := likelihood.at_mode(z))
    while True:
        finer = likelihood.finer()
        error = abs((better := finer.centred(linked)) - value)
        if error < _ACCURACY or not finer.affordable:
            return likelihood, error
        likelihood, value = finer, better
