"""Words on numbers that are right, but are easily taken for something else."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..design.predictor import Predictor, at_level, formula_of, labels, variables_of
from ..diagnostics.advice import may_add, sites_alike
from ..messages import as_option
from ..solution import Solution

_BRACKETS = r"\((?:[^()]|\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\))*\)"


def far_intercepts(solution: Solution, rates: Collection[str] = ()) -> list[str]:
    """A note on each intercept that lies far from all the data, by default of every rate."""
    chosen = (p for p in solution.likelihood.predictors if not rates or p.parameter.name in rates)
    return [note for predictor in chosen if (note := _far_intercept(solution, predictor))]


def _far_intercept(solution: Solution, predictor: Predictor) -> str:
    parameter, formula, counts, far = predictor.parameter, predictor.formula, solution.counts, []
    if not (formula.variables and formula.absolute & set(predictor.terms)):
        return ""

    def predictor_of(text: str) -> Predictor:
        return Predictor.of(parameter, formula_of(parameter, text, counts), counts)

    def centred(match: re.Match[str]) -> str:
        with suppress(ValueError):  # A piece may be no formula on its own.
            alone = predictor_of(f"~ {match[0]}")
            if any(_beyond(0, x, ranges=1) for x in alone.columns[alone.used].T):
                far.append(f"{match[0]} = 0" if match[0].endswith(")") else f"{match[0]} 0")
                return f"center({match[0]})"
        return match[0]

    names = "|".join(map(re.escape, sorted(formula.variables, key=len, reverse=True)))
    factor = rf"\(\s*1\s*\|[^()]*\)|`[^`]+`|(?:{names})(?![\w.(])|[\w.]+(?:{_BRACKETS})?"
    text, advice = re.sub(factor, centred, formula.text), ""
    if not far:
        return ""
    with suppress(ValueError):
        both = np.hstack([p.columns[p.used] @ p.basis for p in (predictor, predictor_of(text))])
        differs = np.linalg.matrix_rank(both, 1e-4) > predictor.basis.shape[1]
        advice = f" To centre it, fit {as_option(parameter.name, text)}."
        advice += " That is another model, since an interaction lacks a main effect." * int(differs)
    return (
        f"the intercept of {parameter.name} is at {' and '.join(dict.fromkeys(far))}, far outside "
        f"the survey's values, so it is no typical {parameter.name}.{advice}"
    )


def of_prediction(
    solution: Solution, predictor: Predictor, frame: pd.DataFrame, is_table: bool
) -> Iterator[str]:
    """Why rows of `predict` may not be what their labels say."""
    parameter, formula, years = predictor.parameter, predictor.formula, solution.counts.periods
    name, used = parameter.name, [x for x in frame if x in formula.variables + formula.groups]
    zeros = (p for p in solution.likelihood.predictors if p.parameter.role == "inflation")
    of_zeros = [x for p in zeros for x in p.formula.variables if parameter.role == "size"]
    covariates, keys, idle = {"year", *solution.counts.covariates}, [frame[x] for x in used], []
    ahead = not solution.likelihood.unused
    for column in (x for x in frame if x not in used + of_zeros):
        # A table may carry more than a rate needs, unless a covariate alone tells its rows apart.
        varies = keys and column in covariates and frame[column].groupby(keys).nunique().max() > 1
        misspelt = get_close_matches(str(column).lower(), set(formula.groups) - set(used))
        if column == "year" and parameter.level == "site":
            if set(labels(frame["year"].to_numpy())) - {str(years[0])}:
                yield (
                    f"{name} is that of the first year, {years[0]}, whatever the column year says. "
                    "For each year's total call fit.abundance(total=True), for each site "
                    f"fit.abundance(){', and for later years fit.forecast(years)' * ahead}."
                )
        elif misspelt or varies or not (is_table and used):
            idle.append(str(column))
    if idle:
        advice = _to_use(solution, predictor, idle[0], frame)
        yield f"{name} does not depend on {' or '.join(idle)}, which has no effect here. {advice}"
    last = pd.to_numeric(frame["year"], errors="coerce").max() if "year" in used else None
    if parameter.level == "interval" and last == years[-1]:
        yield (
            f"a time step has the year at its start, so {name} at year {years[-1]} is for the step "
            f"after the survey. fit.predict({name!r}) gives the survey's own steps."
        )
    for group in solution.likelihood.intercepts:
        asked = group.parameter == parameter and group.by in set(used) - {"year"}
        if asked and (new := set(labels(frame[group.by].to_numpy())) - set(group.levels)):
            yield (
                f"{group.by} {min(new)!r} is not in the survey, so it gets the {name} of a "
                f"typical {group.by}. fit.predict({name!r}) gives the survey's own."
            )
    for column in used:
        yield from far_values(solution, str(column), frame[column])


def _to_use(solution: Solution, predictor: Predictor, column: str, frame: pd.DataFrame) -> str:
    parameter, known = predictor.parameter, variables_of(solution.counts)
    likelihood, counts = solution.likelihood, solution.counts
    if column not in known:
        close = get_close_matches(column.lower(), [x for x in known if x not in frame], 1)
        return f"Did you mean {close[0]}?" if close else f"The survey has {', '.join(known)}."
    users = (p for p in solution.likelihood.predictors if column in p.formula.variables)
    advice = [f"fit.predict({p.parameter.name!r}, ...) does use it." for p in users][:1]
    with suppress(ValueError):  # A rate cannot vary more finely than its level, or with gaps.
        values = at_level(parameter, column, known[column])
        plain = column if column.isidentifier() else f"`{column}`"
        term = {"year": "C(year)", "site": "(1|site)"}.get(column, plain)
        text = f"{predictor.formula.text} + {term}"
        varies = len(pd.unique(values.ravel())) > 1
        refused = len(values) > 1 and sites_alike(likelihood)
        refused |= column == "site" and not may_add(likelihood, column)
        if parameter in likelihood.model.parameters and varies and not refused:
            Predictor.of(parameter, formula_of(parameter, text, counts), counts)
            advice.append(
                f"To let {parameter.name} vary so, fit {as_option(parameter.name, text)}."
            )
    return " ".join(advice) or f"Its formula is {predictor.formula.text}."


def far_values(solution: Solution, name: str, given: Any) -> Iterator[str]:
    """Values that may be in other units than the survey's, such as year 3 for 2003."""
    seen = pd.Series(variables_of(solution.counts)[name].ravel()).dropna()
    given = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce")
    if seen.dtype.kind in "if" and len(far := given[_beyond(given, seen, ranges=10)]):
        yield (
            f"{name} {far.iloc[0]} is far outside the survey's values, {seen.min():g} to "
            f"{seen.max():g}. Give {name} in those units, even if the formula rescales it."
        )


def _beyond(x: Any, values: Any, ranges: float) -> Any:
    """Whether x is further from the values, which must vary, than so many times their range."""
    low, high = values.min(), values.max()
    return (high > low) & (np.maximum(low - x, x - high) > ranges * (high - low))
