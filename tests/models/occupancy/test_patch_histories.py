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
    return pd.DataFrame(table, columns=range(2000, 2000 + len(years))).dropna(how="all")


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


def test_patches_never_surveyed_are_named():
    table = histories([0.7] * 4, 1.5, patches=90)
    table.iloc[60:] = np.nan
    with pytest.warns(sp.FitWarning, match="30 of the 90 patches were never surveyed"):
        fit = sp.fit_patch_histories(table)
    assert fit.rates == pytest.approx(sp.fit_patch_histories(table[:60]).rates)


def test_surveys_in_every_other_year_go_to_the_model_that_can_fit_them():
    table = histories([0.8] * 8, 1.5).iloc[:, ::2]
    with pytest.raises(ValueError, match=r"PatchOccupancy\(\).fit\(histories, detection=1\)"):
        sp.fit_patch_histories(table)
    assert sp.PatchOccupancy().fit(table, detection=1).rates["survival"] == pytest.approx(0.8, 0.05)


def test_counts_fit_as_their_table_does_but_for_unequal_patches():
    table = histories([0.7] * 4, 1.5, patches=100)
    counts = sp.read_counts(table.assign(area=np.arange(100.0)).rename_axis("patch").reset_index())
    assert sp.fit_patch_histories(counts).aic == pytest.approx(sp.fit_patch_histories(table).aic)
    for term in ("area", "site"):
        with pytest.raises(ValueError, match=f"cannot name {term}: use PatchOccupancy"):
            sp.fit_patch_histories(counts, survival=f"~ {term}")


def test_it_saves_forecasts_and_resamples_as_any_fit(tmp_path):
    table = histories([0.7] * 5, 1.5, patches=200).fillna(0)
    sp.fit_patch_histories(table).save(tmp_path / "fit.json")
    fit = sp.load_fit(tmp_path / "fit.json")
    law = fit.chain().transition_matrix()[int(table[2005].sum())]
    totals = fit.forecast(1, draws=0, paths=4000, rng=0).paths[..., 1].sum(axis=1)
    exact = stats.rv_discrete(values=(np.arange(201), law))
    assert (totals.mean(), totals.std()) == pytest.approx((exact.mean(), exact.std()), abs=0.3)
    assert fit.abundance(total=True)["mean"].tolist() == table.sum().tolist()
    errors = fit.bootstrap(60, rng=0, progress=False).summary["se"]
    assert errors.to_numpy() == pytest.approx(fit.summary()["se"], rel=0.3)
    means = np.mean([fit.simulate(seed).abundance.mean(axis=0) for seed in range(200)], axis=0)
    assert fit.fitted().groupby("year")["fitted"].mean().to_numpy() == pytest.approx(means, 0.03)


def test_the_predictions_of_the_censuses_multiply_to_the_likelihood():
    fit = sp.fit_patch_histories(histories([0.7] * 5, 1.5, patches=100))
    below, up_to = fit.model.cumulative(fit.solution.likelihood.survey, fit.solution.rates())
    assert np.nansum(np.log(up_to - below)) == pytest.approx(fit.log_likelihood)
