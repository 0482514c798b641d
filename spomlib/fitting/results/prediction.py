"""A fitted rate at given covariates, and the predicted effects of sites and years."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from spomlib.common.arguments import tails
from spomlib.common.types import Array

from ..design.predictor import LINKS, Predictor, at_level, labels, variables_of
from ..diagnostics.identifiability import undetermined
from ..messages import FitWarning
from ..random_effects.marginal import RandomIntercept
from ..solution import Solution
from .interpretation import of_prediction


def normal_quantile(level: float) -> float:
    return float(ndtri(tails(level)[1]))


def wald_quantiles(solution: Solution, predictor: Predictor, level: float) -> Array:
    """For each term. One that is the same at all sites rests on the few years, if those have
    effects, and takes Student's t with the degrees of freedom that the years leave."""
    quantiles = np.full(len(predictor.terms), normal_quantile(level))
    if "year" in predictor.formula.groups:
        columns = np.ma.masked_invalid(predictor.columns)
        others = (0, *range(2, columns.ndim - 1))
        shared = (columns.max(others) == columns.min(others)).filled(True).all(axis=0)
        years = predictor.parameter.shape(solution.counts.shape)[1]
        quantiles[shared] = stdtrit(max(years - shared.sum(), 1), (1 + level) / 2)
    return quantiles


def survey_rows(solution: Solution, predictor: Predictor) -> pd.DataFrame:
    """The survey's covariates, as far as a formula tells sites, years and visits apart."""
    parameter, available = predictor.parameter, variables_of(solution.counts)
    axes = zip(("site", "year", "visit"), predictor.offset.shape, strict=False)
    names = [axis for axis, size in axes if size > 1 or axis in predictor.formula.groups]
    values = {x: at_level(parameter, x, available[x]) for x in names + predictor.formula.variables}
    used, *columns = np.broadcast_arrays(predictor.used, *values.values())
    table = {name: x[used] for name, x in zip(values, columns, strict=True)}
    return pd.DataFrame(table, pd.RangeIndex(used.sum()))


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
    for group, known, effects, errors, own in _effects(solution):
        if group.parameter.name == name and group.by in frame:
            index = pd.Index(known).get_indexer(pd.Index(labels(frame[group.by].to_numpy())))
            seen = index >= 0  # A site or a year outside the survey has an effect that is unknown.
            eta, axes = eta + seen * effects[index], axes + seen[:, None] * errors[index]
            variance += np.where(seen, own[index], np.exp(2 * solution.linked()[group.sd]))
            quantile = normal_quantile(level) if group.by == "year" and seen.all() else quantile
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
        for group, known, effects, errors, own in _effects(solution)
        for row in zip(known, effects, np.sqrt((errors**2).sum(axis=1) + own), strict=True)
    ]
    return pd.DataFrame(rows, columns=["parameter", "group", "level", "effect", "se"])


def _effects(
    solution: Solution,
) -> Iterator[tuple[RandomIntercept, list[str], Array, Array, Array]]:
    """Each group with its levels, their effects, how those move along the estimate's error axes,
    and the variance that they have besides."""
    likelihood, effects, counts = solution.likelihood, solution.effects, solution.counts
    for i, group in enumerate(likelihood.by_sites):
        sd = np.exp(solution.linked()[group.sd])
        own = sd**2 * (effects.site_root[:, i] ** 2).sum(axis=1)
        errors = solution.site_error_axes[:, i]
        yield group, list(counts.sites), sd * effects.site_mean[:, i], errors, own
    for group, at in likelihood.by_years.items():
        years = [str(year) for year in counts.periods[: at.stop - at.start]]
        errors = solution.error_axes[len(solution.mle.beta) :][at]
        yield group, years, effects.year_mode[at], errors, np.zeros(len(years))


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, Mapping) and not any(np.ndim(column) for column in data.values()):
        return pd.DataFrame(data, index=[0])
    return pd.DataFrame(data)
