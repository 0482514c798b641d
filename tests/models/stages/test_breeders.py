"""Only survivors breed: the model of the notes' §3.2."""

import json
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special, stats

import spomlib as sp
from spomlib import pgf, reference

METHODS = ["exact", "saddlepoint"]
TWO = dict(survival_juvenile=0.5, maturing=0.4, survival_adult=0.6, births=0.9, detection=0.6)


def two_stages(method="exact", **options):
    return sp.StagePopulation.juvenile_adult(method=method, breeders="survivors", **options)


def test_the_reference_value():
    y = [[1, 0, 1, 2, 5, 0, 2, 4, 2, 3, 3, 0, 3, 1, 0, 4]]
    y += [[0, 3, 1, 2, 3, 0, 5, 1, 1, 1, 1, 1, 1, 1, 0, 3]]
    found = sp.StagePopulation(["a", "b"], breeders="survivors").log_likelihood(
        np.reshape(y, (2, 4, 2, 2)),
        abundance=[3.007, 4.36],
        transition=[[0.325, 0.163], [0.0, 0.689]],
        fecundity=[[0.0, 0.0], [0.606, 0.091]],
        immigration=[0.315, 0.202],
        detection=[0.483, 0.74],
    )
    assert found == pytest.approx(-69.38836014223335, abs=1e-10)


def test_against_the_operators_in_the_terms_of_the_notes():
    """Survival (§4.1), then F(u₁, u₂ F_X(u₁)) (§3.2), then the transition (§2.3)."""
    y, F = [[2, 3], [4, 1], [1, 2]], pgf.poisson([3, 4])
    families = pgf.exactly([1, 0]), pgf.independent(pgf.poisson(0.9), pgf.exactly(1))
    for t, counts in enumerate(y):
        if t:
            # Newborns get a variable of their own, so that they do not mature at once.
            born = families[0].transition(np.eye(2, 3)), families[1].transition(np.eye(3)[[2, 1]])
            F = F.survive([0.5, 0.6]).reproduce(*born).transition([[0.6, 0.4], [0, 1], [1, 0]])
        F = F.observe(counts, 0.6)
    found = two_stages().log_likelihood(np.reshape(y, (1, 3, 1, 2)), abundance=[3, 4], **TWO)
    assert found == pytest.approx(F.log_likelihood, abs=1e-10)


def dense(y, abundance, transition, fecundity, immigration, detection, size=22):
    """The forward algorithm for two stages, from powers of one animal's family."""
    n = np.arange(size)

    def poisson(means):
        return np.outer(*stats.poisson.pmf(n, np.c_[means]))

    def added(a, b):
        return signal.convolve2d(a, b)[:size, :size]

    alpha = poisson(abundance)
    for t, visits in enumerate(y):
        if t:
            families = []
            for (one, two), young in zip(transition[t - 1], fecundity[t - 1], strict=True):
                families.append(added(np.array([[0, two], [one, 0]]), poisson(young)))
                families[-1][0, 0] += 1 - one - two
            powers = [poisson([0, 0])]
            for _ in n[1:]:
                powers.append(added(powers[-1], families[1]))
            rows = np.tensordot(alpha, powers, 1)
            alpha = reduce(lambda total, row: added(total, families[0]) + row, rows[::-1])
            alpha = added(alpha, poisson(immigration))
        for counts in visits:
            seen = stats.binom.pmf(np.c_[counts], n, np.c_[detection])
            alpha = alpha * np.outer(*np.nan_to_num(seen, nan=1))
    return alpha


@pytest.mark.parametrize("seed", range(3))
def test_against_a_dense_lattice_with_rates_that_vary(seed):
    rng, model = np.random.default_rng(seed), sp.StagePopulation(["a", "b"], breeders="survivors")
    rates = dict(abundance=[1, 1.5], immigration=[0.2, 0.1], detection=[0.6, 0.8])
    rates["transition"] = rng.dirichlet(np.ones(3), (3, 2))[..., :2]
    rates["fecundity"] = rng.uniform(0.1, 0.5, (3, 2, 2))
    rates["transition"][seed] = [
        [0, 0],
        [0.25, 0.75],
    ]  # All of one stage die, and none of the other.
    y = model.simulate(sites=1, periods=4, visits=2, rng=rng, **rates).counts.values.copy()
    y[0, 1, 0, 0] = y[0, 2, 1] = np.nan
    alpha = dense(y[0], **rates)
    assert model.log_likelihood(y, **rates) == pytest.approx(np.log(alpha.sum()), abs=1e-10)
    means = np.tensordot(np.indices(alpha.shape), alpha) / alpha.sum()
    assert model.posterior(y, **rates).mean[0, -1] == pytest.approx(means, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "ends",
    [
        {},
        {"survival_adult": [[0.6, 0]]},
        {"survival_adult": 1, "survival_juvenile": 0},
        {"births": 0, "maturing": 1},
    ],
)
def test_gradient_at_the_ends_of_the_ranges(check_gradient, method, ends):
    model = two_stages(method)
    rates = {p.name: TWO.get(p.name, 0.6) for p in model.parameters}
    rates |= dict(abundance_juvenile=6, abundance_adult=5, immigration_juvenile=3)
    rates |= {name: np.array(rate, dtype=float) for name, rate in ends.items()}
    counts = model.simulate(sites=2, periods=3, visits=2, rng=1, **rates).counts
    check_gradient(model, counts, rates, 0)


@pytest.mark.parametrize("method", METHODS)
def test_young_without_a_live_parent_are_impossible(method):
    y, everyone = [[[[0, 2]], [[3, 0]]]], sp.StagePopulation.juvenile_adult(method=method)
    for change in {"detection": [0.6, 1]}, {"survival_adult": 0}:
        rates = TWO | {"abundance": [0, 3]} | change
        assert two_stages(method).log_likelihood(y, **rates) == -np.inf
        assert everyone.log_likelihood(y, **rates) > -20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("breeders", ["all", "survivors"])
def test_young_after_a_census_of_no_parents_are_impossible(method, breeders):
    model = sp.StagePopulation(["young", "old"], method=method, breeders=breeders)
    rates = dict(transition=[[0, 0.3], [0, 0.6]], fecundity=[[0, 0], [1.5, 0]], abundance=[2, 2])
    assert model.log_likelihood([[[[1, 0]], [[2, 0]]]], detection=[0.5, 1], **rates) == -np.inf


@pytest.mark.parametrize(("survival", "young"), [(1e-9, 4), (0.05, 60), (1e-200, 3)])
def test_young_that_only_an_unlikely_survivor_explains(survival, young):
    y = np.array([[[[0, 1]], [[young, 0]], [[1, 0]]]])
    rates = dict(abundance=[0, 2], transition=[[0.1, 0], [0, survival]], immigration=0)
    rates |= dict(fecundity=[[0, 0], [2, 0]], detection=[0.9, 0.9])
    F = reference.staged(y[0], np.eye(2), **rates, breeders="survivors")
    found = sp.StagePopulation(["a", "b"], breeders="survivors").log_likelihood(y, **rates)
    assert found == pytest.approx(F.log_likelihood, rel=1e-11)


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1), st.sampled_from(METHODS))
def test_where_no_parent_dies_the_choice_changes_nothing(seed, method):
    rates = TWO | dict(abundance=[4, 60], survival_adult=1)
    rates["births"] = np.random.default_rng(seed).uniform(0.1, 1, (1, 2))
    counts = two_stages().simulate(sites=1, periods=3, rng=seed, **rates).counts
    expected = sp.StagePopulation.juvenile_adult(method=method).log_likelihood(counts, **rates)
    assert two_stages(method).log_likelihood(counts, **rates) == pytest.approx(expected, abs=1e-9)


def test_simulation_has_the_moments_of_the_generating_function():
    P, f = [[0.3, 0.2], [0.1, 0.4]], [[0.5, 0], [2, 1]]
    rates = dict(abundance=[2, 3], transition=P, fecundity=f, immigration=[1, 0], detection=0.5)
    model = sp.StagePopulation(["a", "b"], breeders="survivors")
    counts, hidden = model.simulate(sites=100_000, periods=3, rng=0, **rates)
    F = reference.staged(np.full((3, 1, 2), np.nan), np.eye(2), **rates, breeders="survivors")
    assert hidden[:, -1].mean(axis=0) == pytest.approx(F.mean, rel=0.01)
    assert np.cov(hidden[:, -1].T) == pytest.approx(F.covariance, rel=0.03)
    model, survey, values = model.ready(counts.values[:1], rates)
    assert model.expected(survey, values)[0, -1, 0] == pytest.approx(F.mean / 2)


def test_quantile_residuals_are_normal_and_tell_the_two_models_apart():
    rates = TWO | dict(abundance=[30, 30], survival_adult=0.4, births=6, detection=0.9)
    counts = two_stages().simulate(sites=1500, periods=2, rng=1, **rates).counts
    same_means = sp.StagePopulation.juvenile_adult(), rates | {"births": 6 * 0.4}
    spreads = []
    for model, values in (two_stages(), rates), same_means:
        model, survey, values = model.ready(counts, values)
        shares = np.random.default_rng(2).uniform(*model.cumulative(survey, values))
        spreads.append(np.cov(special.ndtri(shares[:, 1, 0].clip(1e-9, 1 - 1e-9)).T))
    assert spreads[0] == pytest.approx(np.eye(2), abs=0.12)
    assert spreads[1][0, 0] > 2


def test_the_saddlepoint_approaches_the_exact_posterior():
    rates = TWO | dict(abundance=[20, 30])
    counts = two_stages().simulate(sites=2, periods=3, visits=2, rng=1, **rates).counts
    exact, near = (two_stages(method).posterior(counts, **rates) for method in METHODS)
    for one, other in (exact, near), (exact.sum_stages(), near.sum_stages()):
        assert other.mean == pytest.approx(one.mean, abs=0.05)
        assert other.variance == pytest.approx(one.variance, rel=0.08)


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_is_saved_whole_and_forecast(method, tmp_path):
    model, size = two_stages(method), 3 if method == "exact" else 200
    counts = model.simulate(sites=25, periods=4, visits=2, rng=1, abundance=size, **TWO).counts
    fit = model.fit(counts, maturing=0.4, survival_juvenile=0.5, detection=0.6)
    births = fit.summary().droplevel("term").loc["births"]
    assert abs(births["estimate"] - np.log(0.9)) < 3 * births["se"]
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 3
    again = sp.load_fit(tmp_path / "fit.json")
    assert repr(again) == repr(fit) and "breeders='survivors'" in repr(fit)
    assert again.model.log_likelihood(counts, **again.rates) == pytest.approx(fit.log_likelihood)

    paths = again.forecast(1, draws=0, paths=400, rng=1).paths.mean(axis=(0, 1))
    per_adult = np.mean(fit.rates["births"] * fit.rates["survival_adult"])
    assert paths[1, 0] == pytest.approx(paths[0] @ [0.3, per_adult], rel=0.03)


@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
def test_a_rate_and_a_stage_may_be_named_breeders(tmp_path):
    y, rates = [[[[3]], [[2]], [[4]]]], dict(abundance=5, fecundity=[[0.5]], detection=0.6)
    for choice, version in ("all", 2), ("survivors", 3):
        model = sp.StagePopulation(["breeders"], transition=[["breeders"]], breeders=choice)
        F = reference.staged(y[0], [[1]], 5, [[0.6]], [[0.5]], 0, 0.6, breeders=choice)
        assert model.log_likelihood(y, breeders=0.6, **rates) == pytest.approx(F.log_likelihood)
        fit = model.fit(np.tile(y, (10, 1, 1, 1)), breeders=0.6, **rates | {"abundance": "~ 1"})
        fit.save(tmp_path / "fit.json")
        assert json.loads((tmp_path / "fit.json").read_text())["version"] == version
        assert repr(sp.load_fit(tmp_path / "fit.json")) == repr(fit)


@pytest.mark.parametrize(
    "bad", ["Survivors", "adults", None, True, ["all"], np.array(["all", "a"])]
)
def test_bad_values(bad):
    with pytest.raises(ValueError, match="breeders must be 'all' or 'survivors', not"):
        sp.StagePopulation.salamander(breeders=bad)
    with pytest.raises(ValueError, match="breeders must be 'all' or 'survivors', not"):
        reference.staged([[[1]]], [[1]], 1, [[0.5]], [[0.5]], 0, 0.5, breeders=bad)
