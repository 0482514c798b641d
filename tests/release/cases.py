"""Small seeded calls of everything that commit 9647d8b made public.

This file must run under that release too, so it uses nothing newer. Each case runs in a scratch
folder, and returns its answers by name.
"""

import io
import json
import random
import shlex
from contextlib import redirect_stderr, redirect_stdout
from functools import cache, partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spomlib as sp
from spomlib import pgf
from spomlib.cli import main
from tests.release.answers import EXACT, FITTED, NUMERICAL, fields, register, saved_fit

RELEASE = "9647d8b"
case = partial(register, RELEASE)

FAMILIES = {
    "Linear": sp.Linear(m=0.9),
    "Logistic": sp.Logistic(r=2.0, a=1.0),
    "Ricker": sp.Ricker(r=4.0),
    "Hassell": sp.Hassell(lam=4.0, a=1.0, b=2.0),
    "Saturating": sp.Saturating(beta=2.0),
}


@case(EXACT)
def colonization():
    return {name: family(np.array([0.0, 0.2, 0.7])) for name, family in FAMILIES.items()}


@case(EXACT)
def n_patch():
    chain = sp.NPatch(N=5, s=0.8, c=FAMILIES["Saturating"])
    return {
        "transition_matrix": chain.transition_matrix(),
        "quasi_stationary": chain.quasi_stationary(),
        "mean_extinction_time": chain.mean_extinction_time(2),
        "simulate": chain.simulate(3, 6, size=3, rng=1),
        "simulate one": sp.NPatch(30, 0.7, lambda x: 0.9 * x).simulate(9, 6, rng=2),
    }


@case(EXACT)
def branching():
    process = sp.Branching(s=0.7, m=0.8)
    return {
        "extinction": [process.extinction_probability(), process.extinction_probability(2, by=4)],
        "survival": [process.survival_probability(), process.survival_probability(2, by=4)],
        "mean": process.mean(3, 4),
        "variance": process.variance(3, 4),
        "offspring_pgf": process.offspring_pgf([0, 0.4, 1]),
        "simulate": process.simulate(3, 6, size=3, rng=1),
    }


@case(NUMERICAL)
def infinite_patch():
    model = sp.InfinitePatch(s=0.3, mu=sp.Ricker(4), N=200)
    small = sp.InfinitePatch(s=0.3, mu=sp.Ricker(2), N=6)
    cycle, gaussian = model.attractor(0.5), model.gaussian(0.5, 3, z0=0.2)
    about_cycle = "points multiplier period stable"
    return {
        "f": model.f([0.2, 0.9]),
        "v": model.v([0.2, 0.9]),
        "orbit": model.orbit(0.5, 4),
        "attractor": fields(cycle, about_cycle),
        "fixed_points": [fields(point, about_cycle) for point in model.fixed_points()],
        "lyapunov_exponent": model.lyapunov_exponent(0.5, steps=2000),
        "gaussian": fields(gaussian, "mean variance offset") | {"cov": gaussian.covariance()},
        "autoregression": fields(model.autoregression(cycle), "coefficients noise_covariance"),
        "stationary_covariance": model.stationary_covariance(cycle),
        "simulate": model.simulate(100, 5, size=2, rng=1),
        "transition_pmf": small.transition_pmf(3)[:8],
        "distribution": small.distribution(3, 2)[..., :8],
        "quasi_stationary": [x[:8] if np.ndim(x) else x for x in small.quasi_stationary()],
        "mean_extinction_time": small.mean_extinction_time(3),
        "bifurcation_diagram": sp.bifurcation_diagram([model, small], 0.5, transient=200, keep=4),
    }


@case(EXACT)
def generating_functions():
    start, moves = pgf.poisson([4, 7]), [[0.35, 0.15], [0, 0.7]]
    seen = start.observe([2, 1], [0.4, 0.8])
    family = pgf.finite([[0.2, 0.3], [0.4, 0.1]])
    laws = {
        "negative_binomial": pgf.negative_binomial(3, dispersion=2).survive(0.6),
        "independent": pgf.independent(pgf.exactly(2), pgf.finite([0.3, 0.7])),
        "evidence": start.thin([0.4, 0.8]).evidence([2, 1]),
        "transition": seen.transition(moves).arrive(pgf.poisson([1, 0.5])),
        "reproduce": seen.reproduce(family, pgf.poisson([0.5, 0.2])),
        "forward": pgf.forward(
            pgf.poisson(5), lambda F: F.survive(0.5), [4, np.nan, 1], detection=0.6
        )[-1],
    }
    answers = {
        name: fields(F, "stages log_likelihood mean variance covariance")
        | {"pmf": F.pmf([2] * F.stages), "coefficients": F.coefficients([2] * F.stages)}
        for name, F in laws.items()
    }
    polynomial, affine = seen.reproduce(family, family).polynomial_form(), seen.affine_form()
    return answers | {
        "call": seen([0.3, 0.6]),
        "polynomial_form": fields(polynomial, "exponent factor exponent_degree factor_degree"),
        "affine_form": fields(affine, "a a0 factor"),
    }


OPEN = {
    "constant": {"survival": 0.7, "recruitment": 1.5},
    "notrend": {"survival": 0.7},
    "autoreg": {"survival": 0.6, "recruitment": 0.3, "immigration": 0.5},
    "trend": {"growth": 0.9, "immigration": 0.4},
    "ricker": {"growth": 0.5, "capacity": 8, "immigration": 0.2},
    "gompertz": {"growth": 0.5, "capacity": 8},
}
MODELS = {
    **{
        name: (sp.OpenPopulation(name), {"abundance": 5, "detection": 0.5} | rates)
        for name, rates in OPEN.items()
    },
    "negative_binomial": (
        sp.OpenPopulation("constant", "negative_binomial"),
        {"abundance": 5, "dispersion": 2, "detection": 0.5} | OPEN["constant"],
    ),
    "zero_inflated": (
        sp.OpenPopulation("trend", initial="zero_inflated"),
        {"abundance": 5, "zero_inflation": 0.3, "detection": 0.5} | OPEN["trend"],
    ),
    "varying": (
        sp.OpenPopulation(),
        {"abundance": [3, 6], "survival": [0.5, 0.8], "recruitment": [[1], [2]],
         "detection": [0.4, 0.7]},
    ),
    "n_patch": (
        sp.PatchPopulation(sp.NPatch(12, 0.8, sp.Saturating(2))),
        {"occupancy": 0.5, "detection": 0.7},
    ),
    "infinite_patch": (
        sp.PatchPopulation(sp.InfinitePatch(0.3, sp.Ricker(2.5), 15)),
        {"abundance": 7, "detection": 0.7, "r": 2.0},
    ),
    "juvenile_adult": (
        sp.StagePopulation.juvenile_adult(),
        {"abundance": [2, 3], "survival_juvenile": 0.6, "maturing": 0.5, "survival_adult": 0.7,
         "births": 0.5, "detection": [0.5, 0.7]},
    ),
    "salamander": (
        sp.StagePopulation.salamander(),
        {"abundance": [1, 1, 2], "survival_juvenile": 0.5, "survival_adult": 0.7, "births": 0.4,
         "immigration_adult": 0.2, "detection": [0.5, 0.7]},
    ),
    "own_stages": (
        sp.StagePopulation(
            ["young", "old"],
            classes={"all": ["young", "old"]},
            transition=[["s * (1 - m)", "s * m"], [0, "s"]],
            fecundity=[[0, 0], ["births", 0]],
        ),
        {"abundance": [2, 2], "s": 0.6, "m": 0.4, "births": 0.5, "detection": [0.6]},
    ),
    "matrices": (
        sp.StagePopulation(["young", "old"]),
        {"abundance": [2, 3], "transition": [[0.35, 0.15], [0, 0.7]], "immigration": [0.5, 0.1],
         "fecundity": [[0, 0], [0.3, 0]], "detection": [0.4, 0.8]},
    ),
}  # fmt: skip


def small_survey(name):
    """Counts that no simulator made, so that a likelihood is judged on its own."""
    values = np.array([[[3, 2], [1, np.nan], [2, 4]], [[0, 1], [np.nan, np.nan], [2, 1]]])
    if not isinstance(MODELS[name][0], sp.StagePopulation):
        return values
    return values[..., None] if name == "own_stages" else np.stack([values // 2, values], axis=-1)


def shuffled(rates):
    """In another order. Of all that `random` offers, only `random()` keeps its stream."""
    rng = random.Random(len(rates))
    return dict(sorted(reversed(rates.items()), key=lambda _: rng.random()))


@case(EXACT, *MODELS)
def likelihood(name):
    model, rates = MODELS[name]
    return {"log_likelihood": model.log_likelihood(small_survey(name), **rates)}


@case(NUMERICAL, *MODELS)
def inference(name):
    (model, rates), counts = MODELS[name], small_survey(name)
    posterior = model.posterior(counts, **rates)
    detection_last = dict(sorted(rates.items(), key=lambda rate: rate[0] == "detection"))
    return fields(posterior, "mean variance") | {
        "gradient": model.gradient(counts, **detection_last),
        "gradient, shuffled": model.gradient(counts, **shuffled(rates)),
        "pmf": posterior.pmf[0, 1, ..., :5],
        "interval": posterior.interval(0.8),
        "sum_sites": posterior.sum_sites().variance,
        "sum_stages": posterior.sum_stages().variance if posterior.mean.ndim == 3 else None,
        "filtered": model.posterior(counts, filtered=True, **rates).mean,
    }


@case(EXACT, *MODELS)
def simulation(name):
    model, rates = MODELS[name]
    return fields(model.simulate(sites=2, periods=3, visits=2, rng=1, **rates), "counts abundance")


#: The model and the arguments of each fit that the release saved.
FITS = {
    "open": ("constant", {"abundance": "~ scale(elevation) + habitat", "survival": "~ rain",
                          "detection": "~ poly(wind, 2)"}),
    "negative_binomial": ("negative_binomial", {"abundance": "~ log(elevation)", "survival": 0.7}),
    "ricker": ("ricker", {"capacity": "~ C(habitat)", "immigration": 0.2, "detection": 0.5}),
    "n_patch": ("n_patch", {"survival": "~ year", "detection": 0.7}),
    "infinite_patch": ("infinite_patch", {"r": "~ I(rain**2)", "survival": 0.3, "detection": 0.7}),
    "stages": ("juvenile_adult", {"births": "~ rain", "maturing": 0.5, "survival_juvenile": 0.6,
                                  "detection": [0.5, 0.7]}),
    "own_stages": ("own_stages", {"s": "~ rain", "m": 0.4, "abundance": [2, 2],
                                  "detection": [0.6]}),
}  # fmt: skip
NEW = {"elevation": [700.0, 1500.0], "habitat": ["fen", "bog"], "rain": [0.3, -1.0],
       "wind": [0.1, 1.2], "year": [2002, 2003]}  # fmt: skip


def fitted_to_a_survey(model, rates, arguments):
    rng = np.random.default_rng(4)
    sites = 12 if isinstance(model, sp.StagePopulation) else 20
    made = model.simulate(sites=sites, periods=4, visits=2, rng=rng, **rates).counts
    values = made.values.astype(float)
    values[0, 1], values[3, 2, 0] = np.nan, np.nan
    covariates = {
        "elevation": rng.uniform(300, 2500, sites).round(),
        "habitat": np.array(["bog", "fen"] * (sites // 2)),
        "rain": np.array([[0.4, -1.1, 0.9, 0.2]]),
        "wind": rng.normal(size=(sites, 4, 2)).round(1),
    }
    years = (2001, 2002, 2003, 2004)
    counts = sp.Counts(values, periods=years, classes=made.classes, covariates=covariates)
    return model.fit(counts, **arguments)


TO_SAVE = {
    name: partial(fitted_to_a_survey, *MODELS[model], arguments)
    for name, (model, arguments) in FITS.items()
} | {
    name: partial(fitted_to_a_survey, *MODELS[name], MODELS[name][1] | {rate: formula})
    for name, rate, formula in [
        ("notrend", "survival", "~ rain"),
        ("autoreg", "immigration", "~ habitat"),
        ("gompertz", "growth", "~ rain"),
        ("zero_inflated", "zero_inflation", "~ scale(elevation)"),
        ("salamander", "births", "~ 1"),
    ]
}


@cache
def opened(name):
    return saved_fit(RELEASE, name)


def estimates(fit):
    names = "log_likelihood aic degrees_of_freedom converged coefficients"
    return fields(fit, names) | {"summary": fit.summary(level=0.9)}


@case(FITTED, *FITS)
def fitting(name):
    fit = opened(name).model.fit(opened(name).counts, **shuffled(FITS[name][1]))
    # The height of the maximum is known far better than its place.
    gap = fit.log_likelihood - opened(name).log_likelihood
    return estimates(fit) | {"reaches the maximum": abs(gap) < 1e-4, "rates": mean_rates(fit)}


def mean_rates(fit):
    return {name: np.nanmean(rate) for name, rate in fit.rates.items()}


def text_of(fit):
    fit.save("again.json")
    return Path("again.json").read_text("utf-8")


def whole(fit):
    """What is asked of each fit that a release saved."""
    formulas = json.loads(text_of(fit))["formulas"]
    varying = [name for name, formula in formulas.items() if formula != "~ 1"]
    answers = estimates(fit) | {
        "saved again": sp.load_fit("again.json").coefficients,
        "model": type(fit.model).__name__,
        "variances": np.diag(fit.covariance),
        "rates": mean_rates(fit),
        "counts": fit.counts.to_frame(),
        "predict": {name: fit.predict(name, NEW, level=0.9) for name in varying},
        "predict in the survey": [fit.predict(name) for name in varying[:1]],
    }
    if isinstance(fit, sp.PatchFit):
        return answers
    return answers | {
        "at the rates": fit.model.log_likelihood(fit.counts, **fit.rates),
        "total": fit.abundance(total=True),
        "posterior": fit.posterior().mean[:2],
        "simulate": fit.simulate(rng=1).counts.values[:2],
    }


@case(NUMERICAL, "open", "n_patch", "stages")
def tables(name):
    fit = opened(name)
    return {
        "fitted": fit.fitted(),
        "residuals": fit.residuals(),
        "abundance": fit.abundance(level=0.8),
        "intervals": fit.intervals(level=0.8),
    }


@case(NUMERICAL, "open", "ricker", "n_patch", "stages")
def forecast(name):
    future = {"rain": [0.1, -0.2]} if name in ("open", "stages") else None
    answers = {}
    for draws in (0, 5):
        ahead = opened(name).forecast(2, covariates=future, draws=draws, paths=10, rng=1)
        answers |= {
            f"total, {draws} draws": ahead.abundance(total=True, level=0.8),
            f"extinction, {draws} draws": ahead.extinction(),
        }
    return answers


@case(FITTED)
def refitting():
    fit, about = opened("negative_binomial"), "summary samples failures"
    smaller = fit.model.fit(fit.counts, survival=0.7)
    options = {"rng": 1, "n_jobs": 1, "progress": False}
    return {
        "profile": fit.intervals("detection", method="profile"),
        "compare": sp.compare({"larger": fit, "smaller": smaller}),
        "likelihood_ratio_test": sp.likelihood_ratio_test(smaller, fit),
        "bootstrap": fields(fit.bootstrap(3, **options), about),
        "goodness_of_fit": fields(opened("n_patch").goodness_of_fit(3, **options), about),
    }


@case(EXACT)
def plots():
    fit = opened("open")
    drawn = {
        "plot_effect": lambda ax: fit.plot_effect("survival", "rain", level=0.8, ax=ax),
        "plot_abundance": lambda ax: fit.plot_abundance(level=0.8, ax=ax),
        "plot_residuals": lambda ax: fit.plot_residuals(ax=ax),
        "Forecast.plot": lambda ax: opened("ricker").forecast(1, draws=0, rng=1).plot(ax=ax),
    }
    figure, axes = plt.subplots(len(drawn))
    plt.close(figure)
    pairs = zip(drawn.items(), axes, strict=True)
    return {name: draw(ax) is ax and ax.has_data() for (name, draw), ax in pairs}


@case(FITTED, "constant", "by_year", "covariate")
def patch_histories(name):
    rng = np.random.default_rng(2)
    table = (rng.random((40, 1)) + 0.8 * rng.random((40, 5)) > 0.9).astype(float)
    table[rng.random(table.shape) < 0.05] = np.nan
    options = {
        "constant": {},
        "by_year": {"survival": "~ 0 + C(year)", "beta": 1.0},
        "covariate": {"beta": "~ rain", "covariates": {"rain": [0.4, -1.1, 0.9, 0.2, 0.0]}},
    }
    fit = sp.fit_patch_histories(pd.DataFrame(table, columns=range(2001, 2006)), **options[name])
    chain = fit.chain(2002)
    return estimates(fit) | {
        "chain": [chain.N, chain.s, chain.c.beta],
        "rates": fit.rates,
        "predict": fit.predict("survival"),
        "profile": fit.intervals("survival", method="profile"),
    }


LONG = "site,year,visit,count,forest\n" + "".join(
    f"{site},{2019 + year},{visit + 1},{(3 * n + 2 * year + visit) % 5},{forest}\n"
    for n, (site, forest) in enumerate([("007", 0.35), ("012", 0.8), ("a", 0.1)])
    for year in range(3)
    for visit in range(2)
)
#: Each file, with the arguments that read it.
FILES = {
    "long": (LONG, {}),
    "named": (
        LONG.replace("site,year,visit,count", "quadrat,when,pass,birds"),
        {"site": "quadrat", "year": "when", "visit": "pass", "count": "birds"},
    ),
    "wide": (
        "Plot;Forest;2019;2020;2022\nÅ;0,35;4;-;6\nB;1,250;0;1;3\n",
        {"decimal": ",", "missing": "-", "encoding": "cp1252", "site_covariates": ["Forest"]},
    ),
    "numbered": (
        "site,code,junk,y.1,y.2,y.3,y.4\na,01,7,1,2,NA,3\nb,02,8,0,1,1,2\n",
        {"visits": 2, "first_year": 2004, "text": ["code"], "covariates": ["code"]},
    ),
    "between": ("site,year,visit1,visit2\na,2019,1,2\na,2020,0,\nb,2019,3,3\nb,2020,4,2\n", {}),
    "wide_covariates": (
        "site,y2004.1,y2004.2,y2005.1,y2005.2,wind_2004_1,wind_2004_2,wind_2005_1,wind_2005_2\n"
        "a,1,2,0,3,0.1,0.2,0.3,0.4\nb,2,2,1,0,0.5,0.6,0.7,0.8\n",
        {},
    ),
    "stages": (
        "site,year,juvenile,adult\na,2019,1,2\na,2020,0,3\nb,2019,2,1\nb,2020,1,1\n",
        {"stage": ["juvenile", "adult"]},
    ),
    "workbook": (LONG, {"sheet": "second"}),
}


def write(name):
    text, options = FILES[name]
    if name != "workbook":
        Path("counts.csv").write_text(text, options.get("encoding", "utf-8"))
        return "counts.csv"
    table = pd.read_csv(io.StringIO(text), dtype={"site": str})
    with pd.ExcelWriter("counts.xlsx") as workbook:
        table[:6].to_excel(workbook, sheet_name="first", index=False)
        table.to_excel(workbook, sheet_name="second", index=False)
    return "counts.xlsx"


@case(EXACT, *FILES)
def reading(name):
    return {"counts": sp.read_counts(write(name), **FILES[name][1])}


@case(EXACT)
def counts():
    survey = sp.read_counts(pd.read_csv(io.StringIO(LONG), dtype={"site": str}))
    return {
        "select": survey.select(["a"]),
        "positions": survey.select(positions=[1, 0]).sites,
        "drop": survey.drop(["012"]).sites,
        "to_frame": survey.to_frame(),
        "to_csv": survey.to_csv().splitlines(),
    }


def command(line):
    """What the command prints. Any status but 0 is an error."""
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as errors:
        status = main(shlex.split(line))
    if status:
        raise RuntimeError(f"spomlib {line}: {errors.getvalue()}")
    return printed.getvalue()


def fit_command(line):
    found = json.loads(command(f"fit {line} --json"))
    found["warnings"] = type(found["warnings"]).__name__
    for row in found["coefficients"]:
        row["note"] = None
    return found


#: The flags of a model, which both commands take. Those of the second kind are fixed in the fit.
FLAGS = {
    "default": ("", "--detection 0.5"),
    "notrend": ("--dynamics notrend --initial poisson", "--abundance 4 --survival 0.6"),
    "autoreg": ("--dynamics autoreg", "--recruitment 0.2 --immigration 0.5 --detection 0.6"),
    "trend": ("--dynamics trend --initial zero_inflated", "--zero-inflation 0.3 --growth 1.1"),
    "ricker": ("--dynamics ricker", "--growth 0.4 --capacity 7 --detection 0.6"),
    "gompertz": ("--dynamics gompertz", "--growth 0.4 --detection 0.6"),
    "constant": ("--dynamics constant --initial negative_binomial", "--dispersion 3"),
    "juvenile_adult": (
        "--life-cycle juvenile_adult",
        "--rate maturing=0.4 --rate survival_juvenile=0.5 --rate survival_adult=0.6 "
        "--rate detection_juvenile=0.7 --rate detection_adult=0.7",
    ),
}
SLOW_TO_FIT = {"salamander": ("--life-cycle salamander", "")}


@case(EXACT, *FLAGS, *SLOW_TO_FIT)
def simulate_command(name):
    flags = " ".join((FLAGS | SLOW_TO_FIT)[name])
    return {"csv": command(f"simulate --sites 2 --years 3 --visits 1 --seed 1 {flags}").split()}


@case(FITTED, *FLAGS)
def model_flags(name):
    flags = " ".join(FLAGS[name])
    command(f"simulate survey.csv --sites 10 --years 3 --seed 1 {flags}")
    return fit_command(f"survey.csv {flags}")


@case(FITTED, *FILES)
def reading_flags(name):
    flags = [
        f"--{option.replace('_', '-')} {shlex.join(map(str, np.atleast_1d(value)))}"
        for option, value in FILES[name][1].items()
    ]
    model = "--survival 0.6 --recruitment 1 --detection 0.5"
    if name == "stages":
        model = " ".join(FLAGS["juvenile_adult"])
    return fit_command(f"{write(name)} {model} {' '.join(flags)}")


@case(FITTED)
def output_flags():
    flags = "--abundance '~ forest' --survival 0.6 --detection 0.5"
    table = command(f"fit {write('long')} {flags} --save fit.json --report report.html")
    report = Path("report.html").read_text("utf-8")
    return {
        "the term is shown": ["forest" in table, "forest" in report],
        "saved": sp.load_fit("fit.json").coefficients,
    }


@case(EXACT, "aland", "murrelets", "salamanders", "woodpeckers")
def dataset(name):
    """Totals alone, since the data are not ours to keep."""
    data = getattr(sp.datasets, name)()
    values = np.asarray(getattr(data, "values", data), dtype=float)
    return {
        "type": type(data).__name__,
        "shape": values.shape,
        "by period": np.nansum(values, axis=(0, *range(2, values.ndim))),
        "missing": np.isnan(values).sum(),
        "covariates": {key: np.shape(x) for key, x in getattr(data, "covariates", {}).items()},
        "has credit": bool(sp.datasets.credit(name)),
    }
