"""A fitted rate at given covariates, and the predicted random effects."""

import warnings
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from spomlib.common.arguments import tails
from spomlib.common.types import Array

from ..design.predictor import LINKS, Predictor, at_level, variables_of
from ..diagnostics.identifiability import undetermined
from ..messages import FitWarning
from ..random_effects.intercepts import RandomIntercept
from ..solution import Solution
from .interpretation import of_prediction


def normal_quantile(level: float) -> float:
    return float(ndtri(tails(level)[1]))


def wald_quantiles(solution: Solution, predictor: Predictor, level: float) -> Array:
    """For each term. One that is constant within each year, or other group with a shared effect,
    rests on those few groups, and takes Student's t with the degrees of freedom that they leave."""
    return stdtrit(wald_degrees(solution, predictor), tails(level)[1])


def wald_degrees(solution: Solution, predictor: Predictor) -> Array:
    degrees = np.full(len(predictor.terms), np.inf)
    for group in (x for x in solution.likelihood.shared if x.parameter == predictor.parameter):
        used, index = np.broadcast_arrays(predictor.used & (group.index >= 0), group.index)
        columns = np.broadcast_to(predictor.columns, (*used.shape, len(degrees)))[used]
        _, first, each = np.unique(index[used], return_index=True, return_inverse=True)
        between = (columns == columns[first[each]]).all(axis=0)
        degrees[between] = degrees[between].clip(max=max(len(group.levels) - between.sum(), 1))
    return degrees


def survey_rows(solution: Solution, predictor: Predictor) -> pd.DataFrame:
    """The survey's covariates, as far as a formula tells sites, years and visits apart."""
    parameter, available = predictor.parameter, variables_of(solution.counts)
    axes = zip(("site", "year", "visit"), predictor.offset.shape, strict=False)
    groups = [x for x in solution.likelihood.intercepts if x.parameter == parameter]
    names = [axis for axis, size in axes if size > 1 or axis in predictor.formula.groups]
    names += predictor.formula.groups
    values = {x: at_level(parameter, x, available[x]) for x in names + predictor.formula.variables}
    known = reduce(np.logical_and, (x.index >= 0 for x in groups), predictor.used)
    used, *columns = np.broadcast_arrays(known, *values.values())
    table = {name: x[used] for name, x in zip(values, columns, strict=True)}
    rows = pd.DataFrame(table, pd.RangeIndex(used.sum()))
    return rows.drop_duplicates(ignore_index=True) if groups else rows


def predict(solution: Solution, name: str, data: Any, level: float) -> pd.DataFrame:
    predictor, _ = solution.predictor(name)
    if data is None:
        return at_rows(solution, name, survey_rows(solution, predictor), level)
    table = at_rows(solution, name, frame := _as_frame(data), level)
    is_table = isinstance(data, pd.DataFrame | pd.Series)
    for message in of_prediction(solution, predictor, frame, is_table):
        warnings.warn(message, FitWarning, stacklevel=3)
    return table


def at_rows(solution: Solution, name: str, frame: pd.DataFrame, level: float) -> pd.DataFrame:
    (predictor, at), mle = solution.predictor(name), solution.mle
    columns, offset = predictor.at({str(x): frame[x].to_numpy() for x in frame})
    rows = np.zeros((len(frame), len(mle.beta)))
    rows[:, at] = columns
    lost = undetermined(solution.likelihood, mle.flat, rows) | all(mle.notes[at])
    eta, axes = rows @ mle.beta + offset, rows @ solution.error_axes[: len(mle.beta)]
    quantile = wald_quantiles(solution, predictor, level).max(initial=0)
    variance = np.zeros(len(frame))
    for group, effects, errors, own in _effects(solution):
        if group.parameter.name == name and group.by in frame:
            index = group.places(frame[group.by].to_numpy())
            seen = index >= 0  # A level outside the survey has an effect that is unknown.
            eta, axes = eta + seen * effects[index], axes + seen[:, None] * errors[index]
            variance += np.where(seen, own[index], np.exp(2 * solution.linked()[group.sd]))
            if group in solution.likelihood.shared and seen.all():
                quantile = normal_quantile(level)
    error = np.sqrt((axes**2).sum(axis=1) + variance)
    rate, reach = predictor.inverse(eta), np.where(lost, np.inf, quantile * error)
    table = frame.assign(
        estimate=rate,
        se=np.where(lost, np.inf, error * LINKS[predictor.parameter.link][2](rate)),
        lower=predictor.inverse(eta - reach),
        upper=predictor.inverse(eta + reach),
    )
    for p in solution.likelihood.model.parameters:
        if p.role == "inflation" and predictor.parameter.role == "size":
            table["mean_with_zeros"] = rate * (1 - _beside(solution, p.name, frame))
    return table


def _beside(solution: Solution, name: str, frame: pd.DataFrame) -> Any:
    """Another rate in the same rows, or NaN if they do not say what it is."""
    if name in solution.likelihood.fixed:
        rate = solution.likelihood.fixed[name]
        return rate.item() if rate.size == 1 else np.nan
    if set(solution.predictor(name)[0].formula.variables) - set(frame):
        return np.nan
    return at_rows(solution, name, frame, 0.5)["estimate"].to_numpy()


def random_effects(solution: Solution) -> pd.DataFrame:
    rows = [
        (group.parameter.name, group.by, *row)
        for group, effects, errors, own in _effects(solution)
        for row in zip(group.levels, effects, np.sqrt((errors**2).sum(axis=1) + own), strict=True)
    ]
    return pd.DataFrame(rows, columns=["parameter", "group", "level", "effect", "se"])


def _effects(
    solution: Solution,
) -> Iterator[tuple[RandomIntercept, Array, Array, Array]]:
    """Each group with its effects, how those move along the estimate's error axes,
    and the variance that they have besides."""
    likelihood, effects = solution.likelihood, solution.effects
    for i, group in enumerate(likelihood.by_sites):
        sd = np.exp(solution.linked()[group.sd])
        own = sd**2 * (effects.site_root[:, i] ** 2).sum(axis=1)
        errors = solution.site_error_axes[:, i]
        yield group, sd * effects.site_mean[:, i], errors, own
    for group, at in likelihood.shared.items():
        errors = solution.error_axes[len(solution.mle.beta) :][at]
        yield group, effects.shared_mode[at], errors, np.zeros(len(errors))


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, Mapping) and not any(np.ndim(column) for column in data.values()):
        return pd.DataFrame(data, index=[0])
    return pd.DataFrame(data)
