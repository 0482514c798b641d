"""Formulas that can be fitted, but are probably not what was meant."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from ..common.types import Array
from ..surveys.counts import Counts
from .predictor import Predictor
from .problem import Problem

#: A term such as x^2 or scale(x)^2, outside any brackets.
_LONE_POWER = re.compile(
    r"[~+]\s*((?:`[^`]+`|[\w.]+(?:\([^()]*\))?)\s*(?:\^|\*\*)\s*\d+)(?![^(]*\))"
)
#: No efforts differ by a factor of e to this power.
_VAST = 25


def slips(problem: Problem) -> list[str]:
    counts = problem.survey.counts
    return [
        f"{p.parameter.name}: {message}"
        for p in problem.predictors
        for message in (*p.formula.advice, *_of_terms(p, counts), *_of_offsets(p, counts))
    ]


def _of_terms(predictor: Predictor, counts: Counts) -> Iterator[str]:
    formula = predictor.formula
    if power := _LONE_POWER.search(formula.text):
        yield (
            f"as in R, {power[1]} crosses a term with itself and adds nothing. For the power, "
            f"write I({power[1]})."
        )
    for name in sorted(x for x in formula.plain if predictor.seen[x].dtype == object):
        each = f"and each gets a coefficient. If that is meant, write C({name}). For a slope"
        values = pd.Series(predictor.seen[name].unique())
        if name in counts.dates:
            yield f"{name} holds dates, {each} over the season use day, the day of the year."
        elif len(values) > 12 and values.str.match(r"\d\d?:\d\d").all():
            yield f"{name} holds times, {each} give them as hours, such as 6.5."


def _of_offsets(predictor: Predictor, counts: Counts) -> Iterator[str]:
    for name, x in predictor.formula.offsets.items():
        if re.search(r"log\w*\(", name) or x.min() < 0:
            continue
        # Logarithms are seldom round numbers, or far apart. The counts must speak against it too.
        doubtful = x.min() > 0 and (np.ptp(x) > 5 or np.allclose(x, x.round(2), 0, 1e-9))
        doubtful = doubtful and not re.search(r"(?i)log|(?<![a-z])ln", name)
        if np.ptp(x) > _VAST or (doubtful and _counts_follow(x, predictor, counts)):
            yield (
                f"{name} runs from {x.min():.4g} to {x.max():.4g}, and seems to lack a log. An "
                f"offset is added on the {predictor.parameter.link} scale: write "
                f"offset(log{name.removeprefix('offset')})."
            )


def _counts_follow(x: Array, predictor: Predictor, counts: Counts) -> bool:
    """Whether the counts are clearly nearer in proportion to x than to exp(x)."""
    if predictor.parameter.link != "log":
        return False
    offset = np.ones(predictor.used.shape)
    offset[predictor.used] = x
    years = {"site": slice(1), "interval": slice(1, None)}
    y = counts.values[:, years.get(predictor.parameter.level, slice(None))]
    offset = np.broadcast_to(offset.reshape(offset.shape + (1,) * (y.ndim - offset.ndim)), y.shape)
    y, offset = y[~np.isnan(y)], offset[~np.isnan(y)]
    return bool(y.size and y @ (log_softmax(np.log(offset)) - log_softmax(offset)) > 3)
