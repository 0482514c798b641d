"""From a model, its counts and a user's formulas to the problem that the optimiser solves."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.limits import refuse_over
from spomlib.surveys.counts import Counts

from .design.formulas import VERSION
from .design.predictor import Predictor, formula_of
from .design.terms import MAX_COEFFICIENTS
from .likelihood import Likelihood
from .parameters import checked_rate, refuse_unknown
from .protocol import Model
from .random_effects.marginal import MarginalLikelihood


def build_likelihood(
    model: Model,
    counts: Counts,
    given: Mapping[str, Any],
    version: int = VERSION,
    most: int = MAX_COEFFICIENTS,
) -> Likelihood:
    """Formulas are read as in that version of saved fits, and may make `most` columns in all."""
    survey, parameters = model.prepare(counts), model.parameters
    counts = survey.counts
    refuse_unknown(parameters, given, repr(model))
    if np.isnan(counts.values).all():
        raise ValueError("there is nothing to fit: every count is missing")
    predictors, fixed, total = [], {}, 0
    for parameter in parameters:
        value = given.get(parameter.name, "~ 1" if parameter.estimated else parameter.default)
        if not isinstance(value, str):
            fixed[parameter.name] = checked_rate(parameter, value, counts.shape)
        elif 0 in parameter.shape(counts.shape):
            raise ValueError(
                f"the survey has one period, so {parameter.name} cannot be estimated: hold it "
                "fixed at any value"
            )
        else:
            formula = formula_of(parameter, value, counts, version)
            predictors.append(Predictor.of(parameter, formula, counts, most))
            total += len(predictors[-1].terms)
            refuse_over(most, total, "the number of coefficients in the model")
    plain = Likelihood(model, survey, predictors, fixed)
    return MarginalLikelihood.around(plain) if any(p.formula.groups for p in predictors) else plain


def complete_cases(
    model: Model, counts: Counts, given: Mapping[str, Any]
) -> tuple[Counts, list[str]]:
    """The counts whose visits have every covariate that they need, and a word on the others."""
    messages = []
    for parameter in (p for p in model.parameters if isinstance(given.get(p.name), str)):
        formula = formula_of(parameter, given[parameter.name], counts)
        for name in formula.variables:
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
