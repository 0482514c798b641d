"""Fits of `PatchOccupancy`, and what a manager asks of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import spomlib as sp

FORMULAS = dict(survival="~ log(area)", emission="~ 0 + log(area)", colonization=0)


def survey(patches=80, years=30, good_years=0.0):
    rng = np.random.default_rng(0)
    xy, area = rng.uniform(0, 1.6 * patches**0.5, (patches, 2)), rng.lognormal(0, 0.7, (patches, 1))
    counts = (
        sp.PatchOccupancy(xy)
        .simulate(
            periods=years, visits=3, rng=rng, occupancy=0.5, beta=0.5, distance=1, detection=0.6,
            survival=expit(1.2 + 0.6 * np.log(area) + good_years), emission=area**0.5,
        )
        .counts
    )  # fmt: skip
    return replace(counts, covariates=counts.covariates | {"area": area})


@pytest.fixture(scope="module")
def fit():
    return sp.PatchOccupancy(("x", "y")).fit(survey(), **FORMULAS)


@pytest.fixture(scope="module")
def plan(fit):
    """Twenty patches removed, the others reordered and enlarged, and one added."""
    plan = fit.patches.iloc[:19:-1].assign(area=lambda table: 1.5 * table["area"])
    plan.loc["new"] = {"x": 4.0, "y": 4.0, "area": 3.0}
    return plan


def by_hand(coefficients, table):
    """Survival, and the matrix H."""
    _, s0, s1, beta, emission, distance, _ = np.asarray(coefficients)
    k = np.exp(-cdist(*[table[["x", "y"]]] * 2) / np.exp(distance)) - np.eye(len(table))
    area = table["area"].to_numpy()
    return expit(s0 + s1 * np.log(area)), np.exp(beta) * area**emission * k


def capacity_by_hand(coefficients, table):
    s, H = by_hand(coefficients, table)
    return np.linalg.eigvals(s[:, None] * H / (1 - s)).real.max()


def test_capacity_and_values_in_a_scenario(fit, plan):
    whole = capacity_by_hand(fit.coefficients, plan)
    assert fit.capacity(plan)["estimate"] == pytest.approx(whole, rel=1e-9)
    lost = whole - capacity_by_hand(fit.coefficients, plan.drop("new"))
    assert fit.patch_values(plan)["new"] == pytest.approx(lost, rel=1e-7)
    assert fit.capacity()["estimate"] == pytest.approx(fit.model.capacity(**fit.rates))


def test_the_interval_of_the_capacity_by_the_delta_method(fit, plan):
    slope = optimize.approx_fprime(fit.coefficients, lambda b: np.log(capacity_by_hand(b, plan)))
    reach = stats.norm.ppf(0.95) * np.sqrt(slope @ fit.covariance @ slope)
    estimate, lower, upper = fit.capacity(plan, level=0.9)
    assert np.log([upper / estimate, estimate / lower]) == pytest.approx(reach, rel=1e-3)


def test_a_scenario_starts_from_each_patchs_own_history(fit, plan):
    forecast = fit.forecast(1, patches=plan, draws=0, paths=20_000, rng=0)
    means = forecast.abundance().pivot(index="site", columns="year", values="mean").loc[plan.index]
    pi = np.append(fit.posterior().mean[:19:-1, -1], 0)
    s, H = by_hand(fit.coefficients, plan)
    reached = 1 - (1 + pi * np.expm1(-H)).prod(axis=1)
    assert means[30].to_numpy() == pytest.approx(pi, abs=0.015)
    assert means[31].to_numpy() == pytest.approx(s * (pi + (1 - pi) * reached), abs=0.015)


def test_the_fitted_means_are_those_of_simulated_surveys(fit):
    found = np.mean([fit.simulate(seed).counts.values.mean(axis=(0, 2)) for seed in range(100)], 0)
    assert fit.fitted().groupby("year")["fitted"].mean().to_numpy() == pytest.approx(found, 0.04)


def test_the_order_of_the_patches_changes_nothing(fit):
    turned = fit.counts.select(positions=np.arange(80)[::-1])
    other = sp.PatchOccupancy(("x", "y")).fit(turned, **FORMULAS)
    assert other.patch_values()[::-1].to_numpy() == pytest.approx(fit.patch_values(), rel=1e-3)
    means = [f.fitted().groupby("site")["fitted"].mean().to_numpy() for f in (fit, other)]
    assert means[0] == pytest.approx(means[1], abs=1e-3)


def test_a_saved_fit_opens_whole(fit, plan, tmp_path):
    fit.save(tmp_path / "fit.json")
    opened = sp.load_fit(tmp_path / "fit.json")
    assert (repr(opened), opened.method) == (repr(fit), "mean_field")
    pd.testing.assert_series_equal(opened.capacity(plan), fit.capacity(plan))


def test_years_as_random_effects():
    effects = np.random.default_rng(1).normal(0, 0.8, 14)
    counts = survey(120, 15, effects)
    given = FORMULAS | {"survival": "~ log(area) + (1|year)"}
    fits = [sp.PatchOccupancy(("x", "y")).fit(counts, **rates) for rates in (FORMULAS, given)]
    sd = np.exp(fits[1].coefficients["sd(survival|year)", "Intercept"])
    assert sd == pytest.approx(effects.std(), rel=0.3)
    plain, mixed = (f.forecast(5, draws=0, paths=300, rng=0).paths[..., -1].sum(1) for f in fits)
    assert mixed.std() > 1.5 * plain.std()
    assert fits[1].capacity()["lower"] < fits[0].capacity()["estimate"]


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_curvature(fit):
    errors = fit.bootstrap(40, rng=0, progress=False).summary["se"]
    assert errors.to_numpy() == pytest.approx(fit.summary()["se"], rel=0.4)


def test_a_map_colours_each_patch_by_name(fit, plan):
    values = fit.patch_values(plan)
    ax = fit.plot_map(values.sort_index()[1:], patches=plan, ax=Figure().subplots())
    dots, drawn = ax.collections[-1], values.drop(values.index.min()).sort_values()
    assert dots.get_array().compressed() == pytest.approx(drawn.to_numpy())
    assert dots.get_offsets()[1:].tolist() == plan.loc[drawn.index, ["x", "y"]].values.tolist()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table.reset_index(drop=True), "not by row number"),
        (lambda table: table.rename(lambda name: "p" + name), "no patch has a name from"),
        (lambda table: pd.concat([table, table[:1]]), "two patches are named '1'"),
        (lambda table: table.drop(columns="x"), "with the columns"),
        (lambda table: table.drop(columns="area"), "the dynamics need area"),
        (lambda table: table.assign(area=np.nan), "needs a value of area"),
        (lambda table: table.assign(y=np.nan), "patch '1' lacks a coordinate"),
    ],
)
def test_a_bad_scenario(fit, edit, message):
    with pytest.raises(ValueError, match=message):
        fit.forecast(2, patches=edit(fit.patches))


def test_one_visit_a_year_is_doubted_unless_detection_is_fixed():
    y = survey().values[..., :1]
    assert any("visited twice" in text for text in sp.PatchOccupancy().fit(y).warnings)
    assert not any("twice" in text for text in sp.PatchOccupancy().fit(y, detection=1).warnings)


def test_a_landscape_checks_itself(fit):
    rng = np.random.default_rng(0)
    for source, name, shape in (("years", "survival", (1, 29)), ("sites", "detection", (80, 1, 1))):
        rates = fit.rates | {name: rng.uniform(0.3, 0.95, shape)}
        counts = fit.model.simulate(periods=30, visits=3, rng=rng, **rates).counts
        with pytest.warns(sp.FitWarning, match=f"the {source} differ more than the model allows"):
            fit.model.fit(counts, colonization=0)


def test_an_estimated_emission_raises_no_false_alarm(fit):
    surveys = (fit.simulate(seed).counts for seed in range(5))
    checks = [fit.model.fit(counts, **FORMULAS).checks() for counts in surveys]
    assert np.median([table.loc["years", "p_value"] for table in checks]) > 0.1


@pytest.mark.parametrize("column", ["Area", "survival"])
def test_a_column_that_no_formula_uses_is_not_ignored_in_silence(fit, column):
    with pytest.warns(UserWarning, match=f"{column} has no effect"):
        fit.capacity(fit.patches.assign(**{column: 0.9}))


@pytest.mark.parametrize("names", [["b", "c", "a"], [2, 3, 1]])
def test_a_table_of_coordinates_in_another_order_is_refused(names):
    table = pd.DataFrame({"x": [0, 1, 5], "y": [0, 0, 2]}, pd.Index(names, name="patch"))
    rates = dict(occupancy=0.5, survival=0.8, beta=2, distance=1, detection=0.6)
    model = sp.PatchOccupancy(table)
    counts = model.simulate(periods=4, rng=1, **rates).counts
    by_row = sp.PatchOccupancy(table.to_numpy()).log_likelihood(counts, **rates)
    assert model.log_likelihood(counts, **rates) == by_row
    with pytest.raises(ValueError, match=f"where the counts have '{names[0]}'"):
        sp.PatchOccupancy(table.sort_index()).log_likelihood(counts, **rates)


def test_visits_that_disagree_rule_out_a_perfect_census():
    with pytest.raises(ValueError, match=r"site 2, year .*: one visit found the species"):
        sp.PatchOccupancy().fit([[[1, 1], [0, 0]], [[1, 1], [0, 1]]], detection=1)
