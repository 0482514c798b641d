"""Small calls of everything that commit 9f396af added. They follow the rules of `cases`."""

import io
import json
from contextlib import redirect_stdout
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import spomlib as sp
from tests.release import cases
from tests.release.answers import EXACT, FITTED, NUMERICAL, fields, register, saved_fit
from tests.release.cases import command, estimates, shuffled

RELEASE = "9f396af"
case = partial(register, RELEASE)
opened = cache(partial(saved_fit, RELEASE))

COUNTED = cases.MODELS["constant"][1]
STAGED = cases.MODELS["juvenile_adult"][1]
CLOSED = {"occupancy": 0.6, "survival": 0.7, "colonization": 0.2, "detection": 0.7}
LINKED = CLOSED | {"beta": 0.6, "distance": 1.5, "colonization": 0.05}
PAIR, GRID = [[0, 0], [1, 0.5]], [[i // 5 * 1.1, i % 5 + i // 5 * 0.3] for i in range(20)]


@cache
def models():
    """Made on demand, since an earlier release must be able to import this file."""

    class Calls(sp.Observation):
        parameters = (
            sp.Parameter("calls", "log", "visit", role="detection"),
            sp.Parameter("noise", "log", "visit", default=0.2, estimated=False),
        )

        def log_pmf(self, y, n, calls, noise):
            return stats.poisson.logpmf(y, calls * n + noise)

        def draw(self, n, rng, calls, noise):
            return rng.poisson(calls * n + noise)

    population, patches, stages = sp.OpenPopulation, sp.PatchOccupancy, sp.StagePopulation
    places = pd.DataFrame({"lat": [60.1, 60.11], "lon": [19.9, 19.91]})
    return {
        "arrivals": (population(arrivals="negative_binomial"), COUNTED | {"arrival_dispersion": 2}),
        "beta_binomial": (
            population(observation="beta_binomial"),
            COUNTED | {"detection_dispersion": 4},
        ),
        "removal": (population("constant", "poisson", "poisson", "removal"), COUNTED),
        "presence": (population(observation="presence"), COUNTED | {"detection": 0.2}),
        "own_observation": (
            population("notrend", observation=Calls()),
            {"abundance": 2, "survival": 0.7, "calls": 1.5},
        ),
        "patch_initial": (
            sp.PatchPopulation(sp.InfinitePatch(0.3, sp.Ricker(2.5), 15), "negative_binomial"),
            {"abundance": 7, "dispersion": 3, "detection": 0.7},
        ),
        "saddlepoint": (stages.juvenile_adult(method="saddlepoint"), STAGED),
        "unclassified": (
            stages.juvenile_adult(unclassified="unknown"),
            STAGED | {"classified": 0.8},
        ),
        "occupancy": (patches(), CLOSED),
        "simultaneous": (patches(phases="simultaneous"), CLOSED),
        "landscape": (patches(PAIR), LINKED | {"emission": [[1], [2]]}),
        "rescue": (patches(PAIR, "gaussian", "rescue", "exact"), LINKED),
        "mean_field": (patches(PAIR, method="mean_field"), LINKED),
        "degrees": (patches(places), LINKED),
    }


RICHER = "arrivals", "beta_binomial", "removal", "presence", "patch_initial"
STAGES = "saddlepoint", "unclassified"
PATCHES = "occupancy", "simultaneous", "landscape", "rescue", "mean_field", "degrees"


@case(NUMERICAL, *RICHER, "own_observation", *STAGES, *PATCHES)
def later_model(name):
    (model, rates), counts = models()[name], cases.small_survey("constant")
    if name in STAGES:
        counts = np.stack([counts // 2, counts, counts // 3][: 2 + (name == "unclassified")], -1)
    elif name in (*PATCHES, "presence"):
        counts = counts % 2
    posterior = model.posterior(counts, **shuffled(rates))
    return fields(posterior, "mean variance") | {
        "log_likelihood": model.log_likelihood(counts, **rates),
        "gradient": model.gradient(counts, **shuffled(rates)),
        "interval": posterior.interval(0.8),
        "sum_sites": posterior.sum_sites().mean,
        "filtered": model.posterior(counts, filtered=True, **rates).mean,
        "simulate": model.simulate(sites=2, periods=3, visits=2, rng=1, **rates).counts,
    }


@case(NUMERICAL, "CE", "simultaneous", "rescue")
def capacity(phases):
    model = sp.PatchOccupancy(GRID[:7], phases=phases)
    return {"capacity": model.capacity(**LINKED), "values": model.patch_values(**LINKED)}


def fit_to_be_saved(name, **formulas):
    model, rates = models()[name] if name in models() else cases.MODELS[name]
    return cases.fitted_to_a_survey(model, rates, rates | formulas)


def with_effects(**formulas):
    """The sites and the years differ, so that neither standard deviation is 0."""
    by_year = {"abundance": np.tile([1, 3, 8, 2], 5), "recruitment": [[0.3, 3, 1]]}
    return cases.fitted_to_a_survey(sp.OpenPopulation(), COUNTED | by_year, COUNTED | formulas)


def map_to_be_saved(method, sites):
    rates = LINKED | {"beta": 1.0, "colonization": 0}
    made = sp.PatchOccupancy(GRID[:sites]).simulate(periods=8, visits=2, rng=3, **rates).counts
    covariates = made.covariates | {"elevation": 500 + np.arange(sites) * 370 % 1100}
    counts = sp.Counts(made.values, periods=range(2001, 2009), covariates=covariates)
    arguments = {"survival": "~ scale(elevation)", "colonization": 0, "distance": 1.5}
    return sp.PatchOccupancy(("x", "y"), method=method).fit(counts, **arguments)


def histories_to_be_saved():
    table = np.random.default_rng(2).random((30, 5)) > 0.45
    rain = {"rain": [0.4, -1.1, 0.9, 0.2, 0.0]}
    return sp.fit_patch_histories(table * 1.0, survival="~ rain", covariates=rain)


TO_SAVE = {
    **{name: partial(fit_to_be_saved, name, detection="~ wind") for name in RICHER},
    **{name: partial(fit_to_be_saved, name, births="~ rain") for name in STAGES},
    "occupancy": partial(fit_to_be_saved, "occupancy", occupancy="~ habitat", survival="~ 1"),
    "site_effects": partial(with_effects, abundance="~ habitat + (1|site)"),
    "year_effects": partial(with_effects, recruitment="~ (1|year)", abundance="~ 1"),
    "both_effects": partial(with_effects, abundance="~ (1|site)", recruitment="~ (1|year)"),
    "map": partial(map_to_be_saved, "mean_field", 20),
    "exact_map": partial(map_to_be_saved, "exact", 6),
    "histories": histories_to_be_saved,
}


def layout(table):
    """For a table of draws. Which numbers a seed gives is no promise."""
    keys = [x for x in table if x in ("site", "year", "stage")]
    return table.assign(**{x: 0 for x in table if x not in keys})


@case(FITTED, "removal", "saddlepoint", "occupancy", "year_effects", "map")
def later_fitting(name):
    document = json.loads(cases.text_of(opened(name)))
    arguments = shuffled(document["fixed"] | document["formulas"])
    fit = opened(name).model.fit(opened(name).counts, **arguments)
    return estimates(fit) | {"method": fit.method, "rates": cases.mean_rates(fit)}


@case(NUMERICAL, "site_effects", "year_effects", "both_effects")
def random_effects(name):
    fit, rows = opened(name), {"site": ["2", "new"], "year": [2002, 2010], "habitat": "fen"}
    return {
        "random_effects": fit.random_effects(),
        "predict": fit.predict("recruitment" if name == "year_effects" else "abundance", rows),
        "forecast": layout(fit.forecast(2, draws=0, paths=3, rng=1).abundance()),
    }


@case(NUMERICAL, "open", "stages", "occupancy")
def diagnostics(name):
    fit = opened(name)
    return {
        "checks": fit.checks(),
        "sandwich": fit.sandwich(level=0.9),
        "quantile_residuals": fit.quantile_residuals(rng=1),
        "residuals": fit.residuals(),
        "abundance": fit.abundance(),
    }


@case(FITTED)
def sensitivity():
    counts = opened("open").counts.select(positions=range(8))
    fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
    return {"sensitivity": fit.sensitivity(level=0.9)}


@case(NUMERICAL, "map", "exact_map")
def scenarios(name):
    fit = opened(name)
    plan = fit.patches.iloc[1:].assign(elevation=lambda table: table["elevation"] + 100)
    ahead = fit.forecast(2, patches=plan, draws=2, paths=3, rng=1)
    return fields(fit, "patches method") | {
        "capacity": [fit.capacity(), fit.capacity(plan, level=0.8)],
        "patch_values": [fit.patch_values(), fit.patch_values(plan)],
        "paths": ahead.paths.shape,
        "forecast": [layout(ahead.abundance()), layout(ahead.extinction(total=True))],
    }


@case(EXACT)
def later_plots():
    figure, axes = plt.subplots(3)
    plt.close(figure)
    drawn = [
        opened("map").plot_map(opened("map").patch_values(), ax=axes[0]),
        opened("open").plot_quantile_residuals(ax=axes[1]),
        opened("open").plot_quantile_residuals("years", rng=1, ax=axes[2]),
    ]
    return {"drawn": [x is ax and ax.has_data() for x, ax in zip(drawn, axes, strict=True)]}


@case(EXACT)
def reference():
    step = sp.reference.transition_matrix(4, 0.6, lambda n: [0.7, 0.3])
    staged = sp.reference.staged(
        [[[2, 1]], [[1, 2]]], np.eye(2), [4, 3], [[0, 0.3], [0, 0.7]], [[0, 0], [0.4, 0]], 0, 0.5
    )
    return fields(staged, "log_likelihood mean") | {
        "transition_matrix": step,
        "truncated": sp.reference.truncated([1, None, 2], 0.4, [0.2] * 5, [step, step]),
    }


@case(EXACT)
def book():
    def passes(check, *arguments, **options):
        try:
            with redirect_stdout(io.StringIO()):
                check("solution", "a check", *arguments, **options)
        except sp.book.CheckFailed:
            return False
        return True

    routes, decay = {"one": [1.0, 2.0], "other": [1.0, 2.1]}, ([1, 2, 4], [1, 0.5, 0.25])
    return {
        "check": [passes(sp.book.check, routes, atol=x) for x in (0.05, 0.2)],
        "check_bound": passes(sp.book.check_bound, routes),
        "check_differs": [passes(sp.book.check_differs, routes, by=x) for x in (0.05, 0.2)],
        "check_rate": [passes(sp.book.check_rate, *decay, slope=x, atol=0.1) for x in (-1, -2)],
        "monte_carlo_tolerance": sp.book.monte_carlo_tolerance([0.1, 0.2]),
        "frequency_tolerance": sp.book.frequency_tolerance([0.01, 0.5], 1000),
        "rng": type(sp.book.rng(1)).__name__,
    }


def fit_command(line):
    """The JSON, without its sentences and its draws."""
    found = json.loads(command(f"fit {line} --json"))
    for key in ("warnings", "reading"):
        found[key] = type(found[key]).__name__
    for row in (*found["coefficients"], *found["checks"], *(found["sensitivity"] or ())):
        row |= {key: None for key in ("note", "option") if key in row}
    for scenario in found.get("landscape", {}).values():
        scenario["forecast"] = dict.fromkeys(scenario["forecast"])
    return found


HELD = "--survival 0.6 --recruitment 1 --detection 0.5"
FLAGS = {
    "arrivals": f"--arrivals negative_binomial --arrival-dispersion 3 {HELD}",
    "beta_binomial": f"--observation beta_binomial --detection-dispersion 5 {HELD}",
    "removal": f"--observation removal {HELD}",
    "presence": "--observation presence --survival 0.6 --recruitment 0.3 --detection 0.1",
    "stages": " ".join(cases.FLAGS["juvenile_adult"]) + " --unclassified unknown",
}


@case(FITTED, *FLAGS)
def later_flags(name):
    command(f"simulate survey.csv --sites 8 --years 3 --seed 1 {FLAGS[name]}")
    head = Path("survey.csv").read_text("utf-8").split()[:8]
    return {"csv": head} | fit_command(f"survey.csv {FLAGS[name]}")


@case(FITTED)
def effects_flags():
    opened("site_effects").counts.select(positions=range(6)).to_csv("survey.csv")
    return fit_command(f"survey.csv {HELD} --abundance '~ (1|site)' --sensitivity")


@case(FITTED)
def landscape_flags():
    fit = opened("map")
    sp.Counts(fit.counts.values, periods=fit.counts.periods).to_csv("survey.csv")
    fit.patches.to_csv("sites.csv")
    fit.patches.iloc[3:].to_csv("plan.csv")
    return fit_command(
        "survey.csv --attributes sites.csv --coordinates x y --no-degrees --kernel gaussian "
        "--phases rescue --method mean_field --occupancy 0.6 --colonization 0 --beta '~ 1' "
        "--emission 2 --distance 1 --forecast 1 --scenario plan.csv"
    )


#: Each file, with the flags that read it.
FILES = {
    "no_header": ("a,3,0,5,2\nb,0,1,4,0\n", "--no-header --visits 2 --first-year 2019"),
    "header": ("site,1,2,3,4\na,3,0,5,2\nb,0,1,4,0\n", "--header --visits 2"),
    "sites_across": ("year,bog,fen\n2019,3,0\n2020,5,4\n", "--sites-across"),
    "visits_across": (
        "year,early,late\n2019,3,1\n2020,5,4\n",
        "--visits-across --count early late",
    ),
    "day_first": ("site,date,count\na,01/06/2019,3\na,02/05/2020,1\n", "--day-first"),
    "month_first": ("site,date,count\na,01/06/2019,3\na,02/05/2020,1\n", "--month-first"),
    "where": (
        "site,year,species,count\na,2019,wren,3\na,2020,owl,1\nb,2019,owl,2\nb,2020,wren,2\n",
        "--where species=wren --fill-zeros",
    ),
}


@case(FITTED, *FILES)
def later_reading_flags(name):
    Path("survey.csv").write_text(FILES[name][0], "utf-8")
    command(f"fit survey.csv {FILES[name][1]} {HELD} --save fit.json")
    fit = sp.load_fit("fit.json")
    return fields(fit, "counts log_likelihood") | {"dates": fit.counts.dates}


@case(EXACT, "lynx", "aland_landscape")
def dataset(name):
    return cases.dataset(name)
