"""Words on numbers that are right, but are easily taken for something else."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from .diagnosis import as_option
from .predictor import Predictor, at_level, formula_of, labels, variables_of
from .solution import Solution

_BRACKETS = r"\((?:[^()]|\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\))*\)"


def far_intercepts(solution: Solution, rates: Collection[str] = ()) -> list[str]:
    """A note on each intercept that lies far from all the data, by default of every rate."""
    chosen = (p for p in solution.problem.predictors if not rates or p.parameter.name in rates)
    return [note for predictor in chosen if (note := _far_intercept(solution, predictor))]


def _far_intercept(solution: Solution, predictor: Predictor) -> str:
    parameter, formula, counts, far = predictor.parameter, predictor.formula, solution.counts, []
    if not (formula.variables and formula.absolute & set(predictor.terms)):
        return ""

    def centred(match: re.Match[str]) -> str:
        with suppress(ValueError):  # A piece may be no formula on its own.
            alone = Predictor.of(parameter, formula_of(parameter, f"~ {match[0]}", counts), counts)
            if any(_beyond(0, x, ranges=1) for x in alone.columns[alone.used].T):
                far.append(f"{match[0]} = 0" if match[0].endswith(")") else f"{match[0]} 0")
                return f"center({match[0]})"
        return match[0]

    names = "|".join(map(re.escape, sorted(formula.variables, key=len, reverse=True)))
    factor = rf"\(\s*1\s*\|[^()]*\)|`[^`]+`|(?:{names})(?![\w.(])|[\w.]+(?:{_BRACKETS})?"
    option = as_option(parameter.name, re.sub(factor, centred, formula.text))
    return bool(far) * (
        f"the intercept of {parameter.name} is at {' and '.join(dict.fromkeys(far))}, far outside "
        f"the survey's values, so it is no typical {parameter.name}. To centre it, fit {option}."
    )


def of_prediction(
    solution: Solution, predictor: Predictor, frame: pd.DataFrame, is_table: bool
) -> Iterator[str]:
    """Why rows of `predict` may not be what their labels say."""
    parameter, formula, years = predictor.parameter, predictor.formula, solution.counts.periods
    name, used = parameter.name, [x for x in frame if x in formula.variables + formula.groups]
    zeros = (p for p in solution.problem.predictors if p.parameter.role == "inflation")
    of_zeros = [x for p in zeros for x in p.formula.variables if parameter.role == "size"]
    for column in (x for x in frame if x not in used + of_zeros):
        # A table may carry more than a rate needs, if that is not what tells its rows apart.
        varies = not used or frame[column].groupby([frame[x] for x in used]).nunique().max() > 1
        misspelt = get_close_matches(str(column).lower(), set(formula.groups) - set(used))
        if column == "year" and parameter.level == "site":
            if set(labels(frame["year"].to_numpy())) - {str(years[0])}:
                yield (
                    f"{name} is that of the first year, {years[0]}, whatever the column year says. "
                    "For each year's total call fit.abundance(total=True), for each site "
                    "fit.abundance(), and for later years fit.forecast(years)."
                )
        elif misspelt or not is_table or (varies and not (used and column in ("site", "visit"))):
            advice = _to_use(solution, predictor, str(column), frame)
            yield f"{name} does not depend on {column}, so that column has no effect. {advice}"
    last = pd.to_numeric(frame["year"], errors="coerce").max() if "year" in used else None
    if parameter.level == "interval" and last == years[-1]:
        yield (
            f"a time step has the year at its start, so {name} at year {years[-1]} is for the step "
            f"after the survey. fit.predict({name!r}) gives the survey's own steps."
        )
    for column in used:
        yield from _unseen(solution, predictor, str(column), frame[column])


def _to_use(solution: Solution, predictor: Predictor, column: str, frame: pd.DataFrame) -> str:
    parameter, known = predictor.parameter, variables_of(solution.counts)
    model = solution.problem.model
    if column not in known:
        close = get_close_matches(column.lower(), [x for x in known if x not in frame], 1)
        return f"Did you mean {close[0]}?" if close else f"The survey has {', '.join(known)}."
    users = (p for p in solution.problem.predictors if column in p.formula.variables)
    advice = [f"fit.predict({p.parameter.name!r}, ...) does use it." for p in users][:1]
    with suppress(ValueError):  # A rate cannot vary more finely than its level.
        at_level(parameter, column, known[column])
        plain = column if column.isidentifier() else f"`{column}`"
        term = {"year": "C(year)", "site": "(1|site)"}.get(column, plain)
        if parameter in model.parameters and (column != "site" or model.independent_sites):
            option = as_option(parameter.name, f"{predictor.formula.text} + {term}")
            advice.append(f"To let {parameter.name} vary so, fit {option}.")
    return " ".join(advice) or f"Its formula is {predictor.formula.text}."


def _unseen(
    solution: Solution, predictor: Predictor, column: str, given: pd.Series
) -> Iterator[str]:
    """Values that may be in other units than the survey's, such as year 3 for 2003."""
    counts, name = solution.counts, predictor.parameter.name
    seen = pd.Series(variables_of(counts)[column].ravel()).dropna()
    if column == "site" and column in predictor.formula.groups:
        if new := set(labels(given.to_numpy())) - set(counts.sites):
            yield (
                f"site {min(new)!r} is not in the survey, so it gets the {name} of a typical site. "
                f"fit.predict({name!r}) gives the survey's own sites."
            )
    elif seen.dtype.kind in "if":
        far = given[_beyond(pd.to_numeric(given, errors="coerce"), seen, ranges=10)]
        if len(far):
            yield (
                f"{column} {far.iloc[0]} is far outside the survey's values, {seen.min():g} to "
                f"{seen.max():g}. Give {column} in those units, even if the formula rescales it."
            )


def _beyond(x: Any, values: Any, ranges: float) -> Any:
    """Whether x is further from the values, which must vary, than so many times their range."""
    low, high = values.min(), values.max()
    return (high > low) & (np.maximum(low - x, x - high) > ranges * (high - low))
