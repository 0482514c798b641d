"""Formulas that can be fitted, but are probably not what was meant."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spomlib.surveys.counts import Counts

from ..likelihood import Likelihood
from .predictor import Predictor

#: A term such as x^2 or scale(x)^2, outside any brackets.
_LONE_POWER = re.compile(
    r"[~+]\s*((?:`[^`]+`|[\w.]+(?:\([^()]*\))?)\s*(?:\^|\*\*)\s*\d+)(?![^(]*\))"
)
#: No efforts differ by a factor of e to this power.
_VAST = 25


def formula_warnings(likelihood: Likelihood) -> list[str]:
    counts = likelihood.survey.counts
    return [
        f"{p.parameter.name}: {message}"
        for p in likelihood.predictors
        for message in (*p.formula.advice, *_of_terms(p, counts), *_of_offsets(p))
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


def _of_offsets(predictor: Predictor) -> Iterator[str]:
    """Efforts are above 0. Their logs may be too, but then the name says so, or exp(x) is round."""
    for name, x in predictor.formula.offsets.items():
        if re.search(r"log\w*\(", name) or x.min() < 0 or not np.ptp(x):
            continue
        named = re.search(r"(?i)(?<!o)log|(?<![a-z])ln", name)  # But not ecology.
        is_log = named or (x.max() < 15 and np.allclose(np.exp(x), np.exp(x).round(4), 0, 1e-7))
        if np.ptp(x) > _VAST or (not is_log and (x.min() > 0 or np.ptp(x) > 5)):
            yield (
                f"{name} runs from {x.min():.4g} to {x.max():.4g}, and seems to lack a log. An "
                f"offset is added on the {predictor.parameter.link} scale: write "
                f"offset(log{name.removeprefix('offset')}). If it holds logs, put log in its name."
            )
