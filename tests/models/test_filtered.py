"""What comes from one forward pass, against the same from each shorter survey in turn."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spomlib as sp
from spomlib.engine.one_stage.graded import driver as graded
from spomlib.engine.one_stage.lattice import driver
from spomlib.engine.one_stage.strided import grids as grids
from spomlib.engine.stages import lattice as lattice
from spomlib.models.components.observations import BetaBinomial

DYNAMICS = {
    "constant": lambda n: dict(survival=0.7, recruitment=0.3 * n),
    "notrend": lambda n: dict(survival=0.98),
    "autoreg": lambda n: dict(survival=0.4, recruitment=0.5, immigration=0.1 * n),
    "trend": lambda n: dict(growth=1.0),
    "ricker": lambda n: dict(growth=1.8, capacity=n),
}
OPTIONS = [
    ({}, {}),
    (dict(initial="negative_binomial"), dict(dispersion=20)),
    (dict(initial="zero_inflated"), dict(zero_inflation=0.2)),
    (dict(arrivals="negative_binomial"), dict(arrival_dispersion=30)),
    (dict(observation="beta_binomial"), dict(detection_dispersion=100)),
    (dict(observation="removal"), {}),
]
STAGES = dict(abundance=[2, 3], survival_juvenile=0.5, maturing=0.5, survival_adult=0.6, births=0.5)


def with_gaps(model, rates, seed, periods=5):
    rng = np.random.default_rng(seed)
    y = model.simulate(sites=2, periods=periods, visits=2, rng=rng, **rates).counts.values.copy()
    y[rng.random(y.shape[:3]) < 0.35] = np.nan
    return y


def assert_each_is_the_last_of_a_shorter_survey(model, y, rates):
    found = model.posterior(y, filtered=True, **rates)
    for t in range(np.shape(y)[1]):
        short = model.posterior(np.array(y)[:, : t + 1], **rates)
        assert found.mean[:, t] == pytest.approx(short.mean[:, t], rel=1e-8, abs=1e-10)
        assert found.variance[:, t] == pytest.approx(short.variance[:, t], rel=1e-6, abs=1e-9)
        for ours, theirs in zip(
            found.marginals[:, t].flat, short.marginals[:, t].flat, strict=True
        ):
            length = max(ours.stop, theirs.stop)
            assert np.abs(ours.dense(length) - theirs.dense(length)).max() < 1e-9


@pytest.mark.parametrize(("size", "examples"), [(6, 20), (5_000, 3)])
def test_one_stage(size, examples):
    @given(st.sampled_from([*DYNAMICS]), st.sampled_from(OPTIONS), st.integers(0, 2**32))
    @settings(max_examples=examples)
    def check(dynamics, options, seed):
        model = sp.OpenPopulation(dynamics, **options[0])
        rates = dict(abundance=size, detection=0.4, **DYNAMICS[dynamics](size), **options[1])
        assert_each_is_the_last_of_a_shorter_survey(model, with_gaps(model, rates, seed), rates)

    check()


@pytest.mark.parametrize("size", [10, 10_000])
def test_a_long_tail_that_later_counts_rule_out_is_kept(size):
    """Before any count the distribution is the initial one, though the next year's is far lower."""
    model = sp.OpenPopulation("autoreg", "negative_binomial", "negative_binomial")
    rates = dict(abundance=size, dispersion=8, survival=0, recruitment=1, arrival_dispersion=50)
    found = model.posterior([[[np.nan], [size // 5]]], filtered=True, detection=0.9, **rates)
    exact = stats.nbinom.pmf(np.arange(found.pmf.shape[-1]), 8, 8 / (8 + size))
    assert exact.sum() > 1 - 1e-8
    assert found.pmf[0, 0] == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("counts", [[2, 40, 45, 50, 1, 0, 1], [3, 900, 2, 1]])
def test_a_surge_that_later_counts_deny(counts):
    rates = dict(abundance=5, survival=0.99, recruitment=0.05, detection=0.3)
    y = np.reshape(counts, (1, -1, 1))
    assert_each_is_the_last_of_a_shorter_survey(sp.OpenPopulation(), y, rates)


def test_a_billion_animals_rarely_seen():
    rates = dict(abundance=1e9, survival=0.5, recruitment=5e8, detection=1e-9)
    found = sp.OpenPopulation().posterior([[[3], [0]]], filtered=True, **rates)
    assert found.mean[0, 0] == pytest.approx(3 + 1e9 - 1, abs=1e-3)


def test_patches():
    model = sp.PatchPopulation(sp.NPatch(30, 0.8, sp.Linear(0.7)))
    rates = dict(occupancy=0.4, detection=0.5)
    assert_each_is_the_last_of_a_shorter_survey(model, with_gaps(model, rates, 1), rates)


@pytest.mark.parametrize("options", [{}, dict(breeders="survivors"), dict(unclassified="other")])
def test_stages(options):
    model = sp.StagePopulation.juvenile_adult(**options)
    rates = dict(
        STAGES, detection=[0.4, 0.7], **dict(classified=0.8) if "unclassified" in options else {}
    )
    y = with_gaps(model, rates, 2, periods=4)
    y[0, 0], y[0, 1:] = np.nan, 0  # The first year's box must reach past what the zeros allow.
    assert_each_is_the_last_of_a_shorter_survey(model, y, rates)


@pytest.mark.parametrize("method", ["auto", "mean_field"])
@pytest.mark.parametrize("patches", [0, 5, 14])
def test_occupancy(patches, method):
    """Among 14 patches, the exact method serves until a year without visits."""
    line = [[i, 0] for i in range(patches)]
    model = sp.PatchOccupancy(line or None, method=method, degrees=False)
    rates = dict(occupancy=0.6, survival=0.8, colonization=0.1, detection=0.6)
    rates |= dict(beta=0.5, distance=2) if patches else {}
    y = model.simulate(sites=patches or 3, periods=5, rng=1, **rates).counts.values.copy()
    y[:3, :2], y[:, 2] = 1, np.nan
    assert_each_is_the_last_of_a_shorter_survey(model, y, rates)
    if patches == 5:
        total = model.posterior(y, filtered=True, **rates).sum_sites()
        short = model.posterior(y[:, :3], **rates).sum_sites()
        assert total.variance[0, 2] == pytest.approx(short.variance[0, 2])


def test_impossible_counts_are_named():
    with pytest.raises(ValueError, match="site 1 in period 2 are impossible"):
        sp.OpenPopulation("trend").posterior(
            [[[0], [3], [1]]], filtered=True, abundance=2, growth=1, detection=1
        )


def periods_swept(monkeypatch, owner, name, periods_of, call):
    """The periods of all the sweeps that a call makes."""
    swept, sweep = [], getattr(owner, name)

    def counting(*arguments):
        swept.append(periods_of(*arguments))
        return sweep(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, counting)
        call()
    return sum(swept)


@pytest.mark.parametrize(
    ("model", "rates", "sweep"),
    [
        (
            sp.OpenPopulation("ricker"),
            dict(abundance=5, growth=0.5, capacity=5, detection=0.5),
            (graded, "_solve", lambda chain, *_: chain.y.shape[1]),
        ),
        (
            sp.OpenPopulation("ricker", observation="presence"),
            dict(abundance=5, growth=0.5, capacity=5, detection=0.5),
            (driver, "_lattice_pass", lambda chain, *_: chain.y.shape[1]),
        ),
        (
            sp.StagePopulation.juvenile_adult(),
            dict(STAGES, detection=[0.4, 0.7]),
            (lattice, "forward_backward", lambda site, *_: len(site.y)),
        ),
    ],
)
def test_the_years_are_swept_a_few_times_at_most(monkeypatch, model, rates, sweep):
    counts = model.simulate(sites=1, periods=40, rng=1, **rates).counts
    call = partial(model.posterior, counts, filtered=True, **rates)
    assert 40 <= periods_swept(monkeypatch, *sweep, call) <= 5 * 40


@pytest.mark.parametrize("p", [0.5, 1])
def test_the_residuals_of_large_counts_go_on_from_the_year_before(monkeypatch, p):
    model = sp.OpenPopulation()
    rates = dict(abundance=1e5, survival=0.7, recruitment=3e4, detection=p)
    counts = model.simulate(sites=1, periods=20, rng=1, **rates).counts
    call = partial(model.cumulative, *model.ready(counts, rates)[1:])
    sweep = grids.GridSearch, "refine", lambda site, *_: len(site.y)
    assert periods_swept(monkeypatch, *sweep, call) <= 6 * 20


class Calls(sp.Observation):
    """Poisson, or else 0. It counts the probabilities that it is asked for."""

    asked = 0

    def log_pmf(self, y, n, p):
        self.asked += np.broadcast(y, n, p).size
        return np.logaddexp(stats.poisson.logpmf(y, p * n), np.where(y, -np.inf, -6)) - self.scale

    def draw(self, n, rng, p):
        raise NotImplementedError

    scale = np.logaddexp(0, -6)


@given(st.integers(1, 4000), st.integers(0, 6000))
@settings(max_examples=15)
def test_the_sums_of_a_law_of_your_own(y, n):
    n, share = np.array([n, 2 * y]), np.exp(-Calls.scale)
    exact = 1 - share * stats.poisson.sf(y - 1, 0.5 * n)
    assert Calls().below(y, n, 0.5) == pytest.approx(exact, abs=1e-9)
    assert Calls().mean(n, 0.5) == pytest.approx(share * 0.5 * n, rel=1e-8)


def test_those_sums_cost_as_the_spread_and_not_as_the_count():
    class Plain(Calls):
        def log_pmf(self, y, n, p):
            self.asked += np.broadcast(y, n, p).size
            return stats.poisson.logpmf(y, p * n)

    law = Plain()
    assert law.below(10**6, 2 * 10**6, 0.5) == pytest.approx(stats.poisson.cdf(10**6 - 1, 1e6))
    assert law.mean(2 * 10**6, 0.5) == pytest.approx(1e6)
    assert law.asked < 40_000


@given(
    st.lists(st.integers(0, 700), min_size=1, max_size=3),
    st.floats(0.01, 0.99),
    st.floats(0.1, 500),
)
@settings(max_examples=10)
def test_the_lower_tail_of_beta_binomial_visits(counts, p, phi):
    y, n = np.reshape(counts, (-1, 1)), np.arange(0, 1500, 50)
    exact = stats.betabinom.cdf(y - 1, n, p * phi, (1 - p) * phi)
    assert BetaBinomial().below(y, n, p, phi) == pytest.approx(exact, abs=1e-9)
