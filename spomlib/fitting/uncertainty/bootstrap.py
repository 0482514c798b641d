"""Bootstraps: the parametric one for goodness of fit, and the one over sites."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from spomlib.common.arguments import whole
from spomlib.common.limits import MAX_REPEATS
from spomlib.common.progress import quiet
from spomlib.common.types import Array, Seed

from ..likelihood import Likelihood
from ..messages import FitWarning
from ..optimize.trust_region import maximize, with_curvature
from ..protocol import Simulation
from ..solution import Solution

_STATISTICS = ["chi_square", "freeman_tukey", "zeros", "between_visits"]


@dataclass(frozen=True, eq=False, repr=False)
class Resampling:
    """The result of `Fit.goodness_of_fit` or of `Fit.bootstrap`.

    Attributes
    ----------
    summary : pandas.DataFrame
        A row for each statistic or coefficient.
    samples : pandas.DataFrame
        A row for each replicate that could be fitted.
    failures : int
        The number that could not, of which a `FitWarning` tells too.
    """

    summary: pd.DataFrame
    samples: pd.DataFrame
    failures: int

    def __repr__(self) -> str:
        lost = f", and {self.failures} that could not be fitted" if self.failures else ""
        table = self.summary.to_string(
            float_format=lambda x: f"{x:.4g}" if abs(x) < 1e4 else f"{x:.0f}"
        )
        return f"{len(self.samples)} replicates{lost}\n{table}"


def simulate(solution: Solution, rng: np.random.Generator) -> Simulation:
    counts, likelihood = solution.counts, solution.likelihood
    y, hidden = likelihood.model.replicate(likelihood.survey, solution.new_rates(rng), rng)
    values = np.where(np.isnan(counts.values), np.nan, y)
    return Simulation(replace(counts, values=values, reading=()), hidden)


def goodness_of_fit(
    solution: Solution, replicates: int, rng: Seed, jobs: int | None, shown: bool
) -> Resampling:
    observed = _statistics(solution)
    samples, failures = _run(_simulated_statistics, solution, replicates, rng, jobs, shown)
    tails = [
        (1 + beyond.sum(axis=0)) / (1 + len(samples))
        for beyond in (samples >= observed, samples <= observed)
    ]
    expected = samples.mean(axis=0)
    summary = pd.DataFrame(
        {
            "observed": observed,
            "simulated": expected,
            "ratio": np.divide(
                observed, expected, out=np.where(observed > 0, np.inf, 1), where=expected > 0
            ),
            "p_value": (2 * np.minimum(*tails)).clip(max=1),
        },
        pd.Index(_STATISTICS, name="statistic"),
    )
    kept = _STATISTICS if solution.counts.shape[2] > 1 else _STATISTICS[:-1]
    return Resampling(summary.loc[kept], pd.DataFrame(samples, columns=_STATISTICS)[kept], failures)


def over_sites(
    solution: Solution, replicates: int, rng: Seed, jobs: int | None, shown: bool
) -> Resampling:
    apart = solution.likelihood.model.independent_sites and not solution.likelihood.shared
    if apart and len(solution.counts.sites) < 2:
        raise ValueError("a bootstrap over sites needs more than one site")
    if solution.likelihood.priors:
        message = (
            "each replicate has the same priors, so these intervals leave out the priors' own "
            "spread. Where a prior decides an estimate, they are far too narrow."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    replicate = _resampled if apart else _simulated
    samples, failures = _run(replicate, solution, replicates, rng, jobs, shown)
    lower, upper = np.quantile(samples, [0.025, 0.975], axis=0)
    columns = {"se": samples.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_tuples(solution.likelihood.names, names=["parameter", "term"])
    summary = pd.DataFrame({"estimate": solution.mle.beta, **columns}, index)
    return Resampling(summary, pd.DataFrame(samples, columns=summary.index), failures)


def _run(
    replicate: Callable[[Solution, Array, np.random.Generator], Array],
    solution: Solution,
    replicates: int,
    rng: Seed,
    jobs: int | None,
    shown: bool,
) -> tuple[Array, int]:
    from joblib import Parallel, delayed

    replicates = whole("replicates", replicates, least=2, limit=MAX_REPEATS)
    # Each replicate has a stream of its own, so that no worker's share matters.
    streams = np.random.default_rng(rng).spawn(replicates)
    likelihood = solution.likelihood.on(solution.counts)
    z = likelihood.coordinates(solution.mle.beta)
    information = with_curvature(likelihood, z, likelihood.tolerance).information
    tasks = (delayed(_attempt)(replicate, solution, information, stream) for stream in streams)
    results = Parallel(n_jobs=jobs, return_as="generator")(tasks)
    hidden = quiet() or not shown  # Unlike the other bars, this one was asked for.
    found = list(tqdm(results, total=replicates, disable=hidden, unit="fit", leave=False))
    faults = [result for result in found if isinstance(result, str)]
    message = f"{len(faults)} of {len(found)} replicates could not be fitted"
    if len(found) - len(faults) < 2:
        raise ValueError(f"{message}: {faults[0]}")
    if faults:
        warnings.warn(f"{message}, and are left out: {faults[0]}", FitWarning, stacklevel=4)
    return np.array([result for result in found if not isinstance(result, str)]), len(faults)


def _attempt(replicate: Callable[..., Array], *arguments: Any) -> Array | str:
    try:
        return replicate(*arguments)
    except (ValueError, OverflowError) as error:
        return str(error)


def _refitted(likelihood: Likelihood, beta: Array, information: Array | None) -> Array:
    maximum = maximize(likelihood.rough(), likelihood.coordinates(beta), information)
    if not np.isfinite(maximum.log_likelihood) or np.abs(maximum.gradient).max(initial=0) > 1:
        raise ValueError("the search did not converge")
    return likelihood.basis @ maximum.z


def _simulated(solution: Solution, information: Array, rng: np.random.Generator) -> Array:
    likelihood = solution.likelihood.on(simulate(solution, rng).counts)
    return _refitted(likelihood, solution.mle.beta, information)


def _simulated_statistics(
    solution: Solution, information: Array, rng: np.random.Generator
) -> Array:
    likelihood = solution.likelihood.on(simulate(solution, rng).counts)
    beta = _refitted(likelihood, solution.mle.beta, information)
    effects = likelihood.effects(likelihood.coordinates(beta))
    return _statistics(Solution(likelihood, solution.mle._replace(beta=beta), effects))


def _resampled(solution: Solution, information: Array, rng: np.random.Generator) -> Array:
    whole_survey, size = solution.likelihood, len(solution.counts.sites)
    sites = rng.integers(size, size=size)
    counts = solution.counts.select(positions=sites)
    likelihood = replace(
        solution.likelihood.on(counts),
        predictors=[predictor.select(sites, counts) for predictor in whole_survey.predictors],
        fixed={
            name: x[sites] if x.shape[:1] > (1,) else x for name, x in whole_survey.fixed.items()
        },
    )
    for drawn, predictor in zip(likelihood.predictors, whole_survey.predictors, strict=True):
        if drawn.aliased.shape != predictor.aliased.shape:
            raise ValueError(
                f"the sites drawn lack a level of a factor in {predictor.parameter.name} "
                f"{predictor.formula.text}"
            )
    # The new sites give new coordinates, in which the old curvature is still a good guess.
    change = np.array([whole_survey.coordinates(column) for column in likelihood.basis.T])
    change = change.reshape(information.shape)
    return _refitted(likelihood, solution.mle.beta, change @ information @ change.T)


def _statistics(solution: Solution) -> Array:
    y = solution.counts.values
    fitted = solution.fitted()
    made = ~np.isnan(y)
    residual = np.where(made, y - fitted, 0.0)
    by_period = residual.sum(axis=2, keepdims=True) / made.sum(axis=2, keepdims=True).clip(min=1)
    return np.array(
        [
            (residual**2 / fitted.clip(min=1e-300)).sum(),
            ((np.sqrt(y[made]) - np.sqrt(fitted[made])) ** 2).sum(),
            (y == 0).sum(),
            ((residual - by_period)[made] ** 2).sum(),
        ]
    )
