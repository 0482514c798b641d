"""What each kind of misfit does to the plain model, whether it warns, and what mends it."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit

import spomlib as sp
from spomlib.fitting.diagnostics import misfit

SITES, YEARS, VISITS = 60, 8, 3
TRUTH = {"abundance": 8.0, "growth": 0.97, "detection": 0.4}

#: By row: the source to be named, the rate that varies, how, and the richer model's options.
KINDS: dict[str, tuple[str, str, Any, dict[str, str]]] = {
    "none": ("", "growth", lambda x, rng: x, {}),
    "growth by year, sd 0.15": (
        "years",
        "growth",
        lambda x, rng: x * rng.lognormal(0, 0.15, YEARS - 1),
        {"growth": "~ 1 + (1|year)"},
    ),
    "abundance by site, sd 0.7": (
        "sites",
        "abundance",
        lambda x, rng: x * rng.lognormal(0, 0.7, SITES),
        {"abundance": "~ 1 + (1|site)"},
    ),
    "detection by site, sd 0.5": (
        "sites",
        "detection",
        lambda x, rng: expit(rng.normal(logit(x), 0.5, (SITES, 1, 1))),
        {"detection": "~ 1 + (1|site)"},
    ),
    "detection by visit, φ = 10": (
        "visits",
        "detection",
        lambda x, rng: rng.beta(10 * x, 10 * (1 - x), (SITES, YEARS, VISITS)),
        {"observation": "beta_binomial"},
    ),
    "growth by site and year, shape 8": (
        "jumps",
        "growth",
        lambda x, rng: x * rng.gamma(8, 1 / 8, (SITES, YEARS - 1)),
        {"arrivals": "negative_binomial"},
    ),
}


def one_fit(kind: str, seed: int, richer: bool) -> dict[tuple[str, str], float]:
    """Both models meet the same survey, for one kind and seed."""
    source, name, vary, extra = KINDS[kind]
    rng, plain = np.random.default_rng([list(KINDS).index(kind), seed]), sp.OpenPopulation("trend")
    rates = TRUTH | {name: vary(TRUTH[name], rng)}
    counts, hidden = plain.simulate(sites=SITES, periods=YEARS, visits=VISITS, rng=rng, **rates)
    formulas = {key: value for key, value in extra.items() if richer and key in TRUTH}
    options = {key: value for key, value in extra.items() if richer and key not in TRUTH}
    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
        start = time.process_time()
        fit = sp.OpenPopulation("trend", **options).fit(counts, **formulas)
        between, solution = time.process_time(), fit.solution
        misfit.run_diagnostics(solution.restarted(), solution.linked(), solution.rates())
        checking = time.process_time() - between
        last, total = fit.abundance(total=True).iloc[-1], hidden[:, -1].sum()
    growth = fit.summary().loc[("growth", "Intercept")]
    found = {
        "warns": bool(fit.warnings),
        "named": fit.checks()["verdict"].get(source) == "fails",
        "growth": growth["natural_lower"] <= TRUTH["growth"] <= growth["natural_upper"],
        "total": last["lower"] <= total <= last["upper"],
        "ratio": last["mean"] / total,
        "cost": checking / (between - start - checking),
    }
    return {("richer" if richer else "plain", key): float(x) for key, x in found.items()}


def row(kind: str, surveys: pd.DataFrame) -> str:
    mean, middle = surveys.mean(), surveys.median()
    plain = mean["plain"]
    cells = [kind, f"{plain['warns']:.1%}", f"{plain['named']:.1%}" if KINDS[kind][0] else ""]
    cells += [f"{plain['growth']:.1%}", f"{plain['total']:.1%}", f"{middle['plain', 'ratio']:.2f}"]
    if "richer" in mean:
        richer = mean["richer"]
        cells += [f"{richer[name]:.1%}" for name in ("warns", "growth", "total")]
        met = plain["warns"] >= 0.9 or min(plain["growth"], plain["total"]) >= 0.88
        targets = {"plain": met, "false alarms": richer["warns"] <= 0.08}
        targets["richer"] = min(richer["growth"], richer["total"]) >= 0.88
    else:
        cells += [""] * 3
        targets = {"false alarms": plain["warns"] <= 0.08}
    missed = ", ".join(name for name, met in targets.items() if not met)
    return "| " + " | ".join([*cells, f"missed: {missed}" if missed else "met"]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(KINDS)), metavar="FROM_0")
    options = parser.parse_args()
    print(
        f"{options.surveys} surveys a row, of {SITES} sites × {YEARS} years × {VISITS} visits\n\n"
        "| extra variation | plain: warns | names it | holds growth | holds total | total ÷ truth "
        "| richer: warns | holds growth | holds total | targets |\n" + "|---" * 10 + "|"
    )
    costs = []
    for kind in (list(KINDS)[number] for number in options.rows):
        models = [False, True] if KINDS[kind][3] else [False]
        tasks = (delayed(one_fit)(kind, seed, x) for seed in range(options.surveys) for x in models)
        surveys = pd.DataFrame(map(pd.Series, Parallel(n_jobs=options.jobs)(tasks)))
        costs.append(surveys["plain", "cost"].median())
        print(row(kind, surveys), flush=True)
    print(f"\nThe checks add {min(costs):.0%} to {max(costs):.0%} to a plain fit's CPU time.")


if __name__ == "__main__":
    main()
