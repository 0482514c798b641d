"""The coverage and the width of the intervals of the index, the trend and projected occupancy."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit, ndtri

import spomlib as sp

from .misfit import KINDS, SITES, TRUTH, VISITS, YEARS

TREND, OCCUPANCY = sp.OpenPopulation("trend"), sp.PatchOccupancy(phases="simultaneous")
MAP = sp.PatchOccupancy(np.random.default_rng(0).uniform(0, 10, (100, 2)), degrees=False)

#: A seeded survey: its fit, and the latent states behind it.
Study = Callable[[np.random.Generator], tuple[sp.Fit, Any]]


def right(model: Any, shape: tuple[int, ...], missed: float = 0, **rates: Any) -> Study:
    def study(rng: np.random.Generator) -> tuple[sp.Fit, Any]:
        sizes = dict(zip(("sites", "periods", "visits"), shape, strict=True))
        counts, hidden = model.simulate(**sizes, rng=rng, **rates)
        y = counts.values.copy()
        y[rng.random(shape[:2]) < missed] = np.nan
        return model.fit(y, **{name: 0 for name, x in rates.items() if x == 0}), hidden

    return study


def varied(name: str, vary: Any, **formulas: str) -> Study:
    def study(rng: np.random.Generator) -> tuple[sp.Fit, Any]:
        rates = TRUTH | {name: vary(TRUTH[name], rng)}
        counts, hidden = TREND.simulate(sites=SITES, periods=YEARS, visits=VISITS, rng=rng, **rates)
        return TREND.fit(counts, **formulas), hidden

    return study


def territorial(rng: np.random.Generator) -> tuple[sp.Fit, Any]:
    hidden = 1 + (rng.random((150, YEARS)) < np.linspace(0.5, 0.2, YEARS))
    y = rng.binomial(hidden[..., None], TRUTH["detection"], (*hidden.shape, VISITS))
    return TREND.fit(y, immigration="~ 1"), hidden


def by_year(p: float, rng: np.random.Generator) -> Any:
    return expit(rng.normal(logit(p), 0.2, (YEARS, 1)))


def drifting(p: float, rng: np.random.Generator) -> Any:
    return p * 1.03 ** np.arange(YEARS)[:, None]


STAGES = dict(abundance_juvenile=1.5, abundance_adult=3, survival_juvenile=0.5, maturing=0.6)
STAGES |= dict(survival_adult=0.7, births=0.6, detection_juvenile=0.5, detection_adult=0.6)
OCCUPIED = {
    "occupancy, 150 sites": dict(occupancy=0.6, survival=0.8, colonization=0.15, detection=0.4),
    "occupancy, 60 sites, often on a boundary": dict(
        occupancy=0.85, survival=0.8, colonization=0.3, detection=0.25
    ),
    "occupancy on a map, 100 patches": dict(
        occupancy=0.5, survival=0.8, beta=0.15, distance=1, colonization=0, detection=0.5
    ),
}
_SURVEYS = (OCCUPANCY, (150, 6, 3)), (OCCUPANCY, (60, 4, 2)), (MAP, (100, 6, 3))
_WEATHER = KINDS["growth by year, sd 0.15"][1:3]

STUDIES: dict[str, Study] = {
    "`trend`": varied(*KINDS["none"][1:3]),
    "`constant`, 20 sites, half their years missed": right(
        sp.OpenPopulation(),
        (20, 8, 2),
        0.5,
        abundance=4,
        survival=0.7,
        recruitment=1,
        detection=0.4,
    ),
    "`ricker`, 30 sites": right(
        sp.OpenPopulation("ricker"), (30, 6, 2), abundance=3, growth=0.5, capacity=8, detection=0.5
    ),
    "two stages, 20 sites": right(sp.StagePopulation.juvenile_adult(), (20, 5, 2), **STAGES),
    **{name: right(*x, **OCCUPIED[name]) for name, x in zip(OCCUPIED, _SURVEYS, strict=True)},
    "growth by year, with `(1\\|year)`": varied(*_WEATHER, growth="~ (1|year)"),
    "detection by year, with `(1\\|year)`": varied("detection", by_year, detection="~ (1|year)"),
    "a drift in detection, with `~ year`": varied("detection", drifting, detection="~ year"),
    **{name: varied(*kind[1:3]) for name, kind in KINDS.items() if name != "none"},
    "territories": territorial,
    "detection by year, sd 0.2": varied("detection", by_year),
    "detection that rises by 3% a year": varied("detection", drifting),
    "abundance by site, fitted with `~ year` in detection": varied(
        *KINDS["abundance by site, sd 0.7"][1:3], detection="~ year"
    ),
}


def true_shares(name: str) -> dict[str, Any]:
    """Projected occupancy and turnover at the true rates, from many simulated sites."""
    model, (_, periods, _) = _SURVEYS[list(OCCUPIED).index(name)]
    draw = partial(model.simulate, sites=100, periods=periods, **OCCUPIED[name])
    z = np.concatenate([draw(rng=seed).abundance for seed in range(3000)])
    new = z[:, 1:] > z[:, :-1]
    return {"projected": z.mean(axis=0), "turnover": new.mean(axis=0) / z[:, 1:].mean(axis=0)}


def one_survey(name: str, seed: int, shares: dict[str, Any]) -> pd.DataFrame:
    """A row for each interval, with the truth."""
    with warnings.catch_warnings(action="ignore", category=sp.FitWarning):
        fit, hidden = STUDIES[name](np.random.default_rng([list(STUDIES).index(name), seed]))
        total = hidden.sum(axis=0)
        together = total.reshape(len(total), -1).sum(axis=1)
        slope = np.polyfit(np.arange(len(total)), np.log(together), 1)[0]
        tables = {
            "index": fit.index().iloc[1:],
            "trend": fit.trend().to_frame().T,
            **{share: getattr(fit, share)() for share in shares},
        }
        if fit.converged:  # Otherwise it has warned that there is no total.
            tables["total"] = fit.abundance(total=True).rename(columns={"mean": "estimate"})
    truth = {"total": total.ravel(), "index": together[1:] / together[0], "trend": np.exp(slope)}
    return pd.concat(x.assign(of=of, truth=(truth | shares)[of]) for of, x in tables.items())


def cell(rows: pd.DataFrame, scale: Any) -> str:
    """The coverage, and the median width over that which the errors of the estimates call for."""
    covered = rows["truth"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9).mean()
    with np.errstate(divide="ignore"):
        estimate, lower, upper, truth = scale(
            rows[["estimate", "lower", "upper", "truth"]]
        ).T.values
    needed = 2 * ndtri(0.975) * np.sqrt(np.mean((estimate - truth) ** 2))
    return f"{covered:.0%} ({np.median(upper - lower) / needed:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--rows", type=int, nargs="+", default=range(len(STUDIES)), metavar="FROM_0"
    )
    options = parser.parse_args()
    print("| survey | total ÷ truth | total | index | trend | projected | turnover |")
    print("|---" * 7 + "|")
    for name in (list(STUDIES)[number] for number in options.rows):
        shares = true_shares(name) if name in OCCUPIED else {}
        tasks = (delayed(one_survey)(name, seed, shares) for seed in range(options.surveys))
        found = dict(list(pd.concat(Parallel(n_jobs=options.jobs)(tasks)).groupby("of")))
        cells = [name, f"{(found['total']['estimate'] / found['total']['truth']).median():.2f}"]
        cells += [cell(found["total"], np.log).split()[0]]
        cells += [cell(found[x], np.log) for x in ("index", "trend")]
        cells += [cell(found[x], np.positive) if shares else "" for x in ("projected", "turnover")]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
