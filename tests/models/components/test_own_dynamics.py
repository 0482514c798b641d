"""Dynamics from outside the library, against a dense lattice and the dynamics that are built in."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import spomlib as sp
from spomlib import reference
from spomlib.engine.one_stage.strided import driver as strided

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
PARAMETERS = tuple(
    sp.Parameter(name, "logit" if name == "s" else "log", "interval") for name in ("s", "b", "c")
)
RATES = dict(abundance=4, s=0.5, b=1.2, c=6.3, detection=0.5)


class Own(sp.Dynamics):
    parameters = PARAMETERS

    def __init__(self, formula=None):
        self.formula = formula or beverton_holt

    def survival(self, s, b, c):
        return s

    def arrivals(self, n, s, b, c):
        return self.formula(n, b, c)


def beverton_holt(n, b, c):
    return b * n / (1 + n / c)


def in_place(n, b, c):
    n /= 1 + n / c.real
    b *= 2
    return n * b


FORMULAS = {
    "Beverton–Holt": beverton_holt,
    "Allee effect": lambda n, b, c: b * n**2 / (c + n) * np.exp(-n / 15),
    "territories": lambda n, b, c: b * np.minimum(n, c),
    "harvest": lambda n, b, c: np.where(n > 5, b, c),
    "no use of n": lambda n, b, c: b * c,
    "a complex step is wrong": lambda n, b, c: np.abs(b * c - n) * np.exp(-n / 10),
    "a complex step is refused": lambda n, b, c: 8 * b * special.expit(n - c),
    "a complex step is dropped": lambda n, b, c: np.asarray(b, float) * n / (1 + n / c),
}


def dense(formula, y, abundance, s, b, c, detection, K=110):
    """One site on the abundances 0 to K, where s, b and c have a value for each time step."""
    states = np.arange(K + 1)
    steps = [
        reference.transition_matrix(K, x, lambda n, r=r: stats.poisson.pmf(states, formula(n, *r)))
        for x, *r in zip(s, b, c, strict=True)
    ]
    return reference.truncated(y, detection, stats.poisson.pmf(states, abundance), steps)


@pytest.mark.parametrize("name", FORMULAS)
@given(st.integers(0, 2**32))
@settings(max_examples=3)
def test_the_likelihood_and_the_posteriors_are_a_dense_lattices(name, seed):
    rng, model = np.random.default_rng(seed), sp.OpenPopulation(Own(FORMULAS[name]))
    rates = RATES | {x: RATES[x] * rng.uniform(0.5, 1.5, 3) for x in "sbc"}
    y = model.simulate(sites=1, periods=4, visits=2, rng=rng, **rates).counts.values.copy()
    y[rng.random(y.shape) < 0.25] = np.nan
    log_likelihood, *pmfs = dense(FORMULAS[name], y[0], **rates)
    assert model.log_likelihood(y, **rates) == pytest.approx(log_likelihood, rel=0, abs=1e-9)
    for filtered, pmf in zip((True, False), pmfs, strict=True):
        mean = model.posterior(y, filtered=filtered, **rates).mean[0]
        assert mean == pytest.approx(pmf @ np.arange(pmf.shape[1]), rel=0, abs=1e-9)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("ends", [{}, {"s": 0.0}, {"b": 0.0, "s": 0.9}])
def test_the_gradient(name, ends, check_gradient):
    model = sp.OpenPopulation(Own(FORMULAS[name]))
    y = model.simulate(sites=3, periods=4, visits=2, rng=1, **RATES | ends).counts
    check_gradient(model, y, RATES | {"c": np.full((3, 3), 6.3)} | ends, 0)


def test_survival_may_be_any_formula_and_code_may_change_its_arguments(check_gradient):
    class Mortality(Own):
        def survival(self, s, b, c):
            return np.abs(s) * np.exp(-b / c)

    model = sp.OpenPopulation(Mortality(in_place))
    y = model.simulate(sites=3, periods=4, rng=1, **RATES).counts
    same = RATES | {"s": 0.5 * math.exp(-1.2 / 6.3), "b": 2.4}
    expected = sp.OpenPopulation(Own()).log_likelihood(y, **same)
    assert model.log_likelihood(y, **RATES) == pytest.approx(expected, rel=1e-12)
    check_gradient(model, y, RATES, 0)


def test_dynamics_may_have_no_rates():
    class Known(sp.Dynamics):
        def arrivals(self, n):
            return 0.5 * n + 2

    model, usual = sp.OpenPopulation(Known()), sp.OpenPopulation("trend")
    counts = model.simulate(sites=20, periods=4, visits=2, abundance=4, detection=0.5, rng=1).counts
    fit, same = model.fit(counts), usual.fit(counts, growth=0.5, immigration=2)
    assert fit.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-5)
    assert fit.forecast(2, draws=0).paths.shape == (20, 20, 3)


class Ricker(sp.Dynamics):
    parameters = (
        sp.Parameter("growth", "log", "interval"),
        sp.Parameter("capacity", "log", "interval"),
        sp.Parameter("immigration", "log", "interval", default=0, estimated=False),
    )

    def arrivals(self, n, growth, capacity, immigration):
        return n * np.exp(growth * (1 - n / capacity)) + immigration


@pytest.mark.parametrize(
    ("options", "formulas", "size"),
    [
        ({}, {"growth": "~ center(year)", "capacity": 10, "immigration": "~ 1"}, 10),
        ({}, {"abundance": "~ (1|site)"}, 10),
        ({"arrivals": "negative_binomial", "observation": "removal"}, {}, 10),
        ({}, {"detection": 0.5}, 10**6),
    ],
)
def test_all_that_follows_is_as_with_the_dynamics_that_are_built_in(options, formulas, size):
    truth = dict(abundance=size / 4, growth=0.7, capacity=size, detection=0.5)
    if "immigration" in formulas:
        truth["immigration"] = 1
    shape = dict(sites=24 if size < 100 else 2, periods=6, visits=2, rng=3)
    extra = {"arrival_dispersion": 5} if options else {}
    models = [sp.OpenPopulation(x, **options) for x in (Ricker(), "ricker")]
    surveys = [model.simulate(**shape, **truth, **extra) for model in models]
    assert np.array_equal(surveys[0].counts.values, surveys[1].counts.values)
    own, usual = (model.fit(surveys[0].counts, **formulas) for model in models)
    assert own.log_likelihood == pytest.approx(usual.log_likelihood, abs=2e-3)
    assert list(own.checks()["verdict"]) == list(usual.checks()["verdict"])
    for table in (
        lambda fit: fit.summary().loc["growth", ["estimate", "se"]],
        lambda fit: fit.abundance(total=True)[["mean", "sd"]],
        lambda fit: fit.fitted()["fitted"],
        lambda fit: fit.forecast(3, draws=0, paths=300, rng=1).abundance(total=True)["mean"],
    ):
        np.testing.assert_allclose(table(own), table(usual), rtol=0.02, atol=2e-3)


def test_a_fit_is_resampled_refitted_and_pickled_but_not_saved(tmp_path):
    model = sp.OpenPopulation(Own())
    fit = model.fit(model.simulate(sites=25, periods=5, visits=2, rng=1, **RATES).counts, c=6.3)
    assert len(pickle.loads(pickle.dumps(fit)).goodness_of_fit(3, rng=1).samples) == 3
    table = fit.sensitivity()
    assert len(table) == 5 and table["aic"].notna().all()
    with pytest.raises(ValueError, match=r"dynamics of your own, Own\(\), cannot be saved"):
        fit.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("size", [5, 50])
@pytest.mark.parametrize("name", ["Beverton–Holt", "territories"])
def test_a_fit_needs_no_start_at_any_scale(name, size):
    model, truth = (
        sp.OpenPopulation(Own(FORMULAS[name])),
        RATES | {"abundance": size / 3, "c": size},
    )
    counts = model.simulate(sites=30, periods=8, visits=3, rng=2, **truth).counts
    fit = model.fit(counts)
    assert fit.converged
    assert (
        0 < fit.log_likelihood - model.log_likelihood(counts, **truth) < stats.chi2.isf(1e-3, 5) / 2
    )


@pytest.mark.parametrize("held", [{"c": 0.3}, {"c": 40.0}, {"b": 30.0}, {"s": 0.95}])
def test_the_starts_hold_the_population_near_its_counts_beside_any_rate_that_is_held(held):
    model = sp.OpenPopulation(own := Own(FORMULAS["territories"]))
    survey = model.prepare(sp.Counts(np.full((2, 3, 1), 30)))
    start = model.starts(survey, {name: np.array(x) for name, x in held.items()})[0] | held
    rates = [start[name] for name in "sbc"]
    assert 60 * own.survival(*rates) + own.arrivals(60, *rates) == pytest.approx(60, rel=0.3)


@pytest.mark.parametrize(("seed", "default"), [(0, None), (1, None), (5, 8), (5, 100)])
def test_a_harvest_is_found_whatever_its_default(seed, default):
    dynamics = Own(lambda n, b, c: np.maximum(b * n - c, 0))
    dynamics.parameters = (*PARAMETERS[:2], PARAMETERS[2]._replace(default=default))
    model, truth = sp.OpenPopulation(dynamics), RATES | dict(abundance=14, s=0.7, b=0.9, c=8)
    counts = model.simulate(sites=25, periods=6, visits=2, rng=seed, **truth).counts
    assert model.fit(counts).log_likelihood > model.log_likelihood(counts, **truth)


def test_a_search_passes_over_a_boom_that_the_likelihood_still_takes():
    model = sp.OpenPopulation(Own(lambda n, b, c: 2000 * (n == 1) + b))
    y = [[[3], [2]]]
    assert np.isfinite(model.log_likelihood(y, **RATES))
    with pytest.raises(sp.LimitError, match="30 times what any count suggests"):
        model.fit(y, detection=0.5)


def test_a_maximum_on_a_kink_has_no_tiny_standard_error():
    model = sp.OpenPopulation(Own(FORMULAS["territories"]), "negative_binomial")
    truth = dict(abundance=40 / 3, dispersion=2, s=0.5, b=0.9, c=22.3, detection=0.5)
    fit = model.fit(model.simulate(sites=40, periods=8, visits=3, rng=7, **truth).counts)
    assert fit.converged and fit.rates["c"] == pytest.approx(23, abs=1e-3)
    wald, profile = (
        fit.intervals("c", method=x).eval("upper - lower") for x in ("wald", "profile")
    )
    assert wald.item() == pytest.approx(profile.item(), rel=0.3)


@pytest.mark.parametrize(
    "formula",
    [
        beverton_holt,
        lambda n, b, c: b * np.minimum(n, c) / 2,
        lambda n, b, c: b * n / 2 - np.where(n > c, 10, 0),
        lambda n, b, c: b * np.floor(n / 2),
    ],
)
def test_large_counts_stay_exact_across_a_kink_or_a_jump(formula, monkeypatch):
    model, rates = sp.OpenPopulation(Own(formula)), RATES | dict(abundance=5e3, b=1, c=5000.3)
    y = model.simulate(sites=1, periods=4, rng=1, **rates).counts
    found = model.log_likelihood(y, **rates)
    monkeypatch.setattr(strided, "QUICKER_FROM", np.inf)
    assert found == pytest.approx(model.log_likelihood(y, **rates), rel=0, abs=1e-9)


def test_so_does_a_colonization_function_with_a_jump(monkeypatch):
    chain = sp.InfinitePatch(0.5, lambda x: x - 0.004 * (x > 1), 5000)
    model, rates = sp.PatchPopulation(chain), dict(abundance=5000, detection=0.5)
    y = model.simulate(sites=1, periods=4, rng=1, **rates).counts
    found = model.log_likelihood(y, **rates)
    monkeypatch.setattr(strided, "QUICKER_FROM", np.inf)
    assert found == pytest.approx(model.log_likelihood(y, **rates), rel=0, abs=1e-9)


CALLS = {
    "log_likelihood": lambda model: model.log_likelihood([[[3], [2]]], **RATES),
    "gradient": lambda model: model.gradient([[[3], [2]]], **RATES),
    "posterior": lambda model: model.posterior([[[3], [2]]], **RATES),
    "large counts": lambda model: model.log_likelihood(
        [[[9e3], [9e3]]], **RATES | {"abundance": 2e4}
    ),
    "simulate": lambda model: model.simulate(sites=200, periods=3, rng=0, **RATES),
    "fit": lambda model: model.fit([[[3], [2]], [[1], [4]]]),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda n, b, c: b * (2 - n), r"gives -[\d.e+]+ at s = .*, n = \d+, .* np.maximum"),
        (lambda n, b, c: b * np.sqrt(2 - n), r"gives nan at s = .*, n = \d+, .* at least 0"),
    ],
)
def test_a_mean_that_is_negative_or_no_number_is_named(formula, message, call):
    with pytest.raises(ValueError, match=r"arrivals of Own\(\) " + message):
        CALLS[call](sp.OpenPopulation(Own(formula)))


def test_the_advice_for_a_negative_mean_works():
    model = sp.OpenPopulation(Own(lambda n, b, c: np.maximum(b * (2 - n), 0)))
    assert np.isfinite(CALLS["log_likelihood"](model))


def faulty(**members):
    return type("Faulty", (Own,), members)()


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (Own, r"an instance, not a class: write Own\(\)"),
        (beverton_holt, "or an sp.Dynamics of your own"),
        (faulty(survival=lambda self, s, b, c: s + b), "survival of Faulty.* gives 1.7 at s = 0.5"),
        (faulty(survival=lambda self, n, s, b, c: s), r"survival\(self, s, b, c\).* depend on n"),
        (faulty(arrivals=lambda self, n, b, c: b), r"arrivals\(self, n, s, b, c\)"),
        (faulty(arrivals=lambda self, n, s, c, b: b), r"arrivals\(self, n, s, b, c\).* order"),
        (faulty(survival=0.6), r"must be a method survival\("),
        (faulty(parameters=()), r"survival of Faulty"),
        (
            faulty(
                parameters=(sp.Parameter("survival", "logit", "interval"),),
                survival=sp.Dynamics.survival,
            ),
            "needs a method survival",
        ),
        (Own(lambda n, b, c: np.arange(5)[np.minimum(n, 4)]), r"n.astype\(int\)"),
        (Own(lambda n, b, c: n * np.exp(b - np.log(n))), r"np.where\(n > 0"),
        (Own(lambda n, b, c: None), "lack a return"),
        (Own(lambda n, b, c: b if n > c else 0), "np.where"),
        (Own(lambda n, b, c: math.exp(-n / c)), "np.exp"),
        (Own(lambda n, b, c: b * n / np.sum(n + 1)), "each entry of its arrays alone"),
        (Own(lambda n, b, c: b * np.random.default_rng().random()), "no random numbers"),
        (faulty(parameters=PARAMETERS[0]), "a tuple of sp.Parameter"),
        (faulty(parameters=("s", "b", "c")), "a tuple of sp.Parameter"),
        *(
            (faulty(parameters=(*PARAMETERS[:2], PARAMETERS[2]._replace(**change))), message)
            for change, message in (
                ({"level": "site"}, "'c' of Faulty.* the level 'interval'"),
                ({"link": "identity"}, "the link 'log' or 'logit'"),
                ({"name": "abundance"}, "'abundance' of Faulty.* a name of its own"),
                ({"name": "detection"}, "'detection' of Faulty.* a name of its own"),
                ({"name": "sites"}, "rename it"),
                ({"role": 50}, "unknown role 50"),
                ({"estimated": False}, "needs a default="),
            )
        ),
    ],
)
def test_faulty_dynamics_are_named(dynamics, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CALLS["log_likelihood"](sp.OpenPopulation(dynamics))
