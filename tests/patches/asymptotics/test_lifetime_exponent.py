import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spomlib as sp

few = settings(max_examples=6)


def finite(s, c):
    return sp.NPatch(1, s, c).lifetime_exponent()


def infinite(s, mu):
    return sp.InfinitePatch(s, mu, 1).lifetime_exponent()


def fitted(model, s, colonization, smallest, x0):
    """V in log(mean lifetime) = V N + a log N + b + c/N, through four sizes of the exact chain."""
    N = smallest * np.array([2, 3, 4, 6]) // 2
    if model is finite:
        chains = [sp.NPatch(n, s, colonization) for n in N]
    else:
        chains = [sp.InfinitePatch(s, colonization, n) for n in N]
    times = [chain.mean_extinction_time(round(x0 * chain.N)) for chain in chains]
    return np.linalg.solve(np.c_[N, np.log(N), np.ones(4), 1 / N], np.log(times))[0]


def two_steps(low, high):
    """A colonization function with an Allee effect and two positive attractors."""
    return lambda x: low * x**3 / (0.1**3 + x**3) + high * x**16 / (0.55**16 + x**16)


def test_the_reference_values(shared):
    for case in json.loads((shared / "reference" / "theory.json").read_text())["exponents"]:
        model = finite if case["model"] == "NPatch" else infinite
        found = model(case["s"], getattr(sp, case["family"])(case["parameter"]))
        assert found == pytest.approx(case["exponent"], rel=0.002)


@pytest.mark.parametrize(
    ("model", "s", "colonization", "smallest", "x0"),
    [
        pytest.param(finite, 0.6, sp.Saturating(3), 60, 0.5, id="saturating"),
        pytest.param(finite, 0.97, lambda x: min(x, 0.2), 40, 0.9, id="scalars only"),
        pytest.param(finite, 0.5, lambda x: 0.1 + 0.5 * x, 100, 0.2, id="mainland"),
        pytest.param(finite, 0.85, lambda x: x * x, 120, 0.8, id="Allee effect"),
        pytest.param(finite, 0.8, two_steps(0.14, 0.3), 160, 0.8, id="the lower deeper"),
        pytest.param(finite, 0.8, two_steps(0.11, 0.85), 160, 0.8, id="the upper deeper"),
        pytest.param(infinite, 0.4, sp.Hassell(6, 1, 3), 100, 0.6, id="Hassell"),
        pytest.param(infinite, 0.02, sp.Ricker(5), 160, 0.2, id="s near 0"),
        pytest.param(infinite, 0.3, sp.Logistic(8, 1), 100, 0.7, id="overshoot"),
        pytest.param(infinite, 0.3, sp.Ricker(4), 30, 0.5, id="cycle"),
        pytest.param(infinite, 0.3, sp.Ricker(6), 30, 0.5, id="chaos"),
    ],
)
def test_against_the_exact_chain(model, s, colonization, smallest, x0):
    exact = fitted(model, s, colonization, smallest, x0)
    assert model(s, colonization) == pytest.approx(exact, rel=0.005)


@few
@given(st.floats(0.55, 0.99), st.floats(-9, -4))
def test_just_above_the_threshold_it_is_that_of_a_diffusion(s, power):
    m = (1 + (excess := 10**power)) / s - 1
    x_star, variance = excess / (s * m), s * (1 - s + m)
    assert finite(s, sp.Linear(m)) == pytest.approx(excess * x_star / variance, rel=0.005, abs=0)


@few
@given(st.floats(1.01, 50), st.floats(-10, -5))
def test_slow_turnover_is_a_birth_and_death_process(ratio, power):
    loss = 10**power
    expected = math.log(ratio) - 1 + 1 / ratio
    assert finite(1 - loss, sp.Linear(ratio * loss)) == pytest.approx(expected, rel=0.005)
    r = math.log(ratio)
    assert infinite(1 - loss, lambda x: loss * sp.Ricker(r)(x)) == pytest.approx(r / 2, rel=0.005)


@few
@given(st.floats(1e-4, 0.999))
def test_very_strong_colonization_leaves_only_one_fatal_year(s):
    assert finite(s, sp.Saturating(1e9)) == pytest.approx(-math.log1p(-s), rel=0.002)


@few
@given(st.floats(0.1, 0.9), st.floats(0.5, 5), st.floats(-6, 6))
def test_it_scales_with_the_unit_of_occupancy(s, r, power):
    mu, unit = sp.Hassell((1 - s) / s * math.exp(r), 1, 4), 10**power
    scaled = infinite(s, lambda x: unit * mu(x / unit))
    assert scaled == pytest.approx(unit * infinite(s, mu), rel=0.005)


@given(st.floats(0.5, 0.99), st.sampled_from([0, 1]) | st.floats(0, 1))
def test_it_is_0_at_and_below_the_threshold(s, share):
    m = share * (1 - s) / s
    assert finite(s, sp.Linear(m)) == finite(s, lambda x: 1 - np.exp(-m * x)) == 0
    assert infinite(s, sp.Linear(0.999 * m)) == infinite(s, sp.Logistic(m, 1)) == 0


@given(st.floats(0.01, 0.99))
def test_a_critical_branching_process_has_no_finite_mean_lifetime(s):
    assert infinite(s, sp.Linear((1 - s) / s)) == math.inf


def test_a_mainland_alone_leaves_the_patches_independent():
    # The stationary distribution is binomial or Poisson, and V comes from its probability of 0.
    assert finite(0.5, lambda x: 0.3) == pytest.approx(-math.log(1 - 0.15 / 0.65), rel=0.002)
    assert infinite(0.3, lambda x: 2) == pytest.approx(0.6 / 0.7, rel=0.002)


@pytest.mark.parametrize(("s", "mainland", "m"), [(0.5, 0.1, 0.9), (0.5, 1e-6, 0.5)])
def test_a_branching_process_with_a_mainland(s, mainland, m):
    # The network is empty when the line of every past arrival has died out.
    alive, total = 1.0, 0.0
    while alive > 1e-9:
        alive, total = 1 - (1 - s * alive) * math.exp(-s * m * alive), total + alive
    found = infinite(s, lambda x: mainland + m * x)
    assert found == pytest.approx(s * mainland * total, rel=0.002)


def test_an_attractor_that_has_just_appeared():
    # Near a fold the barrier is (2/v) times the integral of the drift between the fixed points.
    s, excess = 0.3, 1e-8
    found = infinite(s, lambda x: (1 - s) / s * (1 + excess) * x * x * np.exp(1 - x))
    assert found == pytest.approx(8 / 3 * 2**0.5 * excess**1.5 / (1 + s), rel=0.005, abs=0)


def test_chaos_reaches_the_cheapest_last_step_for_free():
    # This orbit passes 1e6, far above the grid, before it crashes.
    s, mu, x = 0.3, sp.Ricker(20), np.linspace(1, 2, 1000)
    assert infinite(s, mu) == pytest.approx((s * mu(x) - x * math.log1p(-s)).min(), rel=0.002)
    # At the logistic form's corner every patch fails, or founds a line that dies out.
    s, r = 0.05, 100
    eta = sp.Branching(s, r).extinction_probability()
    assert infinite(s, sp.Logistic(r, 1)) == pytest.approx(-math.log(1 - s + s * eta), rel=0.002)


def test_the_ends_of_the_scale():
    assert finite(0, sp.Linear(1)) == infinite(0, sp.Ricker(3)) == 0
    assert finite(1, sp.Linear(0)) == infinite(1, sp.Ricker(3)) == math.inf
    assert infinite(0.5, sp.Linear(1.01)) == infinite(0.5, lambda x: x * x) == math.inf
    assert infinite(0.5, lambda x: x + 1) == infinite(0.5, lambda x: np.exp(x - 9)) == math.inf


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: infinite(1e-3, lambda x: 3e4 * x * x * np.exp(-x)), sp.LimitError, "chaos"),
        (lambda: finite(0.9, lambda x: np.sin(200 * x) ** 2), sp.LimitError, "fixed points"),
        (lambda: infinite(0.3, sp.Ricker(400)), sp.LimitError, "values above"),
        (lambda: infinite(0.5, lambda x: 3 * x * (1 - x)), ValueError, "at least 0"),
        (lambda: finite(0.5, lambda x: 8 * x * (1 - x)), ValueError, "must be a probability"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
