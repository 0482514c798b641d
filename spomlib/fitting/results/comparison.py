"""Choosing among fits to the same data."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..given_start import nearest
from ..messages import AIC_WITH_PRIORS, FitWarning
from .estimates import Estimates


def compare(
    fits: Mapping[str, Estimates] | Sequence[Estimates], *, criterion: str = "aic"
) -> pd.DataFrame:
    """Rank fits to the same counts, with Akaike weights.

    A `FitWarning` tells of fits with priors, and of one that is less likely than a model that it
    contains, and so is not at its maximum.

    Parameters
    ----------
    fits : dict[str, Estimates] or list[Estimates]
        By name, or as a list to number them.
    criterion : str
        "aic", the default, or "aicc", which takes the number of sites as the sample size.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, the best first. The columns are `coefficients`, `log_likelihood`, the
        criterion, its excess over the best (`delta_aic` or `delta_aicc`), `weight`, and the number
        of `warnings`.

    Examples
    --------
    >>> import spomlib as sp
    >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
    >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
    >>> steady = sp.OpenPopulation("trend").fit(counts, detection=0.5, growth=1)
    >>> sp.compare({"trend": fit, "steady": steady})["weight"].round(2).to_dict()
    {'steady': 0.64, 'trend': 0.36}
    """
    if criterion not in ("aic", "aicc"):
        raise ValueError(f"criterion must be 'aic' or 'aicc', not {criterion!r}")
    named = dict(fits) if isinstance(fits, Mapping) else {str(i): f for i, f in enumerate(fits, 1)}
    _require_same_data(list(named.values()))
    for (name, fit), (smaller, other) in permutations(named.items(), 2):
        if _stopped_short(fit, other):
            message = (
                f"the model {name!r} contains {smaller!r}, yet its log-likelihood is "
                f"{other.log_likelihood - fit.log_likelihood:.2f} lower, so it is not at its "
                f"maximum. Fit it again with the fit of {smaller!r} as start=."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
    table = pd.DataFrame(
        [(f.degrees_of_freedom, f.log_likelihood, getattr(f, criterion)) for f in named.values()],
        pd.Index(list(named), name="model"),
        ["coefficients", "log_likelihood", criterion],
    )
    if criterion == "aicc" and len(large := table.index[np.isinf(table["aicc"])]):
        raise ValueError(
            f"the model {large[0]!r} has no AICc, which needs 2 more sites than coefficients: "
            'leave it out, or use criterion="aic"'
        )
    table[f"delta_{criterion}"] = delta = table[criterion] - table[criterion].min()
    table["weight"] = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
    table["warnings"] = [len(fit.warnings) for fit in named.values()]
    return table.sort_values(criterion, kind="stable")


def likelihood_ratio_test(smaller: Estimates, larger: Estimates) -> pd.Series:
    """Test a model against one that contains it.

    That the one contains the other is for you to know. Where it does so at the end of a rate's
    range, as with no immigration, the p-value is too large: with one such rate, by a factor of 2.

    Parameters
    ----------
    smaller : Estimates
        The fit with fewer coefficients.
    larger : Estimates
        A fit to the same counts, whose model contains the smaller one.

    Returns
    -------
    pandas.Series
        The `statistic`, its degrees of freedom `df`, and the `p_value`.

    Examples
    --------
    >>> import spomlib as sp
    >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
    >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
    >>> steady = sp.OpenPopulation("trend").fit(counts, detection=0.5, growth=1)
    >>> sp.likelihood_ratio_test(steady, fit).round(2).to_dict()
    {'statistic': 0.84, 'df': 1.0, 'p_value': 0.36}
    """
    _require_same_data([smaller, larger])
    df = larger.degrees_of_freedom - smaller.degrees_of_freedom
    statistic = 2 * (larger.log_likelihood - smaller.log_likelihood)
    if df < 1:
        raise ValueError("the second model must have more coefficients than the first")
    if _stopped_short(larger, smaller):
        raise ValueError(
            "the larger model contains the smaller, yet fits worse, so it is not at its maximum. "
            "Fit it again with the smaller fit as start="
        )
    if statistic < -0.01:
        raise ValueError("the larger model fits worse, so it does not contain the smaller one")
    if not (smaller.converged and larger.converged):
        warnings.warn("a fit did not converge, so the test is not valid", FitWarning, stacklevel=2)
    statistic = max(statistic, 0.0)
    return pd.Series({"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)})


def _stopped_short(fit: Estimates, other: Estimates) -> bool:
    """Whether a fit lies below another, whose rates its own formulas could give."""
    own, theirs = fit.solution.likelihood, other.solution.likelihood
    if own.priors or not fit.log_likelihood < other.log_likelihood - 0.05:
        return False
    alike = repr(own.model) == repr(theirs.model) and fit.method == other.method
    return alike and nearest(own, np.zeros(fit.degrees_of_freedom), other.solution)[1]


def _require_same_data(fits: Sequence[Estimates]) -> None:
    if not fits or not all(isinstance(fit, Estimates) for fit in fits):
        raise TypeError("give one or more fits")
    for fit in fits[1:]:
        first, other = (f.solution.counts.values.squeeze() for f in (fits[0], fit))
        if fit.first_year_given != fits[0].first_year_given:
            raise ValueError(
                "one fit takes the first year as given and another does not, so they are to "
                "different data, and their likelihoods do not compare"
            )
        if not np.array_equal(first, other, equal_nan=True):
            raise ValueError(
                "these fits are to different data, so their likelihoods do not compare: they "
                f"use {np.isfinite(first).sum():,} and {np.isfinite(other).sum():,} counts"
            )
    if any(fit.solution.likelihood.priors for fit in fits):
        warnings.warn(AIC_WITH_PRIORS, FitWarning, stacklevel=3)
    if len(methods := sorted({fit.method for fit in fits})) > 1:
        message = (
            f"these fits use different methods, {' and '.join(methods)}, so their likelihoods "
            "differ by the approximation's error too: fit them all by one method"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
