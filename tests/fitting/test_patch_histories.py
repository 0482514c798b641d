import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spomlib as sp


def histories(s, beta, patches=2000):
    rng = np.random.default_rng(0)
    years = [rng.random(patches) < 0.4]
    for survival in s:
        colonized = years[-1] | (rng.random(patches) < 1 - np.exp(-beta * years[-1].mean()))
        years.append(colonized & (rng.random(patches) < survival))
    table = np.where(rng.random((patches, len(years))) < 0.1, np.nan, np.transpose(years))
    return pd.DataFrame(table, columns=range(2000, 2000 + len(years)))


def test_the_likelihood_patch_by_patch():
    table = histories([0.7] * 5, 1.5).drop(columns=2002)
    fit, expected = sp.fit_patch_histories(table), 0
    chain = fit.chain()
    for year in (2000, 2003, 2004):
        before, after = table[[year, year + 1]].dropna().to_numpy().T
        chance = chain.s * np.where(before == 1, 1, chain.c(table[year].mean()))
        expected += stats.bernoulli.logpmf(after, chance).sum()
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-12)
    assert (chain.N, chain.s, chain.c.beta) == pytest.approx((2000, 0.7, 1.5), rel=0.1)


def test_rates_that_vary_by_year():
    s = [0.9, 0.5, 0.8]
    fit = sp.fit_patch_histories(histories(s, 2), survival="~ 0 + C(year)")
    assert fit.summary().loc["survival", "natural"].to_numpy() == pytest.approx(s, abs=0.04)
    assert fit.chain(2001).s == fit.predict("survival")["estimate"][1]
    with pytest.raises(ValueError, match="give a year from 2000 to 2002"):
        fit.chain()
    by_rain = sp.fit_patch_histories(
        histories(s, 2), survival="~ rain", covariates={"rain": [2.2, 0, 1.4, 0]}
    )
    assert by_rain.coefficients["survival", "rain"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[1, 2]], "row 1, year 2: 2 is not 0 or 1"),
        ([1, 0], "must be a table"),
        ([[1, None, 1]], "two years running"),
        ([[0, 1]], "colonized after 1"),
        (pd.DataFrame({"name": [1], 2000: [1]}), "must be different years"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        sp.fit_patch_histories(table)
