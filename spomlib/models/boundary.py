"""The gradient where a rate is exactly 0 or 1.

There the derivative depends on histories that the model forbids, which the engine never visits.
"""

from typing import Any

import numpy as np

from spomlib.common.limits import TOLERANCE, LimitError
from spomlib.common.types import Array
from spomlib.fitting.parameters import Rates
from spomlib.fitting.protocol import MISSED, Score, Survey, SurveyWith

from .base import NO_GRADIENT


def one_sided_gradient(model: Any, survey: Survey, rates: Rates) -> dict[str, Array]:
    """∂ log L by each rate in its full shape, from inside the rate's range."""
    score = model.score(survey, rates)
    model.refuse_impossible(survey, rates, score.log_likelihood, NO_GRADIENT)
    if model.on_boundary(rates):
        score = _from_inside(model, survey, rates, score.log_likelihood)
    if model.binomial:
        _add_at_perfect_detection(model, survey, rates, score)
    return score.gradient


def _from_inside(model: Any, survey: Survey, rates: Rates, log_likelihood: Array) -> Score:
    """Step inside by so little that the likelihood moves by no more than rounding."""
    for step in (1e-18, 1e-36, 1e-72):
        inside = dict(rates)
        for parameter in model.parameters:
            if parameter.level != "visit" or not model.binomial:
                shrink = 1 - 2.0**-48 * (parameter.link == "logit")
                rate = rates[parameter.name]
                inside[parameter.name] = np.where(rate == 0, step, rate * shrink)
        fresh = SurveyWith(survey.counts, survey.y, model.new_cache(survey.y))
        score = model.score(fresh, inside, tolerance=TOLERANCE * step)
        if np.allclose(score.log_likelihood, log_likelihood, rtol=1e-11, atol=1e-10):
            return score
    raise LimitError("the gradient at this rate of 0 or 1 is too steep for floating point")


def _add_at_perfect_detection(model: Any, survey: Survey, rates: Rates, score: Score) -> None:
    """At p = 1 the usual formula is 0/0, and the derivative is y − (y + 1) L(y + 1)/L(y)."""
    perfect = (model.detection(rates) == 1) & (survey.y != MISSED)
    derivative = np.zeros(survey.y.shape)
    for visit in np.argwhere(perfect.any(axis=0)):
        index = (perfect[(slice(None), *visit)], *visit)
        y = survey.y.copy()
        y[index] += 1
        bumped = model.by_site(SurveyWith(survey.counts, y, model.new_cache(y)), rates)
        derivative[index] = y[index] * (1 - np.exp(bumped - score.log_likelihood)[index[0]]) - 1
    model.add_detection_gradient(score.gradient, derivative, rates)
