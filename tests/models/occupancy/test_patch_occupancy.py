import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import spomlib as sp
from spomlib.engine.occupancy import dispersal as kernels

KERNELS = {"exponential": lambda u: np.exp(-u), "gaussian": lambda u: np.exp(-(u**2) / 2)}
PHASES = {
    "CE": lambda s, c: (s, s * c),
    "simultaneous": lambda s, c: (s, c),
    "rescue": lambda s, c: (1 - (1 - s) * (1 - c), c),
}
cases = st.tuples(st.integers(0, 10**6), *(st.sampled_from(list(x)) for x in (KERNELS, PHASES)))


def example(seed, kernel, phases, patches=4, years=4, side=3, detection=None):
    rng, yearly = np.random.default_rng(seed), (patches, years - 1)
    xy = rng.uniform(0, side, (patches, 2))
    rates = {
        "occupancy": rng.uniform(0.2, 0.8, patches),
        "survival": rng.uniform(0.4, 0.9, yearly),
        "colonization": rng.uniform(0.01, 0.1, yearly),
        "beta": rng.uniform(0.2, 2, yearly),
        "emission": rng.uniform(0.2, 2, yearly),
        "distance": rng.uniform(0.3, 1.5),
        "detection": detection or rng.uniform(0.3, 0.8, (patches, years, 2)),
    }
    options = {"coordinates": xy, "kernel": kernel, "phases": phases, "degrees": False}
    y = sp.PatchOccupancy(**options).simulate(periods=years, visits=2, rng=rng, **rates).counts
    return options, np.where(rng.random(y.shape) < 0.25, np.nan, y.values), rates


def dispersal(options, rates, t):
    k = KERNELS[options["kernel"]](cdist(*[options["coordinates"]] * 2) / rates["distance"])
    return np.outer(rates["beta"][:, t], rates["emission"][:, t]) * (k - np.eye(len(k)))


def visit_chances(y, rates):
    p = np.broadcast_to(rates["detection"], y.shape)
    return np.nansum(y, axis=2) == 0, np.nanprod(p * y + (1 - p) * (1 - y), axis=2)


def by_matrices(options, y, rates):
    """The likelihood, the states, and their law in each year, from whole transition matrices."""
    z = np.array(list(itertools.product([0, 1], repeat=len(y))))
    empty, occupied = visit_chances(y, rates)
    seen = np.where(z[..., None], occupied, empty).prod(axis=1).T
    matrices = []
    for t in range(y.shape[1] - 1):
        c = 1 - (1 - rates["colonization"][:, t]) * np.exp(-z @ dispersal(options, rates, t).T)
        chance = np.where(z, *PHASES[options["phases"]](rates["survival"][:, t], c))[:, None]
        matrices.append(np.where(z, chance, 1 - chance).prod(axis=2) * seen[t + 1])
    first = np.where(z, rates["occupancy"], 1 - rates["occupancy"]).prod(axis=1) * seen[0]
    forward = list(itertools.accumulate(matrices, np.matmul, initial=first))
    backward = itertools.accumulate(matrices[::-1], lambda b, m: m @ b, initial=np.ones(len(z)))
    return np.log(forward[-1].sum()), z, np.multiply(forward, [*backward][::-1]) / forward[-1].sum()


def by_dense_filter(options, y, rates):
    empty, occupied = visit_chances(y, rates)
    pi, total = rates["occupancy"], 0
    for t in range(y.shape[1]):
        if t:
            missed = (1 + pi * np.expm1(-dispersal(options, rates, t - 1))).prod(axis=1)
            c = 1 - (1 - rates["colonization"][:, t - 1]) * missed
            stay, arrive = PHASES[options["phases"]](rates["survival"][:, t - 1], c)
            pi = pi * stay + (1 - pi) * arrive
        chance = pi * occupied[:, t] + (1 - pi) * empty[:, t]
        pi, total = pi * occupied[:, t] / chance, total + np.log(chance).sum()
    return total


@pytest.mark.parametrize("number", range(4))
def test_the_reference_cases(shared, number):
    case = json.loads((shared / "reference" / "richer.json").read_text())["occupancy"][number]
    y, rates, model = case["counts"], case["params"], sp.PatchOccupancy(**case["model"])
    rough = sp.PatchOccupancy(**case["model"], method="mean_field").log_likelihood(y, **rates)
    assert model.log_likelihood(y, **rates) == pytest.approx(case["log_likelihood"], rel=1e-9)
    assert rough == pytest.approx(case["mean_field_log_likelihood"], rel=1e-9)
    last = model.posterior(y, **rates).mean[:, -1]
    assert last == pytest.approx(case["last_year_occupancy"], rel=1e-8)
    assert model.capacity(**rates) == pytest.approx(case["capacity"], rel=1e-8)


@given(cases, st.sampled_from([None, 1.0]), st.integers(1, 5), st.integers(1, 4))
def test_exact_against_whole_matrices(case, detection, patches, years):
    options, y, rates = example(*case, patches, years, detection=detection)
    model, (expected, z, laws) = sp.PatchOccupancy(**options), by_matrices(options, y, rates)
    posterior, totals = model.posterior(y, **rates), z.sum(axis=1)
    assert model.log_likelihood(y, **rates) == pytest.approx(expected, rel=1e-11)
    assert posterior.mean == pytest.approx((laws @ z).T, abs=1e-12)
    variance = laws @ totals**2 - (laws @ totals) ** 2
    assert posterior.sum_sites().variance[0] == pytest.approx(variance, abs=1e-11)


@given(cases, st.sampled_from([None, 1.0]))
def test_mean_field_against_a_dense_filter(case, detection):
    options, y, rates = example(*case, patches=150, side=40, detection=detection)
    found = sp.PatchOccupancy(**options, method="mean_field").log_likelihood(y, **rates)
    assert found == pytest.approx(by_dense_filter(options, y, rates), rel=1e-11)


@given(cases, st.sampled_from([("exact", 5, 3), ("mean_field", 90, 15)]))
def test_the_gradient_against_differences(case, size):
    options, y, rates = example(*case, patches=size[1], side=size[2])
    model, rng = sp.PatchOccupancy(**options, method=size[0]), np.random.default_rng(0)
    for name, slope in model.gradient(y, **rates).items():
        step = 1e-6 * rng.normal(size=np.shape(slope))
        up, down = (
            model.log_likelihood(y, **rates | {name: rates[name] + x}) for x in (step, -step)
        )
        assert np.sum(slope * step) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("method", ["exact", "mean_field"])
@pytest.mark.parametrize(("name", "end"), [("colonization", 0), ("detection", 1), ("occupancy", 1)])
def test_the_gradient_at_the_end_of_a_range(method, name, end):
    options, y, rates = example(1, "exponential", "CE", detection=1.0)
    y, model = y[..., :1], sp.PatchOccupancy(**options, method=method)
    rates |= {"detection": 0.7, name: end}
    step = 1e-8 * (1 - 2 * end)
    rise = model.log_likelihood(y, **rates | {name: end + step}) - model.log_likelihood(y, **rates)
    assert model.gradient(y, **rates)[name] == pytest.approx(rise / step, rel=1e-4)


@given(cases)
def test_without_coordinates_the_filter_and_its_smoother_are_exact(case):
    options, y, rates = example(*case)
    expected, z, laws = by_matrices(options, y, rates | {"beta": 0 * rates["beta"]})
    model = sp.PatchOccupancy(phases=options["phases"])
    rates = {p.name: rates[p.name] for p in model.parameters}
    assert model.log_likelihood(y, **rates) == pytest.approx(expected, rel=1e-11)
    assert model.posterior(y, **rates).mean == pytest.approx((laws @ z).T, abs=1e-11)


@given(cases, st.integers(1, 4))
def test_without_coordinates_the_score_against_whole_matrices(case, years):
    options, y, rates = example(*case, years=years)
    model, rng = sp.PatchOccupancy(phases=options["phases"]), np.random.default_rng(case[0])
    own = {p.name: rates[p.name] for p in model.parameters}
    # Each rate varies along some of its axes only.
    own = {k: x[tuple(slice(rng.choice([1, None])) for _ in x.shape)] for k, x in own.items()}

    def exact(**moved):
        full = {k: np.broadcast_to(x, rates[k].shape) for k, x in (own | moved).items()}
        return by_matrices(options, y, rates | full | {"beta": 0 * rates["beta"]})[0]

    assert model.score(*model.ready(y, own)[1:]).log_likelihood.sum() == pytest.approx(exact())
    for name, slope in model.gradient(y, **own).items():
        step = rng.normal(size=slope.shape)
        up, down = (exact(**{name: own[name] + h * step}) for h in (1e-6, -1e-6))
        assert np.sum(slope * step) == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("shape", "detection"), [((3000, 1), 0.5), ((2, 3000), 0.5), ((4, 3), 1e-250), ((4, 3), 1)]
)
def test_without_coordinates_the_score_of_unlikely_or_impossible_histories(shape, detection):
    y = np.random.default_rng(0).integers(2, size=(3, *shape))
    y[:, 0, 0], y[:, 0, -1], y[1] = 1, 0, 0
    rates = dict(occupancy=0.4, survival=0.7, colonization=0.2, detection=detection)
    model, survey, values = sp.PatchOccupancy().ready(y, rates)
    found, gradient = model.score(survey, values)
    assert found == pytest.approx(model.by_site(survey, values), rel=1e-12)
    assert np.isinf(found).tolist() == [detection == 1, False, detection == 1]
    assert all(np.isfinite(x).all() for x in gradient.values())


@given(cases)
def test_the_mean_field_smoother_is_exact_for_one_uncertain_state(case):
    options, _, rates = example(*case, patches=6, detection=1.0)
    y = sp.PatchOccupancy(**options).simulate(periods=4, rng=0, **rates).counts.values.copy()
    y[2, 1] = np.nan
    found = sp.PatchOccupancy(**options, method="mean_field").posterior(y, **rates).mean
    _, z, laws = by_matrices(options, y, rates)
    assert found == pytest.approx((laws @ z).T, abs=1e-10)


@given(cases, st.sampled_from(["exact", "mean_field"]))
def test_the_predictions_of_the_visits_multiply_to_the_likelihood(case, method):
    options, y, rates = example(*case)
    model, survey, values = sp.PatchOccupancy(**options, method=method).ready(y, rates)
    below, up_to = model.cumulative(survey, values)
    assert np.nansum(np.log(up_to - below)) == pytest.approx(model.log_likelihood(y, **rates))


@pytest.mark.parametrize("phases", PHASES)
def test_simulation_against_the_exact_law(phases):
    options, _, rates = example(3, "gaussian", phases, patches=3, years=2)
    model, rng, unseen = (
        sp.PatchOccupancy(**options),
        np.random.default_rng(0),
        np.full((3, 2, 2), np.nan),
    )
    _, survey, values = model.ready(unseen, rates)
    law = by_matrices(options, unseen, rates)[2][-1]
    drawn = [model.draw(values, unseen.shape, rng)[1][:, -1] for _ in range(3000)]
    for states in (drawn, model.draw_last(survey, values, 3000, rng)):
        tally = np.bincount(np.dot(states, [4, 2, 1]), minlength=8)
        assert stats.chisquare(tally, 3000 * law).pvalue > 0.001


def test_a_sparse_kernel_whether_kept_or_not(monkeypatch):
    options, y, rates = example(0, "exponential", "CE", patches=2100, years=2, side=100)
    monkeypatch.setattr(kernels, "KEPT_PAIRS", 200_000)
    found = sp.PatchOccupancy(**options).log_likelihood(y, **rates)
    assert found == pytest.approx(by_dense_filter(options, y, rates), rel=1e-9)


def test_a_colonization_far_beyond_the_floor_keeps_its_chance():
    xy = np.column_stack([np.arange(300.0), np.zeros(300)])
    y = np.zeros((300, 2, 1))
    y[0], y[-1, 1] = 1, 1
    rates = dict(occupancy=0.5, survival=0.5, beta=1, distance=1, detection=1)
    model = sp.PatchOccupancy(xy, phases="simultaneous")
    expected = 301 * np.log(0.5) - np.exp(-np.arange(1, 299)).sum() - 299
    assert model.log_likelihood(y, **rates) == pytest.approx(expected, rel=1e-12)


@given(cases, st.integers(2, 80))
def test_capacity_and_values_against_dense_eigenvalues(case, patches):
    options, _, rates = example(*case, patches=patches, years=2, side=8)
    s, model = rates["survival"], sp.PatchOccupancy(**options)
    matrix = (s if options["phases"] == "CE" else 1) * dispersal(options, rates, 0) / (1 - s.T)
    rates["detection"], whole = 0.5, np.linalg.eigvals(matrix).real.max()
    assert model.capacity(**rates) == pytest.approx(whole, rel=1e-9, abs=1e-14)
    for i, value in enumerate(model.patch_values(**rates)[:4]):
        left = np.linalg.eigvals(np.delete(np.delete(matrix, i, 0), i, 1)).real.max()
        assert value == pytest.approx(whole - left, abs=1e-9 * whole + 1e-14)


def test_degrees_are_projected_or_refused():
    places = pd.DataFrame({"lat": [60.1, 60.2, 60.1], "Longitude": [19.9, 19.9, 20.1]})
    km = 6371.0088 * np.radians([[0, 0], [0, 0.1], [0.2 * np.cos(np.radians(60.1)), 0]])
    rates = dict(survival=0.8, beta=1, distance=10)
    counts = sp.Counts(np.ones((3, 2, 1)), covariates=dict(places))
    expected = pytest.approx(sp.PatchOccupancy(km).capacity(**rates), rel=1e-3)
    assert sp.PatchOccupancy(("lat", "Longitude")).capacity(counts, **rates) == expected
    assert sp.PatchOccupancy(places).capacity(**rates) == expected
    assert sp.PatchOccupancy(places.to_numpy()[:, ::-1], degrees=True).capacity(**rates) == expected
    with pytest.raises(ValueError, match="look like degrees"):
        sp.PatchOccupancy(places.to_numpy())
    with pytest.raises(ValueError, match="too large for a longitude"):
        sp.PatchOccupancy([[3100, 6700]], degrees=True)


@pytest.mark.parametrize("method", ["exact", "mean_field"])
def test_impossible_histories_name_their_patch(method):
    model = sp.PatchOccupancy([[0, 0], [1, 0], [2, 0]], method=method)
    y = np.array([[0, 0, 0], [0, 1, 1], [0, 0, 1]])[..., None]
    rates = dict(occupancy=0.5, survival=0.5, beta=1, distance=1, detection=1)
    assert model.log_likelihood(y, **rates) == -np.inf
    with pytest.raises(ValueError, match="site 2 are impossible"):
        model.posterior(y, **rates)


def test_refusals():
    options, y, rates = example(0, "gaussian", "CE", patches=30)
    with pytest.raises(sp.LimitError, match="too many for the exact method"):
        sp.PatchOccupancy(**options, method="exact").log_likelihood(y, **rates)
    with pytest.raises(ValueError, match="2 is not 0 or 1"):
        sp.PatchOccupancy(**options).log_likelihood(2 * y, **rates)
    with pytest.raises(ValueError, match="coordinates for 30 patches, and not 29"):
        sp.PatchOccupancy(**options).log_likelihood(y[1:], **rates)
    with pytest.raises(ValueError, match="'east' is not among the covariates"):
        sp.PatchOccupancy(("east", "north")).fit(y)
    with pytest.raises(ValueError, match="phases must be one of"):
        sp.PatchOccupancy(phases="EC")
    crowd = sp.PatchOccupancy(np.random.default_rng(0).random((30_000, 2)))
    with pytest.raises(sp.LimitError, match="pairs of patches within reach"):
        crowd.capacity(survival=0.5, beta=1, distance=1)


def test_a_model_and_its_posterior_can_be_pickled():
    options, y, rates = example(0, "gaussian", "CE")
    posterior = pickle.loads(pickle.dumps(sp.PatchOccupancy(**options))).posterior(y, **rates)
    copied = pickle.loads(pickle.dumps(posterior))
    assert copied.pmf[..., 1] == pytest.approx(posterior.mean)
