"""How much the answer depends on the model: one refit for each source of variation."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.arguments import tails
from spomlib.common.progress import progress

from ..diagnostics import advice
from ..estimation import maximum_likelihood
from ..messages import AIC_WITH_PRIORS, FitWarning
from ..protocol import Model
from ..solution import Solution
from .abundance import in_total
from .indices import trend
from .prediction import wald_quantiles

_COLUMNS = [
    "aic", "delta_aic", "growth", "growth_lower", "growth_upper", "total", "total_lower",
    "total_upper", "option", "note", "trend", "trend_lower", "trend_upper",
]  # fmt: skip


def sensitivity_table(solution: Solution, level: float) -> pd.DataFrame:
    tails(level)
    if priors := solution.likelihood.priors:
        warnings.warn(AIC_WITH_PRIORS, FitWarning, stacklevel=3)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The notes carry them.
        rows = {"as fitted": {"option": "", **_answers(solution, level)}}
        with progress("Refitting", unit="model", items=list(_richer(solution))) as richer:
            for source, option, model, given in richer:
                try:
                    refit = maximum_likelihood(model, solution.counts, given, priors.as_given)
                    answers = _answers(refit, level)
                except (ValueError, OverflowError) as error:
                    answers = {"note": f"could not be fitted: {error}"}
                rows[source] = {"option": option, **answers}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="source"), _COLUMNS)
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def _richer(solution: Solution) -> Iterator[tuple[str, str, Model, dict[str, Any]]]:
    """Each source that the model lacks and could have: its option, model and formulas."""
    likelihood = solution.likelihood
    given = {**likelihood.held, **{p.parameter.name: p.formula.text for p in likelihood.own}}
    for check in solution.checks:
        if not (option := advice.remedy(likelihood, check)):
            continue
        if formula := advice.formula_with(likelihood, check):
            yield check.source, option, likelihood.model, given | {check.rate: formula}
        else:
            yield check.source, option, likelihood.model.richer()[check.source][1], given


def _answers(solution: Solution, level: float) -> dict[str, Any]:
    likelihood, mle = solution.likelihood, solution.mle
    totals = in_total(solution, level)
    by_year = totals.groupby("year")["mean"].sum().to_numpy()
    failing = [x.source for x in solution.checks if x.verdict == "fails" and not x.underdispersed]
    notes = ["did not converge"] * (not mle.converged) + sorted(set(mle.notes) - {""})
    notes += ["weak detection, barely identifiable"] * bool(advice.weak_detection(likelihood, mle))
    notes += [f"fails on {', '.join(failing)}"] * bool(failing)
    notes += ["underdispersed"] * any(check.underdispersed for check in solution.checks)
    answers = {
        "aic": 2 * (likelihood.basis.shape[1] - mle.log_likelihood),
        "total": by_year[-1],
        "note": "; ".join(notes),
    }
    if likelihood.model.stages is None:
        answers |= {f"total_{end}": totals[end].iloc[-1] for end in ("lower", "upper")}
    with suppress(ValueError):  # One year, or one with no animals, has no trend.
        ends = trend(solution, None, None, level)
        answers |= dict(zip(("trend", "trend_lower", "trend_upper"), ends, strict=True))
    return answers | _growth(solution, by_year, level)


def _growth(solution: Solution, totals: Any, level: float) -> dict[str, float]:
    """The rate of growth at mean covariates or, with none estimated, the total's yearly factor."""
    for predictor, at, _ in solution.likelihood.blocks():
        if predictor.parameter.role == "growth":
            row, mle = predictor.columns[predictor.used].mean(axis=0), solution.mle
            eta = row @ mle.beta[at] + predictor.offset[predictor.used].mean()
            error = np.inf if any(mle.notes[at]) else np.linalg.norm(row @ solution.error_axes[at])
            reach = wald_quantiles(solution, predictor, level).max() * error
            ends = predictor.inverse(np.array([eta, eta - reach, eta + reach]))
            return dict(zip(("growth", "growth_lower", "growth_upper"), ends, strict=True))
    if len(totals) < 2 or totals[0] == 0:
        return {}
    return {"growth": (totals[-1] / totals[0]) ** (1 / (len(totals) - 1))}
