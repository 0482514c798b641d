"""One season, and random intercepts for any grouping: against unmarked and lme4, and in use."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import spomlib as sp

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")

HERE = Path(__file__).parent / "from_r"
VISITS, ANSWERS = pd.read_csv(HERE / "visits.csv"), pd.read_csv(HERE / "answers.tsv", sep="\t")
COVARIATES = {x: VISITS[x].to_numpy().reshape(-1, 1, 3) for x in ("observer", "wind")}
COVARIATES |= {x: VISITS[x].to_numpy()[::3] for x in ("x", "region")}
COUNTS = sp.Counts(VISITS["count"].to_numpy().reshape(-1, 1, 3), covariates=COVARIATES)
FOUND = replace(COUNTS, values=COUNTS.values.clip(max=1))
CENSUS = replace(COUNTS, values=np.where([True, False, False], COUNTS.values, np.nan))
OPEN, OCCUPANCY, TREND = sp.OpenPopulation(), sp.PatchOccupancy(), sp.OpenPopulation("trend")
OBSERVERS = "~ wind + (1|observer)"

MODELS = {
    "pcount": (OPEN, COUNTS, dict(abundance="~ x", detection="~ wind")),
    "occu": (OCCUPANCY, FOUND, dict(occupancy="~ x", detection="~ wind")),
    "pcount observer": (OPEN, COUNTS, dict(abundance="~ x", detection=OBSERVERS)),
    "pcount both": (OPEN, COUNTS, dict(abundance="~ x + (1|region)", detection=OBSERVERS)),
    "occu observer": (OCCUPANCY, FOUND, dict(occupancy="~ x", detection=OBSERVERS)),
    "glmer region": (OPEN, CENSUS, dict(abundance="~ x + (1|region)", detection=1)),
    "glmer crossed": (OCCUPANCY, FOUND, dict(occupancy=1, detection=f"{OBSERVERS} + (1|region)")),
}


def in_r(model, what):
    return ANSWERS["value"][(ANSWERS["model"] == model) & (ANSWERS["what"] == what)].to_numpy()


def require_same(fit, name, tolerance):
    table = fit.summary()
    is_sd = table.index.get_level_values(0).str.startswith("sd(")
    assert fit.log_likelihood == pytest.approx(in_r(name, "log_likelihood").item(), abs=tolerance)
    np.testing.assert_allclose(table["estimate"][~is_sd], in_r(name, "estimate"), atol=tolerance)
    np.testing.assert_allclose(table["se"][~is_sd], in_r(name, "se"), atol=tolerance)
    sds = np.sort(table["natural"][is_sd])
    np.testing.assert_allclose(sds, np.sort(in_r(name, "sd")), atol=tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_agrees_with_r(name):
    model, counts, formulas = MODELS[name]
    # Laplace's curvature is taken by differences, near the maximum and not at it.
    require_same(model.fit(counts, **formulas), name, 0.01 if " " in name else 5e-4)


def test_sites_within_regions_agree_with_lme4():
    # lme4 takes the sites' effects by Laplace's approximation too, which quadrature improves on.
    fit = OPEN.fit(CENSUS, abundance="~ x + (1|region) + (1|site)", detection=1)
    require_same(fit, "glmer nested", 0.05)


def test_z_and_p_and_a_negative_binomial_season_agree_with_unmarked():
    formulas = MODELS["pcount"][2]
    fit = OPEN.fit(COUNTS, **formulas)
    assert list(fit.summary().columns[-3:]) == ["note", "z", "p_value"]
    np.testing.assert_allclose(fit.summary()["z"], in_r("pcount", "z"), atol=2e-3)
    np.testing.assert_allclose(fit.summary()["p_value"], in_r("pcount", "p_value"), rtol=0.02)
    dispersed = sp.OpenPopulation(initial="negative_binomial").fit(COUNTS, **formulas)
    theirs = in_r("pcount NB", "estimate")[[0, 1, 4, 2, 3]]
    assert (abs(dispersed.coefficients - theirs) < 0.02 * dispersed.summary()["se"]).all()
    assert dispersed.log_likelihood >= in_r("pcount NB", "log_likelihood").item()
    table = sp.compare({"P": fit, "NB": dispersed}, criterion="aicc")
    for name, model, k in ("P", "pcount", 4), ("NB", "pcount NB", 5):
        aicc = -2 * in_r(model, "log_likelihood").item() + 2 * k * 90 / (90 - k - 1)
        assert table.loc[name, "aicc"] == pytest.approx(aicc, abs=1e-3)
    assert table["delta_aicc"].iloc[0] == 0 and table["weight"].sum() == pytest.approx(1)


def test_aicc_needs_enough_sites():
    few = OPEN.fit(COUNTS.select(positions=np.arange(3)))
    assert few.aicc == np.inf
    with pytest.raises(ValueError, match="no AICc"):
        sp.compare([few], criterion="aicc")
    with pytest.raises(ValueError, match="criterion must be"):
        sp.compare([few], criterion="bic")


def test_projected_occupancy_and_the_index_agree_with_colext():
    y = VISITS.filter(like="seen").to_numpy().reshape(-1, 3, 4).transpose(0, 2, 1)
    counts = sp.Counts(y, covariates={"x": COVARIATES["x"]})
    fit = sp.PatchOccupancy(phases="simultaneous").fit(counts, occupancy="~ x", colonization="~ x")
    np.testing.assert_allclose(fit.projected()["estimate"], in_r("colext", "projected"), atol=2e-4)
    smoothed = in_r("colext", "smoothed")
    np.testing.assert_allclose(fit.index()["estimate"], smoothed / smoothed[0], atol=2e-4)


STAGES = replace(COUNTS, values=np.stack([COUNTS.values, FOUND.values], axis=-1), classes=None)
PLACES = np.random.default_rng(0).uniform(0, 10, (90, 2))


@pytest.mark.parametrize(
    ("model", "counts"),
    [
        *((sp.OpenPopulation(x), COUNTS) for x in ("notrend", "autoreg", "ricker", "gompertz")),
        (sp.OpenPopulation(arrivals="negative_binomial", observation="removal"), COUNTS),
        (sp.StagePopulation.juvenile_adult(), STAGES),
        (sp.PatchOccupancy(PLACES, degrees=False), FOUND),
    ],
)
def test_one_season_has_no_rates_of_dynamics(model, counts, tmp_path):
    fit = model.fit(counts)
    dynamic = {p.name for p in fit.model.parameters if p.level in ("interval", "survey")}
    assert not dynamic & set(fit.rates) and "held fixed" not in repr(fit)
    assert model.log_likelihood(counts, **fit.rates) == pytest.approx(fit.log_likelihood)
    fit.save(tmp_path / "fit.json")
    assert repr(sp.load_fit(tmp_path / "fit.json")) == repr(fit)
    assert fit.index().to_numpy().tolist() == [[1, 1, 1]]
    with pytest.raises(ValueError, match="one period, so it says nothing of later ones"):
        fit.forecast(2)


def test_one_season_forecasts_with_rates_from_elsewhere_but_cannot_estimate_them():
    totals = (
        TREND.fit(COUNTS, growth=2).forecast(1, draws=0, paths=200, rng=1).abundance(total=True)
    )
    assert totals["mean"][1] / totals["mean"][0] == pytest.approx(2, rel=0.02)
    with pytest.raises(ValueError, match="growth cannot be estimated: leave it out"):
        TREND.fit(COUNTS, growth="~ x")


def test_effects_are_predicted_saved_and_shown_by_their_labels(tmp_path):
    fit = OPEN.fit(COUNTS, **MODELS["pcount both"][2])
    effects = fit.random_effects().set_index(["group", "level"])["effect"]
    assert list(effects["region"].index) == list("abcdefghi")
    with pytest.warns(sp.FitWarning, match="observer 'new' is not in the survey"):
        table = fit.predict("detection", {"wind": 0, "observer": ["o3", "new"]})
    usual = fit.coefficients["detection", "Intercept"]
    np.testing.assert_allclose(table["estimate"], expit([usual + effects["observer", "o3"], usual]))
    assert table["se"][1] > table["se"][0]
    np.testing.assert_allclose(fit.predict("detection")["estimate"], fit.rates["detection"].ravel())
    fit.save(tmp_path / "fit.json")
    again = sp.load_fit(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(again.random_effects(), fit.random_effects())
    pd.testing.assert_frame_equal(again.abundance(total=True), fit.abundance(total=True))


def test_a_covariate_of_the_groups_rests_on_their_number():
    height = np.repeat([3, 1, 4, 1, 5, 9, 2, 6, 5], 10)
    counts = replace(COUNTS, covariates=COUNTS.covariates | {"height": height})
    table = OPEN.fit(counts, abundance="~ x + height + (1|region)").summary()
    for term, distribution in ("height", stats.t(7)), ("x", stats.norm):
        row = table.loc["abundance", term]
        assert (row["upper"] - row["estimate"]) / row["se"] == pytest.approx(
            distribution.ppf(0.975)
        )
        assert row["p_value"] == pytest.approx(2 * distribution.sf(abs(row["z"])))
    assert table.loc["sd(abundance|region)", "p_value"].isna().all()


def test_labels_may_be_numbers_and_a_visit_without_one_is_left_out():
    numbers = np.vectorize(lambda label: float(label[1:]))(COVARIATES["observer"])
    numbers[0, 0, 1], y = np.nan, COUNTS.values.copy()
    y[0, 0, 1] = np.nan
    with pytest.warns(sp.FitWarning, match="1 of the counts was left out"):
        fit = OPEN.fit(replace(COUNTS, covariates={"a b": numbers}), detection="~ (1|`a b`)")
    named = OPEN.fit(replace(COUNTS, values=y), detection="~ (1|observer)")
    assert fit.log_likelihood == pytest.approx(named.log_likelihood, abs=1e-4)
    assert list(fit.random_effects()["level"]) == [str(i) for i in range(12)]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ (1|observer)", "cannot depend on observer, which varies by visit"),
        ("~ (1|x)", "holds measurements"),
        ("~ (1|country)", "cannot vary by country"),
        ("~ (1|gappy)", "needs gappy, which is missing at site 1"),
        ("~ (1|region/site)", "for nested groups, add one for each"),
    ],
)
def test_a_bad_grouping_is_named(formula, message):
    more = {"country": np.repeat("CH", 90), "gappy": np.array([None, *COVARIATES["region"][1:]])}
    with pytest.raises(ValueError, match=message):
        OPEN.fit(replace(COUNTS, covariates=COUNTS.covariates | more), abundance=formula)


def test_too_many_shared_effects_are_refused_before_the_search():
    counts = sp.Counts(np.ones((1200, 1, 2)), covariates={"pair": np.arange(1200) // 2})
    with pytest.raises(sp.LimitError, match=r"\(1\|pair\).*fewer levels"):
        OPEN.fit(counts, abundance="~ (1|pair)")


def test_a_region_keeps_its_effect_in_a_forecast():
    region, growth = np.repeat(list("abcd"), 10), np.repeat([0.7, 0.9, 1.1, 1.3], 10)[:, None]
    rates = dict(abundance=20, growth=growth, detection=0.7)
    counts = TREND.simulate(sites=40, periods=4, visits=2, rng=1, **rates).counts
    fit = TREND.fit(replace(counts, covariates={"region": region}), growth="~ (1|region)")
    paths = fit.forecast(1, draws=10, rng=1).paths.reshape(-1, 4, 10, 2).sum(axis=(0, 2))
    np.testing.assert_allclose(paths[:, 1] / paths[:, 0], growth[::10, 0], atol=0.07)
    elsewhere = fit.forecast(1, covariates={"region": "z"}, draws=0, paths=300, rng=1).paths
    spread = np.log(elsewhere[..., 1].sum(axis=1) / elsewhere[..., 0].sum(axis=1)).std()
    assert spread == pytest.approx(
        fit.summary().loc["sd(growth|region)", "natural"].item(), rel=0.15
    )


def test_site_effects_on_a_map_are_near_those_of_quadrature_where_no_colonist_moves():
    rng, model = np.random.default_rng(1), sp.PatchOccupancy(PLACES[:40], degrees=False)
    rates = dict(occupancy=0.7, survival=0.85, colonization=0.4)
    p = expit(rng.normal(0, 1, (40, 1, 1)))
    counts = OCCUPANCY.simulate(sites=40, periods=6, visits=4, detection=p, rng=rng, **rates).counts
    apart = OCCUPANCY.fit(counts, detection="~ (1|site)")
    mapped = model.fit(counts, detection="~ (1|site)", beta=0, distance=1)
    assert (abs(mapped.coefficients - apart.coefficients) < 0.3 * apart.summary()["se"]).all()
    np.testing.assert_allclose(*(x.random_effects()["effect"] for x in (mapped, apart)), atol=0.15)


def test_a_patch_keeps_its_effect_in_a_scenario():
    rng, model = np.random.default_rng(1), sp.PatchOccupancy(PLACES[:25] / 2, degrees=False)
    held = dict(occupancy=0.8, beta=0.4, distance=1, colonization=0.05, detection=1)
    survival = expit(rng.normal(1, 1.2, (25, 1)))
    counts = model.simulate(periods=15, survival=survival, rng=rng, **held).counts
    fit = model.fit(counts, survival="~ (1|site)", **held)
    kept, rates = fit.patches[5:], dict(beta=0.4, distance=1, survival=fit.rates["survival"][5:])
    expected = sp.PatchOccupancy(PLACES[5:25] / 2, degrees=False).capacity(**rates)
    assert fit.capacity(kept)["estimate"] == pytest.approx(expected)
    kept.loc["new"] = [2.5, 2.5]
    assert fit.forecast(2, patches=kept, draws=2, paths=3, rng=1).paths.shape == (6, 21, 3)
