"""Choosing among fits to the same data."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..messages import FitWarning
from .estimates import Estimates


def compare(fits: Mapping[str, Estimates] | Sequence[Estimates]) -> pd.DataFrame:
    """Rank fits by AIC, with Akaike weights. Give them by name, or as a list to number them."""
    named = dict(fits) if isinstance(fits, Mapping) else {str(i): f for i, f in enumerate(fits, 1)}
    _require_same_data(list(named.values()))
    table = pd.DataFrame(
        [(fit.degrees_of_freedom, fit.log_likelihood, fit.aic) for fit in named.values()],
        pd.Index(list(named), name="model"),
        ["coefficients", "log_likelihood", "aic"],
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    table["warnings"] = [len(fit.warnings) for fit in named.values()]
    return table.sort_values("aic", kind="stable")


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
    if statistic < -0.01:
        raise ValueError("the larger model fits worse, so it does not contain the smaller one")
    if not (smaller.converged and larger.converged):
        warnings.warn("a fit did not converge, so the test is not valid", FitWarning, stacklevel=2)
    statistic = max(statistic, 0.0)
    return pd.Series({"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)})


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
    if len(methods := sorted({fit.method for fit in fits})) > 1:
        message = (
            f"these fits use different methods, {' and '.join(methods)}, so their likelihoods "
            "differ by the approximation's error too: fit them all by one method"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
