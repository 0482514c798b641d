"""Standard errors that ask only that the sites be independent (Huber's and White's)."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..results.prediction import normal_quantile
from ..solution import Solution


def by_site(solution: Solution, coefficients: pd.Series, level: float) -> pd.DataFrame:
    likelihood, mle = solution.likelihood, solution.mle
    normal_quantile(level)
    if not likelihood.model.independent_sites or any(
        "year" in p.formula.groups for p in likelihood.predictors
    ):
        shared = "the effects of years" if likelihood.model.independent_sites else "colonists"
        raise ValueError(
            f"sandwich standard errors need independent sites, and these share {shared}: use the "
            "bootstrap"
        )
    sites = int(
        (~np.isnan(solution.counts.values)).reshape(len(likelihood.survey.y), -1).any(1).sum()
    )
    if sites <= likelihood.basis.shape[1]:
        raise ValueError(
            f"sandwich standard errors need more sites than coefficients, and there are {sites}"
        )
    solution.repeat_grave_warnings()
    scores = likelihood.by_site(likelihood.score(solution.linked(), likelihood.tolerance))
    to_z = likelihood.to_z
    influence = scores @ (mle.covariance @ to_z).T
    error = np.sqrt((influence**2).sum(axis=0) * sites / (sites - 1))
    error[[bool(note) for note in mle.notes]] = np.inf
    reach = stdtrit(sites - 1, (1 + level) / 2) * error
    return coefficients.to_frame().assign(se=error, lower=mle.beta - reach, upper=mle.beta + reach)
