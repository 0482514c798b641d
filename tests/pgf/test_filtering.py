import json
import math

import numpy as np
import pytest

from spomlib import pgf


def test_genfer_two_populations():
    """Zaiser, Murawski and Ong (2023), whose tool gave these three numbers."""
    families = pgf.independent(pgf.exactly(1), pgf.finite([0.9, 0.1])), pgf.exactly([0, 1])
    arrivals = [(209.34, 23.26), (378.72, 42.08), (270.72, 30.08), (270.72, 8.56)]
    dynamics = [
        lambda F, mean=mean: (
            F.reproduce(*families).survive([0.23724, 0.2636]).arrive(pgf.poisson(mean))
        )
        for mean in arrivals
    ]
    counts = [[(None, None)], [(35, 3)], [(83, 6)], [(78, 10)], [(58, 4)]]
    last = pgf.forward(pgf.poisson([46.26, 5.14]), dynamics, counts, detection=0.2)[-1]
    assert last([1, 1]) == pytest.approx(4.220147496875643e-11, rel=1e-9, abs=0)
    assert last.mean[1] == pytest.approx(30.017498448849498, rel=1e-9)
    assert last.variance[1] == pytest.approx(25.51428264385214, rel=1e-9)


def test_two_stages_with_poisson_offspring():
    """Against a dense lattice."""
    juvenile = pgf.exactly(1).transition([[0.35, 0.15]])
    adult = pgf.exactly(1).transition([[0, 0.7]]).arrive(pgf.poisson([0.4, 0]))
    sites = [
        [[[2, 6]], [[3, 5]], [[None, 4]], [[1, 7]]],
        [[[0, 3]], [[1, None]], [[2, 2]], [[0, 1]]],
    ]
    total = sum(
        pgf.forward(
            pgf.poisson([4, 7]), lambda F: F.reproduce(juvenile, adult), y, detection=[0.4, 0.8]
        )[-1].log_likelihood
        for y in sites
    )
    assert total == pytest.approx(-23.253359689636255, rel=1e-9)


def one_stage_messages(case, counts):
    rates = case["params"]
    initial = pgf.poisson(rates["abundance"])
    if case["initial"] == "negative_binomial":
        initial = pgf.negative_binomial(rates["abundance"], dispersion=rates["dispersion"])
    if case["initial"] == "zero_inflated":
        empty = rates["zero_inflation"]
        initial = pgf.finite([empty, 1 - empty]).reproduce(initial)

    def year(t):
        survival, recruitment, growth, immigration = (
            np.broadcast_to(rates.get(name, 0), len(counts) - 1)[t]
            for name in ("survival", "recruitment", "growth", "immigration")
        )
        young, arrivals = {
            "constant": (0, recruitment),
            "notrend": (0, (1 - survival) * rates["abundance"]),
            "autoreg": (recruitment, immigration),
            "trend": (growth, immigration),
        }[case["dynamics"]]
        family = pgf.exactly(1).survive(survival).arrive(pgf.poisson(young))
        return lambda F: F.reproduce(family).arrive(pgf.poisson(arrivals))

    years = [year(t) for t in range(len(counts) - 1)]
    return pgf.forward(initial, years, counts, detection=rates["detection"])


def test_one_stage_reference_cases(shared):
    cases = [
        case
        for case in json.loads((shared / "reference" / "cases.json").read_text())["one_stage"]
        if case["dynamics"] not in ("ricker", "gompertz")
        and not isinstance(case["counts"], str)
        and case["name"] != "200 periods"
    ]
    assert len(cases) >= 12
    for case in cases:
        lasts = [one_stage_messages(case, site)[-1] for site in case["counts"]]
        total = sum(last.log_likelihood for last in lasts)
        assert total == pytest.approx(float(case["log_likelihood"]), rel=1e-9), case["name"]
        if means := case.get("first_site_posterior_mean"):
            assert lasts[0].mean[0] == pytest.approx(means[-1], rel=1e-8), case["name"]


def test_a_long_series_needs_no_recursion():
    def year(F):
        return F.survive(0).arrive(pgf.poisson(0.5))

    last = pgf.forward(pgf.poisson(0.5), year, [0] * 1200, detection=0.4)[-1]
    assert last.log_likelihood == pytest.approx(-0.2 * 1200, rel=1e-12)


def test_each_message_is_filtered():
    first, second = pgf.forward(pgf.poisson(6), lambda F: F, [3, None], detection=[0.4, 0.9])
    assert first.log_likelihood == pytest.approx(math.log(2.4**3 / 6) - 2.4)
    assert first.mean == pytest.approx([3 + 3.6])
    assert second.variance == pytest.approx([3.6])


@pytest.mark.parametrize(
    ("initial", "dynamics", "counts", "detection", "message"),
    [
        (pgf.poisson([1, 2]), lambda F: F, [[1, 2]], 0.5, "period, visit, stage"),
        (pgf.poisson(1), lambda F: F, [], 0.5, "period, visit, stage"),
        (pgf.poisson(1), [], [1, 2], 0.5, "1 intervals, not 0"),
        (pgf.poisson(1), lambda F: F, [1, 2], [0.5] * 3, "does not broadcast"),
        (pgf.poisson(1), lambda F: F, [[1], [2, 3]], 0.5, "rectangular"),
        (pgf.poisson(1), lambda F: None, [1, 2], 0.5, "must return a PGF"),
        (3, lambda F: F, [1, 2], 0.5, "initial must be a PGF"),
    ],
)
def test_bad_input(initial, dynamics, counts, detection, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pgf.forward(initial, dynamics, counts, detection=detection)
