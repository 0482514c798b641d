"""A simulation study: the bias of the estimates, and how often 95% intervals hold the truth."""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import spomlib as sp

SITES, PERIODS, VISITS = 100, 8, 3

#: True coefficients on the link scale. A second one is the slope on a standard normal covariate.
TRUTH = {
    "constant": dict(
        abundance=[1.4, 0.5], recruitment=[0.2], survival=[0.8, -0.4], detection=[-0.4]
    ),
    "trend": dict(abundance=[1.4], growth=[-0.2], immigration=[-0.2], detection=[-0.4]),
    "ricker": dict(abundance=[1.0], growth=[-0.7], capacity=[2.1], detection=[-0.4]),
}


def one_survey(dynamics: str, seed: int) -> pd.DataFrame:
    rng, model, truth = np.random.default_rng(seed), sp.OpenPopulation(dynamics), TRUTH[dynamics]
    x, rates = rng.standard_normal(SITES), {}
    for name, beta in truth.items():
        eta = (
            beta[0] + beta[1] * (x if name == "abundance" else x[:, None]) if beta[1:] else beta[0]
        )
        rates[name] = special.expit(eta) if name in ("survival", "detection") else np.exp(eta)
    counts, hidden = model.simulate(sites=SITES, periods=PERIODS, visits=VISITS, rng=rng, **rates)
    formulas = {name: "~ x" if beta[1:] else "~ 1" for name, beta in truth.items()}
    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
        fit = model.fit(replace(counts, covariates={"x": x}), **formulas)
        wald, profile = fit.summary(), fit.intervals(method="profile")
        total = fit.abundance(total=True).iloc[-1]
    true = np.concatenate([truth[name] for name in wald.index.unique("parameter")])
    table = pd.DataFrame({"truth": true, "bias": wald["estimate"] - true, "se": wald["se"]})
    for name, interval in (("Wald", wald), ("profile", profile)):
        table[name] = ((interval["lower"] <= true) & (true <= interval["upper"])).astype(float)
    last = hidden[:, -1].sum()
    covered = float(total["lower"] <= last <= total["upper"])
    error = np.log(total["mean"] / last)
    table.loc[("total abundance", "last year"), :] = (
        np.log(last),
        error,
        total["sd"] / total["mean"],
        covered,
        np.nan,
    )
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=300)
    surveys = parser.parse_args().surveys
    error = np.sqrt(0.95 * 0.05 / surveys)
    print(
        f"{surveys} surveys of {SITES} sites × {PERIODS} years × {VISITS} visits; "
        f"a coverage has error {error:.1%}\n"
    )
    print(
        "| dynamics | coefficient | truth | bias | sd | mean se | Wald | profile |\n"
        + "|---" * 8
        + "|"
    )
    for dynamics in TRUTH:
        found = Parallel(n_jobs=-1)(delayed(one_survey)(dynamics, seed) for seed in range(surveys))
        for (name, term), rows in pd.concat(found).groupby(level=[0, 1], sort=False):
            mean, label = rows.mean(), name if term == "Intercept" else f"{name}, {term}"
            profile = "" if np.isnan(mean["profile"]) else f"{mean['profile']:.1%}"
            print(
                f"| `{dynamics}` | {label} | {mean['truth']:.1f} | {mean['bias']:+.3f} | "
                f"{rows['bias'].std():.3f} | {mean['se']:.3f} | {mean['Wald']:.1%} | {profile} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
