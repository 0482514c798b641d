"""An absurd size is refused before any work, and the book states each limit as the code has it."""

from pathlib import Path

import pytest

import spomlib as sp
from spomlib import pgf, reference
from spomlib.common import limits
from spomlib.engine.occupancy import capacity as occupancy_capacity
from spomlib.engine.occupancy import dispersal as dispersal
from spomlib.engine.occupancy import exact as exact_sum
from spomlib.pgf import series

RATES = dict(abundance=5, survival=0.7, recruitment=1.5, detection=0.5)
MAP = dict(occupancy=0.6, survival=0.8, colonization=0.1, beta=0.5, distance=1, detection=0.7)
FINITE, INFINITE = sp.NPatch(20, 0.8, sp.Linear(0.7)), sp.InfinitePatch(0.3, sp.Ricker(4), 200)


def simulate(**sizes):
    return sp.OpenPopulation().simulate(**dict(sites=1, periods=1, rng=1) | sizes, **RATES)


CALLS = {
    "sites": lambda n: simulate(sites=n),
    "periods": lambda n: simulate(periods=n),
    "visits": lambda n: simulate(visits=n),
    "steps": lambda n: FINITE.simulate(5, n),
    "size": lambda n: INFINITE.simulate(5, 1, size=n),
    "orbit": lambda n: INFINITE.orbit(0.5, n),
    "gaussian": lambda n: INFINITE.gaussian(0.5, n),
    "attractor": lambda n: INFINITE.attractor(0.5, steps=n),
    "lyapunov": lambda n: INFINITE.lyapunov_exponent(0.5, steps=n),
    "distribution": lambda n: INFINITE.distribution(5, n),
    "its start": lambda n: INFINITE.distribution(n, 1),
    "transition_pmf": INFINITE.transition_pmf,
    "extinction time": INFINITE.mean_extinction_time,
    "N": lambda n: sp.NPatch(min(n, 2**62), 0.8, sp.Linear(0.7)).quasi_stationary(),
    "by": lambda n: sp.Branching(0.5, 1).extinction_probability(by=n),
    "transient": lambda n: sp.bifurcation_diagram([INFINITE], 0.5, transient=n),
    "keep": lambda n: sp.bifurcation_diagram([INFINITE], 0.5, keep=n),
    "K": lambda n: reference.transition_matrix(n, 0.5, lambda _: [1]),
    "upto": pgf.poisson(2).pmf,
    "a count": lambda n: pgf.poisson(2).observe(n, 0.5).log_likelihood,
}
SIZES = 10**8, 10**12, 10**30


@pytest.mark.parametrize("name", CALLS)
def test_on_a_model(name):
    for size in SIZES:
        with pytest.raises(sp.LimitError, match="limit"):
            CALLS[name](size)


@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
@pytest.mark.parametrize("landscape", [False, True])
def test_on_a_fit(landscape):
    line = sp.PatchOccupancy([[i, 0] for i in range(5)], degrees=False)
    model, rates = (line, MAP) if landscape else (sp.OpenPopulation(), RATES)
    counts = model.simulate(sites=5, periods=4, visits=2, rng=1, **rates).counts
    fit, least = model.fit(counts, **rates | {"survival": "~ 1"}), dict(years=1, draws=1, paths=1)
    just_over = dict(years=limits.MAX_STEPS + 1, draws=limits.MAX_REPEATS + 1, paths=10**8)
    for name, first in just_over.items():
        for size in (first, *SIZES):
            with pytest.raises(sp.LimitError, match="the limit is"):
                fit.forecast(**least | {name: size})
    for call in (fit.bootstrap, fit.goodness_of_fit):
        with pytest.raises(sp.LimitError, match="replicates would be 1,000,001"):
            call(limits.MAX_REPEATS + 1)


def test_a_generating_function_that_is_too_large_is_still_an_overflow():
    with pytest.raises(OverflowError):
        pgf.poisson(2).pmf(10**9)


@pytest.mark.parametrize(
    ("row", "values"),
    [
        ("a survey", [limits.MAX_SURVEYS]),
        ("a simulation", [limits.MAX_VALUES]),
        ("`steps`", [limits.MAX_STEPS]),
        ("`draws`", [limits.MAX_REPEATS]),
        ("exact matrices", [limits.MAX_STATE]),
        ("their exact", [limits.MAX_PMF_STATE]),
        ("a bifurcation", [100 * limits.MAX_VALUES]),
        ("a generating", [series.MAX_COEFFICIENTS, series.MAX_OPERATIONS]),
        ("a landscape", [dispersal.MAX_PAIRS, occupancy_capacity.MAX_VALUED]),
        ("a landscape", [4 * limits.MAX_VALUES]),
        ("its exact", [exact_sum.MAX_UNCERTAIN]),
    ],
)
def test_the_table_of_limits(row, values):
    page = Path(__file__).parents[1] / "book/reference/benchmarks.md"
    (line,) = (x for x in page.read_text("utf-8").splitlines() if x.startswith(f"| {row}"))
    assert all(f" {value:,} " in line for value in values)
