import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import spomlib as sp


def ricker(r):
    return sp.InfinitePatch(s=0.3, mu=sp.Ricker(r), N=200)


@pytest.mark.parametrize(
    ("r", "points"),
    [
        (0.84, [0]),
        (1, [0.15270214]),
        (4, [0.51666102, 1.22645040]),
        (5, [0.47576665, 2.1055185, 0.63416673, 1.37525879]),
    ],
)
def test_the_attractors_of_the_talk(r, points):
    cycle = ricker(r).attractor(x0=0.5)
    assert cycle.stable and cycle.points == pytest.approx(points, abs=1e-8)


def test_chaos_and_a_window_in_it():
    assert ricker(5).lyapunov_exponent(0.5) == pytest.approx(-0.435, abs=1e-3)
    assert ricker(6).attractor(0.5) is None
    assert ricker(6).lyapunov_exponent(0.5) == pytest.approx(0.39, abs=0.02)
    assert ricker(6.5).attractor(0.5).period == 3


def test_the_full_logistic_map_has_exponent_log_2():
    pure = sp.InfinitePatch(1e-9, sp.Logistic(4e9 * (1 - 1e-8), 1), 10)
    assert pure.lyapunov_exponent(0.3) == pytest.approx(np.log(2), abs=0.01)


@given(st.floats(0.9, 7))
def test_the_fixed_point_and_its_multiplier(r):
    zero, positive = ricker(r).fixed_points()
    x = 1 - np.log(7 / 3) / r
    assert not zero.stable and positive.points[0] == pytest.approx(x)
    assert positive.multiplier == pytest.approx(1 - 0.7 * r * x)
    own = sp.InfinitePatch(0.3, lambda x: x * np.exp(r * (1 - x)), 200).fixed_points()[1]
    assert own.multiplier == pytest.approx(positive.multiplier, abs=1e-7)


@pytest.mark.parametrize("r", [1, 2.275869, 4, 5, 6.5])
def test_the_stationary_covariance_solves_its_equation(r):
    model = ricker(r)
    cycle = model.attractor(0.5)
    V = model.stationary_covariance(cycle)
    assert pytest.approx(linalg.solve_discrete_lyapunov(*model.autoregression(cycle))) == V
    late = model.gaussian(cycle.points[0], 200 * cycle.period).variance[-cycle.period :]
    assert np.diag(V) == pytest.approx(late)


def test_the_gaussian_variance_against_the_exact_distribution():
    model = sp.InfinitePatch(0.3, sp.Ricker(3), 20_000)
    pmf = model.distribution(10_000, 4)
    x = np.arange(pmf.shape[1]) / model.N
    variance = model.N * (pmf @ x**2 - (pmf @ x) ** 2)
    assert model.gaussian(0.5, 4).variance == pytest.approx(variance, rel=2e-3, abs=1e-9)


def test_the_bifurcation_diagram_is_each_orbit():
    diagram = sp.bifurcation_diagram([ricker(1), ricker(4)], 0.5, transient=7, keep=3)
    assert diagram == pytest.approx(np.array([ricker(r).orbit(0.5, 9)[7:] for r in (1, 4)]))


def test_an_unstable_or_foreign_cycle_is_refused():
    with pytest.raises(ValueError, match="not stable"):
        ricker(4).stationary_covariance(ricker(4).fixed_points()[1])
    with pytest.raises(ValueError, match="not a cycle of this"):
        ricker(3).stationary_covariance(ricker(4).attractor(0.5))
