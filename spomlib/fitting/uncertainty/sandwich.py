"""Standard errors that ask only that the sites be independent (Huber's and White's)."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from spomlib.common.arguments import tails

from ..solution import Solution


def by_site(solution: Solution, coefficients: pd.Series, level: float) -> pd.DataFrame:
    likelihood, mle, (_, upper) = solution.restarted(), solution.mle, tails(level)
    if likelihood.shared or not likelihood.model.independent_sites:
        groups = " and ".join(dict.fromkeys(f"{x.by}s" for x in likelihood.shared))
        shared = f"the effects of {groups}" if likelihood.model.independent_sites else "colonists"
        raise ValueError(
            f"sandwich standard errors need independent sites, and these share {shared}: use the "
            "bootstrap"
        )
    sites = likelihood.survey.sites_counted
    if sites <= likelihood.basis.shape[1]:
        raise ValueError(
            f"sandwich standard errors need more sites than coefficients, and there are {sites}"
        )
    if likelihood.priors:
        raise ValueError(
            "sandwich standard errors would leave out the priors' own spread: use those of summary"
        )
    solution.repeat_grave_warnings()
    scores = likelihood.by_site(likelihood.score(solution.linked(), likelihood.tolerance))
    influence = scores @ (mle.covariance @ likelihood.to_z).T
    error = np.sqrt((influence**2).sum(axis=0) * sites / (sites - 1))
    error[[bool(note) for note in mle.notes]] = np.inf
    reach = stdtrit(sites - 1, upper) * error
    return coefficients.to_frame().assign(se=error, lower=mle.beta - reach, upper=mle.beta + reach)
