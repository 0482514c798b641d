import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spomlib as sp
from spomlib import reference

seeds = st.integers(0, 2**32 - 1)
breeders = st.sampled_from(["all", "survivors"])


def draw(seed, breeders):
    """A random life cycle of up to three stages, some counted together or not at all."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 4)
    stages, labels = list("abc"[:size]), np.r_[0, rng.integers(0, 3, size - 1)]
    classes = {f"k{c}": [s for s, k in zip(stages, labels, strict=True) if k == c] for c in (0, 1)}
    classes = {label: members for label, members in classes.items() if members}

    def sparse(values, share):
        return values * (rng.random(values.shape) < share)

    rates = {
        "abundance": sparse(rng.uniform(0.2, 1, size), 0.8),
        "transition": sparse(rng.dirichlet(np.ones(size + 1), size)[:, :size], 1.4 / size),
        "fecundity": sparse(rng.uniform(0.1, 0.5, (size, size)), 0.7 / size),
        "immigration": sparse(rng.uniform(0.1, 0.5, size), 0.5),
        "detection": rng.choice([1, 0.4, 0.6, 0.8], len(classes)),
    }
    model = sp.StagePopulation(stages, classes, breeders=breeders)
    y = model.simulate(sites=1, periods=3, rng=rng, **rates).counts.values.copy()
    y[rng.random(y.shape) < 0.15] = np.nan
    members = np.array([[s in group for s in stages] for group in classes.values()], dtype=float)
    return model, y, members, rates


@settings(max_examples=70)
@given(seeds, breeders)
def test_against_the_operators(seed, breeders):
    model, y, members, rates = draw(seed, breeders)
    y[0, 1, 0, 0] += seed % 2
    F = reference.staged(y[0], members, **rates, breeders=breeders)
    assert model.log_likelihood(y, **rates) == pytest.approx(F.log_likelihood, rel=1e-10, abs=1e-11)
    if F.log_likelihood > -np.inf:
        posterior = model.posterior(y, **rates)
        assert posterior.mean[0, -1] == pytest.approx(F.mean, abs=1e-9)
        assert posterior.variance[0, -1] == pytest.approx(F.variance, abs=1e-8)
        assert posterior.sum_stages().variance[0, -1] == pytest.approx(F.covariance.sum(), abs=1e-8)
        early = reference.staged(y[0, :2], members, **rates, breeders=breeders).mean
        assert model.posterior(y, filtered=True, **rates).mean[0, 1] == pytest.approx(
            early, abs=1e-9
        )


@settings(max_examples=30)
@given(seeds, breeders)
def test_gradient_of_whole_parts(seed, breeders):
    model, y, _, rates = draw(seed, breeders)
    gradient, rng = model.gradient(y, **rates), np.random.default_rng(seed)
    assert set(gradient) == set(rates)
    for name, value in rates.items():
        step = 1e-6 * rng.random(value.shape) * np.where(value == 1, -1, 1)
        if value.ndim == 2:
            assert np.array_equal(np.ma.getmaskarray(gradient[name]), value == 0)
            step *= value > 0
        f = [model.log_likelihood(y, **rates | {name: value + k * step}) for k in range(3)]
        exact = np.sum(np.ma.filled(gradient[name], 0) * step)
        assert exact == pytest.approx((4 * f[1] - f[2] - 3 * f[0]) / 2, rel=2e-4, abs=3e-11), name


@pytest.mark.parametrize("make", [sp.StagePopulation.juvenile_adult, sp.StagePopulation.salamander])
def test_gradient_of_named_rates_that_vary(check_gradient, make):
    model, rng = make(), np.random.default_rng(2)
    rates = {p.name: rng.uniform(0.3, 0.8, p.shape((2, 4, 2))) for p in model.parameters}
    check_gradient(
        model, model.simulate(sites=2, periods=4, visits=2, rng=1, **rates).counts, rates, 0
    )


def test_gradient_where_nobody_dies(check_gradient):
    model = sp.StagePopulation.juvenile_adult()
    rates = dict(survival_juvenile=1, survival_adult=1, maturing=0.5, births=0)
    rates |= dict(
        abundance_juvenile=3, abundance_adult=2, detection_juvenile=0.5, detection_adult=1
    )
    check_gradient(model, [[[[2, 2]], [[1, 3]], [[0, 3]]]], rates, 0)


@pytest.mark.parametrize("y", [[[[2], [3], [150], [1]]], [[[300], [280], [310], [290]]]])
def test_one_stage_is_an_open_population(y):
    rates = dict(abundance=2 * y[0][0][0], immigration=0.5, detection=0.5)
    expected = sp.OpenPopulation("autoreg").log_likelihood(
        y, survival=0.5, recruitment=0.02, **rates
    )
    found = sp.StagePopulation(["all"]).log_likelihood(
        y, transition=[[0.5]], fecundity=[[0.02]], **rates
    )
    assert found == pytest.approx(expected, rel=1e-10)


def test_simulation_follows_the_projection_matrix():
    P, F, first = np.array([[0.3, 0.4], [0, 0.7]]), np.array([[0, 0], [0.6, 0.1]]), np.array([4, 7])
    rates = dict(
        abundance=first, transition=P, fecundity=F, immigration=[1, 0], detection=[0.2, 0.9]
    )
    counts, abundance = sp.StagePopulation(["j", "a"]).simulate(
        sites=40_000, periods=2, rng=0, **rates
    )
    expected = first @ (P + F) + [1, 0]
    assert abundance[:, 1].mean(axis=0) == pytest.approx(expected, abs=0.08)
    assert counts.values[:, 1, 0].mean(axis=0) == pytest.approx(expected * [0.2, 0.9], abs=0.08)


def test_classes_are_matched_by_name():
    model, y = sp.StagePopulation(["young", "old"]), np.array([[[[2, 6]], [[3, 5]]]])
    rates = dict(abundance=[4, 7], transition=[[0.3, 0.3], [0, 0.7]], detection=[0.4, 0.8])
    swapped = sp.Counts(y[..., ::-1], classes=("Old", "young"))
    assert model.log_likelihood(swapped, **rates) == model.log_likelihood(y, **rates)
    with pytest.raises(ValueError, match="the model counts young, old"):
        model.log_likelihood(sp.Counts(y, classes=("egg", "old")), **rates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": [[0.7, 0.5], [0, 0.5]]}, "transitions from a sum to 1.2"),
        ({"transition": [0.5, 0.5]}, r"must end in the shape \(2, 2\)"),
        ({"transition": [["x + y", 0], [0, 0]]}, "an entry must be"),
        ({"transition": [["x", 0], [0, 0]]}, "needs a value for x"),
        ({"abundance": [1, -1]}, "abundance_b must be finite"),
        ({"survival": 0.5}, "has no parameter 'survival'"),
    ],
)
def test_bad_input(change, message):
    rates = dict(abundance=[1, 1], transition=np.eye(2) / 2, detection=0.5) | change
    with pytest.raises(ValueError, match=message):
        sp.StagePopulation(["a", "b"]).log_likelihood(np.ones((1, 2, 1, 2)), **rates)


def test_past_the_limits_it_refuses():
    rates = dict(
        survival_juvenile=0.5, survival_adult=0.7, births=0.5, abundance=2e4, detection=0.5
    )
    with pytest.raises(sp.LimitError, match="need a lattice of"):
        sp.StagePopulation.salamander().log_likelihood(np.full((1, 3, 1, 2), 1e4), **rates)


AWKWARD = ["1-", "1+", "1_", "a", "A", "a_to_a", "a * b", "(1 - a)", "~ x", "é", "", "1 "]


@settings(max_examples=40)
@given(seeds, st.permutations(AWKWARD), st.sampled_from(["exact", "saddlepoint"]))
def test_renaming_and_reordering_stages_changes_nothing(seed, names, method):
    rng = np.random.default_rng(seed)
    rates = {
        "abundance": rng.uniform(0.5, 2, 3),
        "transition": np.diag(rng.uniform(0.2, 0.7, 2), 1) + np.diag([0, 0, 0.5]),
        "fecundity": np.diag([rng.uniform(0.2, 0.7)], -2),
        "detection": rng.uniform(0.3, 0.8, 3),
    }
    plain, order = sp.StagePopulation(list("xyz"), method=method), rng.permutation(3)
    y = plain.simulate(sites=1, periods=3, rng=rng, **rates).counts.values
    other = sp.StagePopulation([names[i] for i in order], method=method)
    moved = {name: rate[np.ix_(*[order] * rate.ndim)] for name, rate in rates.items()}
    counts = sp.Counts(y, classes=tuple(names[:3]))
    assert len(other.parameters) == len(plain.parameters)
    assert other.log_likelihood(counts, **moved) == pytest.approx(plain.log_likelihood(y, **rates))
    assert other.posterior(counts, **moved).mean == pytest.approx(
        plain.posterior(y, **rates).mean[..., order]
    )


def test_stages_that_differ_in_punctuation_keep_their_rates_when_saved(tmp_path):
    model = sp.StagePopulation(["1-", "1+"], transition=[[0, 0.5], [0, 0.6]], detection=0.5)
    fit = model.fit(model.simulate(sites=40, periods=2, rng=1, abundance=[2, 9]).counts)
    fit.save(tmp_path / "fit.json")
    found = np.exp(sp.load_fit(tmp_path / "fit.json").coefficients.droplevel("term"))
    assert found.to_dict() == pytest.approx({"abundance_1-": 2, "abundance_1+": 9}, rel=0.25)


def test_joined_names_that_coincide_are_told_apart():
    stages = ["a", "a_to_b", "b_to_c", "c"]
    model = sp.StagePopulation(stages, transition=np.full((4, 4), 0.2))
    assert sum(p.role == "survival" for p in model.parameters) == 16


def test_a_class_too_many_is_offered_as_unclassified():
    counts = sp.Counts([[[[1, 2, 3]], [[np.nan, 1, 1]]]], classes=("unknown", "juvenile", "adult"))
    with pytest.raises(ValueError, match="unclassified='unknown'"):
        sp.StagePopulation.juvenile_adult().fit(counts)
    model = sp.StagePopulation.juvenile_adult(unclassified="unknown")
    survey = model.prepare(counts)
    assert model.certain(survey).tolist() == [[[2, 3], [1, 1]]]
    assert model.certain_together(survey).tolist() == [[6, 2]]
    assert "unknown has no count at 1 of the visits" in model.cautions(survey, {})[-1]
    with pytest.raises(ValueError, match="other than juvenile, adult"):
        sp.StagePopulation.juvenile_adult(unclassified="adult")
