"""The search for a maximum with random effects, which begins from the cheaper one without them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spomlib.common.limits import LimitError
from spomlib.common.types import Array

from ..likelihood import Likelihood
from ..optimize.trust_region import EXTREME, LocalMaximum, maximize, polish
from .marginal import COARSE, MarginalLikelihood

#: The error in log L that the quadrature may leave.
_ACCURACY = 0.02

#: The further error that fewer nodes may bring to the search, and the engine's tolerance there.
_UNFELT, _TOLERANCE = 3e-4, 1e-7

#: The nodes are tested again after a longer move than this, in squared standard errors.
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
    coarse = replace(likelihood.rough(), order=COARSE, guessing=True)
    z = np.concatenate([z, likelihood.start(rates)[len(z) :]])
    information = coarse.first_information(z)
    coarse = replace(coarse.coarse(), gain=10 * coarse.gain if likelihood.by_sites else coarse.gain)
    maximum = _above_noise(coarse, z, information)
    for start in given:
        with suppress(ValueError):  # Its own integrals leave those of the first search in place.
            other = _above_noise(again := coarse.on(likelihood.survey.counts), start, None)
            if other.log_likelihood > maximum.log_likelihood:
                maximum, likelihood = other, replace(likelihood, integrals=again.integrals)
    try:
        likelihood, maximum, error = _refined(likelihood, maximum)
    except LimitError as fault:
        raise LimitError(
            f"the likelihood rises towards rates that cannot be computed ({fault}). With these "
            "random effects abundance may have no finite estimate: hold detection at a value known "
            "from elsewhere, or leave out an effect"
        ) from None
    if (last := likelihood.integrals.last) is not None:
        error = max(error, last.quadrature.past_ceiling(last.weights))
    message = (
        f"the integral over the sites' effects is uncertain by {error:.2g} in the log-likelihood. "
        "The sites differ too much for normal effects: try covariates, or fewer (1|site) terms."
    )
    return likelihood, maximum, [message] * bool(error > _ACCURACY)


def _refined(
    likelihood: MarginalLikelihood, maximum: LocalMaximum
) -> tuple[MarginalLikelihood, LocalMaximum, float]:
    """From a rough maximum: the likelihood with enough nodes, its maximum, and their error."""
    error, quick = 0.0, likelihood
    for _ in range(4):
        z = maximum.z
        if likelihood.by_sites:
            likelihood, error, quick = _with_enough_nodes(likelihood, maximum)
        maximum = _above_noise(replace(quick, tolerance=_TOLERANCE), z, maximum.information)
        move = maximum.z - z
        if not likelihood.by_sites or move @ maximum.information @ move < _FAR:
            break
    maximum = polish(quick, maximum)
    if quick.along:
        value = likelihood.evaluate(maximum.z, likelihood.tolerance)[0]
        maximum = maximum._replace(log_likelihood=value)
    return likelihood, maximum, error


def _with_enough_nodes(
    likelihood: MarginalLikelihood, maximum: LocalMaximum
) -> tuple[MarginalLikelihood, float, MarginalLikelihood]:
    """The likelihood whose quadrature suits a maximum, its error, and one for the search.

    That has fewer nodes along each effect where they are no further off than its own.
    """
    linked, errors = likelihood.at_mode(maximum.z), (1 + np.diag(maximum.information)) ** -0.5

    def measured(x: MarginalLikelihood) -> Array:
        """log L, and then its gradient in standard errors."""
        value = replace(x, tolerance=_TOLERANCE).centred(linked)
        return np.append(value, x.by_coordinate(x.score(linked, _TOLERANCE)) * errors)

    own = measured(likelihood)
    while True:
        gaps = np.abs((better := measured(finer := likelihood.finer())) - own)
        if gaps[0] < _ACCURACY or not finer.affordable:
            break
        likelihood, own = finer, better
    quick, effects = likelihood, range(likelihood.mixing, len(likelihood.by_sites))
    for i in effects if len(likelihood.by_sites) > 1 or gaps.max() < _UNFELT else ():
        for few in (few for few in (3, COARSE, 9) if few < likelihood.order):
            trial = replace(quick, along=(*quick.orders[:i], few, *quick.orders[i + 1 :]))
            with suppress(ValueError):
                if np.abs(measured(trial) - own).max() < max(_UNFELT, gaps.max() / 2):
                    quick = trial
                    break
    return likelihood, float(gaps[0]), quick


def _above_noise(
    likelihood: MarginalLikelihood, z: Array, information: Array | None
) -> LocalMaximum:
    """Stop where three steps in a row fail, since the likelihood jumps when nodes move."""
    values: list[float] = []

    def stuck(z: Array, value: float) -> bool:
        values.append(value)
        return bool(likelihood.by_sites) and values[-4:] == [value] * 4

    return maximize(likelihood, z, information, enough=stuck)
