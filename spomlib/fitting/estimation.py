"""A fit from end to end: from a model, its counts and a user's formulas to a `Solution`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.limits import refuse_over
from spomlib.common.progress import EVALUATIONS, progress
from spomlib.surveys.counts import Counts

from .design.formula_warnings import formula_warnings
from .design.formulas import VERSION
from .design.predictor import Predictor, formula_of
from .design.terms import MAX_COEFFICIENTS
from .diagnostics import advice
from .diagnostics.identifiability import diagnose
from .given_start import starting_point
from .messages import FitWarning
from .optimize.multistart import multistart
from .parameters import checked_rate, refuse_unknown, without_use
from .priors import Priors
from .protocol import Model
from .random_effects.marginal import MarginalLikelihood
from .random_effects.search import maximize_marginal
from .solution import Solution

#: Where the search starts a random effect's standard deviation.
_FIRST_SD = 0.3


def maximum_likelihood(
    model: Model, counts: Counts, given: Mapping[str, Any], priors: Any = None, start: Any = None
) -> Solution:
    """Fit, and warn the caller's caller of any reason not to trust the result."""
    counts, left_out = complete_cases(model, counts, given)
    likelihood = build_likelihood(model, counts, given)
    doubts = formula_warnings(likelihood)
    for message in doubts:  # Before the search, which a slip can make long.
        warnings.warn(message, FitWarning, stacklevel=3)
    with progress("fitting", unit=EVALUATIONS):
        try:
            solution = _maximum(likelihood, priors, start)
        except ValueError as error:
            before = [*doubts, "Then the search failed:"] if doubts else []
            error.args = (" ".join([*before, str(error)]),)
            raise
        likelihood, mle, checks = solution.likelihood, solution.mle, solution.checks
    cautions = model.cautions(likelihood.survey, likelihood.fixed)
    mle.warnings[:] = [*left_out, *cautions, *advice.doubtful_priors(likelihood), *mle.warnings]
    mle.warnings.extend(advice.weak_detection(likelihood, mle))
    mle.warnings.extend(advice.warnings_of(likelihood, checks))
    solution.warn(stacklevel=3)
    mle.warnings[:0] = doubts
    return solution


def _maximum(likelihood: MarginalLikelihood, priors: Any, start: Any) -> Solution:
    sds = {group.sd: _FIRST_SD for group in likelihood.sds}
    starts = [{**x, **sds} for x in likelihood.model.starts(likelihood.survey, likelihood.fixed)]
    if priors is not None:
        likelihood = replace(likelihood, priors=_priors(likelihood, priors, starts[0]))
    points = [likelihood.start(rates) for rates in starts]
    given = [] if start is None else [starting_point(likelihood, points[0], start)]
    rival, doubts = -np.inf, list[str]()
    if likelihood.sds:  # Its evaluations cost too much for several starts.
        likelihood, maximum, doubts = maximize_marginal(likelihood, starts[0], given)
    else:
        maximum, rival = multistart(likelihood, points + given)
    for prior in likelihood.priors.own:
        prior.refuse_corner(likelihood.basis[likelihood.names.index(prior.name)] @ maximum.z)
    mle = diagnose(likelihood, maximum, rival)
    mle.warnings.extend(doubts)
    return Solution(likelihood, mle, likelihood.effects(maximum.z))


def _priors(likelihood: MarginalLikelihood, given: Any, rough: Mapping[str, float]) -> Priors:
    if isinstance(given, str) and given == "weak":
        probabilities = {p.name: 0.5 for p in likelihood.model.parameters if p.link == "logit"}
        return Priors(centre=likelihood.basis @ likelihood.start({**rough, **probabilities}))
    priors = Priors.of(given, likelihood.names)
    for prior in priors.own:
        if likelihood.is_aliased(likelihood.names.index(prior.name)):
            raise ValueError(
                f"{prior.label} repeats other terms of its formula, so it can take no prior: "
                "leave out the term that repeats"
            )
    return priors


def build_likelihood(
    model: Model,
    counts: Counts,
    given: Mapping[str, Any],
    version: int = VERSION,
    most: int = MAX_COEFFICIENTS,
) -> MarginalLikelihood:
    """Formulas are read as in that version of saved fits, and may make `most` columns in all."""
    survey, parameters = model.prepare(counts), model.parameters
    counts = survey.counts
    refuse_unknown(parameters, given, repr(model))
    if np.isnan(counts.values).all():
        raise ValueError("there is nothing to fit: every count is missing")
    predictors, fixed, total = [], {}, 0
    unused = without_use(parameters, given, counts.shape)
    for parameter in parameters:
        usual = "~ 1" if parameter.estimated else parameter.default
        value = given.get(parameter.name, unused.get(parameter.name, usual))
        if not isinstance(value, str):
            fixed[parameter.name] = checked_rate(parameter, value, counts.shape)
        elif 0 in parameter.shape(counts.shape):
            raise ValueError(
                f"the survey has one period, so {parameter.name} cannot be estimated: leave it out"
            )
        else:
            formula = formula_of(parameter, value, counts, version)
            predictors.append(Predictor.of(parameter, formula, counts, most))
            total += len(predictors[-1].terms)
            refuse_over(most, total, "the number of coefficients in the model")
    return replace(MarginalLikelihood.of(model, survey, predictors, fixed), unused=tuple(unused))


def complete_cases(
    model: Model, counts: Counts, given: Mapping[str, Any]
) -> tuple[Counts, list[str]]:
    """The counts whose visits have every covariate that they need, and a word on the others."""
    messages = []
    for parameter in (p for p in model.parameters if isinstance(given.get(p.name), str)):
        formula = formula_of(parameter, given[parameter.name], counts)
        for name in formula.variables + formula.groups:
            if parameter.level != "visit" or name not in counts.covariates:
                continue
            unknown = pd.isna(counts.covariates[name])
            lost = ~np.isnan(counts.values) & (unknown[..., None] if counts.classes else unknown)
            if lost.any():
                i, t, v = np.argwhere(lost)[0][:3]
                messages.append(
                    f"{lost.sum():,} of the counts {'was' if lost.sum() == 1 else 'were'} left "
                    f"out: {parameter.name} needs {name}, which is missing there (first at site "
                    f"{counts.sites[i]}, year {counts.periods[t]}, visit {counts.visits[v]}). To "
                    "compare this fit with another, fit that one to this fit's counts."
                )
                counts = replace(counts, values=np.where(lost, np.nan, counts.values))
    return counts, messages
