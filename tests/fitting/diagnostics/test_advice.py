"""Advice must work when it is followed, in every model that can be given it.

`RULES` reads the advice that depends on the model, and is run on each kind of model. `CASES` has
the rest: a call that brings a message, and what the message says to do. The last test fails where
the library gives advice that neither knows.
"""

import ast
import io
import re
import shlex
import warnings
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spomlib as sp
from spomlib.cli.arguments import COMPONENTS, as_flags, parser
from spomlib.fitting import estimation
from spomlib.fitting.diagnostics import advice, misfit
from spomlib.fitting.diagnostics.identifiability import MLE, diagnose
from spomlib.fitting.optimize.trust_region import LocalMaximum
from spomlib.fitting.random_effects import search
from spomlib.fitting.results.interpretation import of_prediction
from spomlib.fitting.solution import Solution
from spomlib.fitting.uncertainty import draws

allowed = misfit._allowed_for
pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")


class Calls(sp.Observation):
    parameters = (sp.Parameter("calls", "log", "visit", role="detection"),)

    def log_pmf(self, y, n, calls):
        return stats.poisson.logpmf(y, calls * n)

    def draw(self, n, rng, calls):
        return rng.poisson(calls * n)


def own_dynamics(arrivals, name="births", **declared):
    parameters = (sp.Parameter(name, "log", "interval", **declared),)
    members = {"parameters": parameters, "arrivals": lambda self, n, x: arrivals(n, x)}
    return type("Own", (sp.Dynamics,), members)()


@cache
def survey(sites=8, years=4, visits=2, most=99, stages=False):
    rng, shape = np.random.default_rng(1), {"sites": sites, "periods": years, "visits": visits}
    model = sp.OpenPopulation()
    rates = {"abundance": 2, "survival": 0.5, "recruitment": 1}
    if stages:
        model = sp.StagePopulation.juvenile_adult()
        rates = {p.name: 0.7 for p in model.parameters if p.estimated and p.role != "detection"}
    counts = model.simulate(**shape, rng=rng, detection=0.6, **rates).counts
    covariates = {
        "habitat": np.resize(["bog", "fen"], sites),
        "x": rng.uniform(0, sites**0.5, sites),
        "y": rng.uniform(0, sites**0.5, sites),
        "observer": rng.choice(list("abc"), (sites, years, visits)),
    }
    return replace(counts, values=counts.values.clip(max=most), covariates=covariates)


class Built(Exception):
    """A fit has accepted its arguments, and its search would begin."""


@dataclass(frozen=True)
class Call:
    """A user's call of `fit`. With no `kind` of model, it is of `fit_patch_histories`."""

    kind: Any
    counts: sp.Counts
    options: dict = field(default_factory=dict)
    given: dict = field(default_factory=dict)

    def but(self, **more):
        options = {name: more.pop(name) for name in [*more] if name in (*COMPONENTS, "method")}
        return replace(self, options=self.options | options, given=self.given | more)

    def fit(self):
        fit = self.kind(**self.options).fit if self.kind else sp.fit_patch_histories
        return fit(self.counts, **self.given)

    def likelihood(self):
        def stop(likelihood, *_):
            raise Built(likelihood)

        searches = {"multistart": stop, "maximize_marginal": stop}
        with mock.patch.multiple(estimation, **searches), pytest.raises(Built) as built:
            self.fit()
        return built.value.args[0]


def first_point(likelihood):
    rates = likelihood.model.starts(likelihood.survey, likelihood.fixed)[0]
    return likelihood.start({**rates, **{group.sd: 0.3 for group in likelihood.sds}})


OPEN, STAGES = sp.OpenPopulation, sp.StagePopulation.juvenile_adult
ON_A_MAP = partial(sp.PatchOccupancy, ("x", "y"))
MODELS = {
    **{name: Call(OPEN, survey(), {"dynamics": name}) for name in COMPONENTS["dynamics"]},
    **{x: Call(OPEN, survey(), {"observation": x}) for x in ("beta_binomial", "removal")},
    "presence": Call(OPEN, survey(most=1), {"observation": "presence"}),
    "zero-inflated": Call(OPEN, survey(), {"initial": "zero_inflated"}),
    "own dynamics": Call(OPEN, survey(), {"dynamics": own_dynamics(lambda n, x: x * n + 0.5)}),
    "own observation": Call(OPEN, survey(), {"observation": Calls()}),
    "no arrivals": Call(OPEN, survey(), given={"recruitment": 0}),
    "all held": Call(OPEN, survey(), given={"abundance": 2, "survival": 0.5, "recruitment": 1}),
    "0 or 1": Call(OPEN, survey(most=1)),
    "one season": Call(OPEN, survey(years=1)),
    "N patches": Call(partial(sp.PatchPopulation, sp.NPatch(9, 0.8, sp.Saturating(2))), survey()),
    "networks": Call(
        partial(sp.PatchPopulation, sp.InfinitePatch(0.5, sp.Ricker(2), 5)), survey(most=1)
    ),
    "stages": Call(STAGES, survey(4, 3, stages=True)),
    "saddlepoint": Call(STAGES, survey(4, 3, stages=True), {"method": "saddlepoint"}),
    "occupancy": Call(sp.PatchOccupancy, survey(most=1)),
    "occupancy in one season": Call(sp.PatchOccupancy, survey(years=1, most=1)),
    "small map": Call(ON_A_MAP, survey(visits=1, most=1)),
    "large map": Call(ON_A_MAP, survey(501, 3, most=1)),
    "histories": Call(None, survey(visits=1, most=1)),
}


def with_effects_and_priors(call):
    """A random effect in detection, which has no intercept, and a prior on the first rate."""
    own = [p.parameter for p in call.likelihood().own]
    first, last, seen = own[0], own[-1], [p.name for p in own if p.role == "detection"]
    given = {seen[0]: "~ 0 + habitat + (1|observer)"} if seen else {last.name: "~ (1|year)"}
    return call.but(**given, priors="weak" if first == last else {first.name: stats.beta(2, 2)})


def forced_warnings(likelihood):
    """Every warning that a fit of this model could end with."""
    size, z = len(likelihood.names), first_point(likelihood)
    yield from likelihood.model.cautions(likelihood.survey, likelihood.fixed)
    yield from advice.doubtful_priors(likelihood)
    for source in (x for x in misfit.LEVELS if not misfit._hidden(likelihood, x)):
        effects = misfit._effects(likelihood, source)
        lacking = [p.name for x in effects if not allowed(likelihood, x) for p in x.rates]
        for rate in lacking if effects else [""]:
            yield from advice.warnings_of(likelihood, [misfit.Diagnostic(source, rate, 0, "fails")])
    if likelihood.model.ceiling > 1:
        yield from advice.warnings_of(
            likelihood, [misfit.Diagnostic("sites", "", 0, "fails", True)]
        )

    def ending(rates, flat=(), gradient=0.0):
        """The search ends at these rates, with no curvature in those that are `flat`."""
        at, curvature = z.copy(), np.ones(size)
        for p, _, block in likelihood.blocks():
            if p.parameter.name in rates:
                at[block] = p.constant(rates[p.parameter.name])
            curvature[block] = p.parameter.name not in flat
        return LocalMaximum(at, 0.0, np.full(size, gradient), np.diag(curvature))

    roles = {p.parameter.name: p.parameter.role for p in likelihood.predictors}
    seen = [name for name, role in roles.items() if role == "detection"]
    first = [*roles][:1]
    ends = [ending({}, gradient=1), ending({}, first), ending(dict.fromkeys(first, 1e-6), first)]
    for maximum in [*ends, ending(dict.fromkeys(seen, 1e-3), roles)]:
        yield from diagnose(likelihood, maximum._replace(z=likelihood.allowed(maximum.z))).warnings
    for variance, detection in (9.0, 0.5), (0.0, 0.05):
        beta = likelihood.basis @ ending(dict.fromkeys(seen, detection)).z
        mle = MLE(beta, 0.0, variance * np.eye(size), np.zeros((size, 0)), [""] * size, True, [])
        yield from advice.weak_detection(likelihood, mle)
    asked = {"site": "1", "year": 2, "x": 0.5}
    solution, (first, *_) = Solution(likelihood, mle, None), likelihood.own
    yield from of_prediction(solution, first, pd.DataFrame({"year": [2]}), is_table=False)
    for column, value in asked.items():
        frame = pd.DataFrame({column: [value]})
        yield from of_prediction(solution, likelihood.own[-1], frame, is_table=False)


OPTION = r"""(\w+)=("[^"]+"|'[^']+')"""


def with_option(call, match):
    return call.but(**{match[1]: ast.literal_eval(match[2])})


def allows_for_it(call, before, match):
    """The model gains a coefficient that matters, and no longer lacks that source in that rate."""
    after = with_option(call, match).likelihood()
    (new,) = set(after.names) - set(before.names)
    (source,) = (x for x, words in advice.SOURCES.items() if f"({words.term})" in match.string)
    effects = misfit._effects(after, source)
    of_rate = [x for x in effects if match[1] in (p.name for p in x.rates)]
    assert all(allowed(after, x) for x in of_rate or effects[:1])
    if match[1] in COMPONENTS:
        gradient = after.evaluate(first_point(after), 1e-6)[1] @ after.to_z.T
        assert abs(gradient[after.names.index(new)]) > 1e-6


def lets_it_vary(call, before, match):
    assert with_option(call, match).likelihood().basis.shape[1] > before.basis.shape[1]


def takes_a_covariate(call, before, match):
    if "a model that lets sites differ" in match.string:
        call = Call(sp.PatchOccupancy, call.counts, given={"detection": 1})
        before = call.likelihood()
    term = "habitat" if "the sites differ" in match.string else "year"
    own = (p for p in before.own if term == "habitat" or p.parameter.level != "site")
    if len(call.counts.periods) == 1 and term == "year":
        term = "observer"
    name = (predictor := next(own)).parameter.name
    after = call.but(**{name: f"{predictor.formula.text} + {term}"}).likelihood()
    assert term in after.predictors[before.predictors.index(predictor)].formula.variables


def holds(call, names, value=0.5):
    after = call.but(**dict.fromkeys(names, value), priors=None).likelihood()
    assert set(names) <= after.held.keys()


def simplifies(call, before, match):
    holds(call, [match[1]])


def takes_the_prior(call, before, match):
    priors = eval(match[1], {"stats": stats})
    after = call.but(priors=priors).likelihood()
    seen = [p for p in after.predictors if p.parameter.role == "detection"]
    assert [x.name[0] for x in after.priors.own] == [p.parameter.name for p in seen]
    ends = seen[0].inverse(np.array(after.priors.own[0].distribution.interval(0.95)))
    assert ends == pytest.approx([float(match[2]), float(match[3])], rel=0.03)


def takes_a_normal_prior(call, before, match):
    after = call.but(priors={match[1]: stats.norm(0, 1)}).likelihood()
    assert after.priors and not [*advice.doubtful_priors(after)]


def weak_prior(call, before, match):
    assert not before.priors and str(with_option(call, match).likelihood().priors) == "weak"


def other_models(call, before, match):
    kinds = {"PatchOccupancy": sp.PatchOccupancy, "fit_patch_histories": None}
    others = [Call(kind, call.counts) for name, kind in kinds.items() if name in match.string]
    if option := re.search(OPTION, match.string):
        others.append(with_option(call, option))
    for after in (x.likelihood() for x in others):
        assert "every count is 0" not in str(after.model.cautions(after.survey, after.fixed))


def has_years(call, before, match):
    assert len(call.counts.periods) > 1 and not before.unused


def has_totals(call, before, match):
    rates = before.rates(before.basis @ first_point(before))
    assert np.isfinite(before.model.smooth(before.survey, rates).mean).all()


def names_its_interval(call, before, match):
    assert match[1] == ("credible" if before.priors else "confidence")


#: By its words in the library: what to read from the message, and how to follow it.
RULES = {
    "Allow for it with": (f"Allow for it with {OPTION}", allows_for_it),
    "it here: try": (r"a covariate that explains it\.", takes_a_covariate),
    "vary so, fit": (f"vary so, fit {OPTION}", lets_it_vary),
    "at a value known": (r"hold (.+?) at a value", lambda c, _, m: holds(c, m[1].split(" and "))),
    "hold detection at 1": (r"hold (\w+) at (1)", lambda c, _, m: holds(c, [m[1]], float(m[2]))),
    "Hold a parameter": (r"cannot \w+ (?:sd\()?(\w+).*Hold a", simplifies),
    "A simpler model": (r"steeply in (?:sd\()?(\w+)", simplifies),
    "a prior: on the": (r"priors=(\{.*\}) says (\S+) to (\S+?)\.(?: |$)", takes_the_prior),
    "give a normal": (r"belief about (\w+) itself, give a normal", takes_a_normal_prior),
    "inside its range": (f"With {OPTION} it stays", weak_prior),
    "every count is 0 or 1": (r"every count is 0 or 1.* use ", other_models),
    "An index or a trend": (r"An index or a trend", has_years),
    "fit.forecast(years)": (r"fit\.forecast\(years\)", has_years),
    "call fit.abundance": (r"call fit\.abundance", has_totals),
    "profile": (r"profile (\w+) interval", names_its_interval),
}


PARSER = parser()


def as_typed(message):
    """The flags in the command line's form of a message must parse, and leave no Python behind."""
    text, typed = as_flags(message), r"--[a-z-]+ (?:'[^']*'(?:\"'\"'[^']*')*|\w+)"
    assert "=" not in re.sub(typed, "", text)
    PARSER.parse_args(["fit", "a.csv", *shlex.split(" ".join(re.findall(typed, text)))])


@pytest.mark.parametrize("plain", [True, False], ids=["plain", "effects and priors"])
@pytest.mark.parametrize("model", MODELS)
def test_each_warning_in_each_model(model, plain):
    call = MODELS[model] if plain else with_effects_and_priors(MODELS[model])
    likelihood, followed = call.likelihood(), set()
    for message in forced_warnings(likelihood):
        found = [(x, follow) for form, follow in RULES.values() if (x := re.search(form, message))]
        assert found or not ADVISES.search(message), message
        for match, follow in found:
            key = message if follow is takes_a_covariate else match[0]
            if (key := key.split("Allow")[0] or key) not in followed:
                follow(call, likelihood, match)
                followed.add(key)
        if "=" in message and "fit." not in message:
            as_typed(message)
    assert len(followed) >= 3


@pytest.mark.parametrize(
    ("model", "held"),
    [
        ("constant", {"recruitment": 4}),
        ("occupancy", {"survival": 0.01}),
        ("one season", {"abundance": 0.5}),
    ],
)
def test_weak_priors_take_a_fit_off_its_boundary(model, held):
    counts = MODELS[model].counts
    call = replace(MODELS[model], counts=replace(counts, values=counts.values[..., [0, 0]]))
    call = call.but(**held)
    message = next(x for x in call.fit().warnings if "on its boundary" in x)
    assert not as_told(call, message).fit().summary()["note"].any()


@pytest.mark.parametrize("model", ["trend", "occupancy", "small map", "histories"])
def test_the_options_of_the_diagnostics_can_be_fitted(model):
    held = {"detection": 1, "distance": 1, "colonization": 0.1} if model == "small map" else {}
    fit = (call := MODELS[model].but(**held)).fit()
    options = fit.checks().query("option != ''")["option"]
    assert len(options)
    for source, option in options.items():
        richer = as_told(call, option).fit()
        assert richer.degrees_of_freedom == fit.degrees_of_freedom + 1
        assert richer.log_likelihood > fit.log_likelihood - 0.05
        assert richer.checks().loc[source, "option"] != option


def test_a_prior_on_detection_answers_the_warning_that_asks_for_it():
    counts = (
        np.random.default_rng(0).binomial(4, 0.6, (60, 1, 1)) + np.eye(3)[np.arange(60) % 3, None]
    )
    plain = OPEN().fit(counts)
    (message,) = (x for x in plain.warnings if "underdispersion" in x)
    priors = eval(re.search(r"priors=(\{.*\})", message)[1], {"stats": stats})
    fit = OPEN().fit(counts, priors=priors)
    assert 0.5 < fit.rates["detection"] < plain.rates["detection"] - 0.05
    assert "a prior:" not in " ".join(fit.warnings)


@cache
def fitted(model, **given):
    return MODELS[model].but(**given).fit()


def build(model, counts=None, **given):
    call = MODELS[model].but(**given)
    likelihood = replace(call, counts=counts or call.counts).likelihood()
    for message in likelihood.model.cautions(likelihood.survey, likelihood.fixed):
        warnings.warn(message, stacklevel=1)


def having(counts, values=None, **covariates):
    values = counts.values if values is None else values
    return replace(counts, values=values, covariates=counts.covariates | covariates)


def patched(owner, name, value, function):
    def call(*arguments):
        with mock.patch.object(owner, name, value):
            return function(*arguments)

    return call


def stopped_short():
    fit = fitted("trend")
    mle = fit.solution.mle._replace(log_likelihood=fit.log_likelihood - 9)
    return sp.Fit(replace(fit.solution, mle=mle))


def own_likelihood(arrivals, name="births", **declared):
    model = OPEN(own_dynamics(arrivals, name, **declared))
    return model.log_likelihood([[[2], [3]]], abundance=3, detection=0.5, **{name: 0.9})


def cycle(stays, matures):
    model = sp.StagePopulation(["young", "old"], transition=[[stays, matures], [0, 0.5]])
    named = {p.name: 0.7 for p in model.parameters if p.default is None}
    return model.simulate(sites=1, periods=2, **named)


def on_two_patches(coordinates, **options):
    rates = {"occupancy": 0.5, "survival": 0.5, "beta": 1, "distance": 1, "detection": 0.5}
    counts = sp.Counts(np.ones((2, 2, 1)), ("a", "b"))
    return sp.PatchOccupancy(coordinates, **options).log_likelihood(counts, **rates)


PLAIN, STAGED, CENSUS = survey(), survey(4, 3, stages=True), survey(visits=1, most=1)
LABELLED = having(PLAIN, effort=np.arange(1.0, 9))
GAP = having(PLAIN, wind=np.where(np.arange(64) == 3, np.nan, np.arange(64) % 3).reshape(8, 4, 2))
LATE = having(PLAIN, PLAIN.values * np.array([0, 1, 1, 1])[:, None])
MANY = having(survey(501, 3, most=1), box=np.arange(501), block=np.arange(501) // 9)
UNSEEN = having(CENSUS, np.where(np.arange(8)[:, None, None] == 0, np.nan, CENSUS.values))
SIGHTINGS = "site,year,count\n" + "".join(f"{i},{1 + i % 2},1\n" for i in range(9))
PLACES = pd.DataFrame({"x": [0, 1], "y": [0, 1]}, ["b", "a"])
UNAGED = sp.Counts(np.ones((2, 2, 1, 3)), classes=("juvenile", "adult", "unaged"))
BLANKS = replace(UNAGED, values=UNAGED.values * [1, 1, np.nan])
STEADY = sp.Counts(np.full((5, 2, 2, 2), 90) + np.array([[0], [1]]), classes=STAGED.classes)
SMALL = sp.Counts(np.ones((9, 3, 2, 2)), classes=STAGED.classes)
OWN_PRIOR = type("Own", (type(stats.norm),), {})(name="own")(0, 1)
APART = having(CENSUS, CENSUS.values * np.array([1, np.nan, 1, np.nan])[:, None])
RAIN = having(PLAIN, rain=np.array([[0.0, 1, 3, 2]]))
HELD = {"abundance": 2, "growth": 1}
FAR = MODELS["trend"].but(detection="~ I(x + 100)", **HELD)


def formulas(words, wrong, *mended, counts=LABELLED, model="trend", rate="detection"):
    calls = (lambda *_, x=x: build(model, counts, **{rate: x}) for x in (wrong, *mended))
    return words, *calls


def after(words, function, wrong, *mended):
    """A function that gives the message with one argument, and is rid of it with others."""
    return words, *(lambda *_, x=x: function(x) for x in (wrong, *mended))


def as_told(call, message):
    return with_option(call, re.search(OPTION, message))


@cache
def windy():
    return OPEN("trend").fit(GAP, detection="~ wind", **HELD)


def staged(counts, **options):
    build_with = Call(partial(STAGES, **options), counts).likelihood()
    for message in build_with.model.cautions(build_with.survey, build_with.fixed):
        warnings.warn(message, stacklevel=1)


#: Words of the message, a call that brings it, and each way to follow it, given the message.
def with_prior_on(formula):
    counts = replace(survey(), periods=tuple(range(2001, 2001 + survey().shape[1])))
    return OPEN().fit(counts, detection=formula, priors={"detection": stats.norm(0, 1)})


CASES = [
    (
        "It then holds down the slope",
        lambda: with_prior_on("~ year"),
        lambda text: with_prior_on("~ " + re.search(r"write (\S+)", text)[1]),
    ),
    # Formulas.
    formulas("For the power, write", "~ x^2", "~ I(x^2)"),
    formulas(
        "If that is meant, write C(",
        "~ date",
        "~ C(date)",
        "~ day",
        counts=sp.read_counts(
            io.StringIO("site,date,count\n1,2020-05-01,2\n1,2020-06-01,1\n2,2020-05-01,3\n")
        ),
    ),
    formulas("seems to lack a log", "~ offset(effort)", "~ offset(log(effort))"),
    formulas("For the number of a level", "~ log(habitat)", "~ log(as.numeric(factor(habitat)))"),
    formulas(
        "Compare each side first", "~ I(year & 2)", "~ I((year > 1) & (x > 1))", "~ I(year %% 2)"
    ),
    formulas("put them in as.numeric()", "~ scale(visit)", "~ scale(as.numeric(visit))"),
    formulas("Name the levels with ==", "~ I(habitat < 'Fen')", "~ I(habitat == 'bog')"),
    formulas(
        "Leave out factor()",
        "~ I(factor(year) + 1)",
        "~ I(year + 1)",
        "~ I(as.numeric(factor(year)) + 1)",
    ),
    formulas("Put a label in quotes", "~ I(habitat == 1)", "~ I(habitat == 'bog')"),
    formulas("add one for each", "~ (1|habitat/site)", "~ (1|habitat) + (1|site)"),
    formulas("For a slope, write", "~ (1|x)", "~ x"),
    formulas("put it in factor()", "~ 0 + I(x > 1)", "~ 0 + factor(x > 1)"),
    formulas("Write out the terms", "~ 0 + I(x > 1)", "~ 0 + I(1 * (x > 1)) + I(1 * (x <= 1))"),
    formulas("use fewer levels", "~ (1|box)", "~ (1|block)", "~ x", counts=MANY, model="occupancy"),
    formulas(
        "write (1|site)", "~ site", "~ (1|site)", counts=survey(2001, 1, most=1), model="occupancy"
    ),
    *(
        (
            "be estimated: leave it out",
            lambda x=x: build(x, survival="~ 1"),
            lambda _, x=x: build(x),
        )
        for x in ("one season", "occupancy in one season")
    ),
    (
        "to this fit's counts",
        windy,
        lambda _: sp.compare([windy(), OPEN("trend").fit(windy().counts, **HELD)]),
    ),
    ("To centre it", lambda: FAR.fit().summary(), lambda m: as_told(FAR, m).fit().summary()),
    after(
        "in those units",
        lambda x: fitted("trend", detection="~ x").predict("detection", {"x": [x]}),
        900,
        1,
    ),
    # Priors.
    (
        "leave out the term that repeats",
        lambda: build(
            "trend", detection="~ x + I(2 * x)", priors={("detection", "x"): stats.norm()}
        ),
        lambda _: build("trend", detection="~ x", priors={("detection", "x"): stats.norm()}),
    ),
    (
        "but the terms of",
        lambda: build("trend", detection="~ 0 + habitat", priors={"detection": stats.norm()}),
        lambda m: build(
            "trend",
            detection="~ 0 + habitat",
            priors={ast.literal_eval(m.split("write ")[1]): stats.norm()},
        ),
    ),
    after(
        "Use a smooth prior",
        lambda x: MODELS["trend"].but(priors={"detection": x}, **HELD).fit(),
        stats.laplace(0, 0.01),
        stats.norm(0, 0.01),
        stats.t(3, 0, 0.01),
    ),
    (
        "Choose among models",
        lambda: sp.compare([fitted("trend"), fitted("trend", priors="weak")]),
        lambda _: sp.compare([fitted("trend"), fitted("constant")]),
    ),
    (
        "use those of summary",
        lambda: fitted("trend", priors="weak").sandwich(),
        lambda _: fitted("trend", priors="weak").summary()["se"],
    ),
    (
        "Keep your script",
        lambda: MODELS["trend"].but(priors={"detection": OWN_PRIOR}).fit().save("a.json"),
        lambda _: (
            MODELS["trend"].but(priors={"detection": OWN_PRIOR}).fit().summary().to_csv("a.csv")
        ),
    ),
    (
        "Keep your script",
        lambda: fitted("own observation", survival=0.5, recruitment=1).save("a.json"),
        lambda _: fitted("own observation", survival=0.5, recruitment=1).summary().to_csv("a.csv"),
    ),
    # What is asked of a fit.
    *(
        (
            "use the bootstrap",
            lambda x=x, given=given: fitted(x, **given).sandwich(),
            lambda _, x=x, given=given: fitted(x, **given).bootstrap(
                2, rng=0, n_jobs=1, progress=False
            ),
        )
        for x, given in [
            ("trend", {"detection": "~ (1|observer)", **HELD}),
            ("small map", {"detection": 1}),
            ("histories", {}),
        ]
    ),
    (
        "as start=",
        lambda: sp.compare([stopped_short(), fitted("trend", growth=1)]),
        lambda _: sp.compare(
            [MODELS["trend"].but(start=(x := fitted("trend", growth=1))).fit(), x]
        ),
    ),
    (
        "smaller fit as start=",
        lambda: sp.likelihood_ratio_test(fitted("trend", growth=1), stopped_short()),
        lambda _: sp.likelihood_ratio_test(
            x := fitted("trend", growth=1), MODELS["trend"].but(start=x).fit()
        ),
    ),
    (
        "has no AICc",
        lambda: sp.compare(
            [fitted("trend"), fitted("trend", detection="~ C(year) + x")], criterion="aicc"
        ),
        lambda _: sp.compare([fitted("trend")], criterion="aicc"),
        lambda m: sp.compare(
            [fitted("trend"), fitted("trend", detection="~ C(year) + x")],
            criterion=re.search(OPTION, m)[2][1:-1],
        ),
    ),
    after(
        "by one method",
        lambda x: sp.compare([fitted("small map", method="exact"), fitted("small map", method=x)]),
        "mean_field",
        "exact",
    ),
    after(
        "so it gives no ratio",
        lambda x: OPEN().fit(LATE, abundance=0, detection=0.5).index(x),
        1,
        2,
    ),
    after(
        "Use other years", lambda x: OPEN().fit(LATE, abundance=0.1, detection=0.5).trend(x), 1, 2
    ),
    *(
        (
            "values from elsewhere",
            lambda x=x: fitted(x).forecast(1),
            lambda m, x=x: fitted(
                x, **dict.fromkeys(m.split("elsewhere for ")[1].split(", "), 0.5)
            ).forecast(1, draws=2),
        )
        for x in ("one season", "occupancy in one season")
    ),
    after(
        "varies over the years: give",
        lambda x: OPEN("trend").fit(RAIN, growth="~ rain").forecast(1, covariates=x, draws=2),
        {},
        {"rain": 1},
    ),
    after("take fewer paths", lambda x: fitted("trend").forecast(1, draws=2, paths=x), 10**7, 2),
    after(
        "draws=0",
        patched(
            draws, "chdtri", lambda *_: -np.inf, lambda x: fitted("trend").forecast(1, draws=x)
        ),
        1,
        0,
    ),
    after(
        "fewer (1|site) terms",
        patched(
            search,
            "_ACCURACY",
            0,
            lambda x: MODELS["occupancy in one season"].but(detection=x).fit(),
        ),
        "~ (1|site)",
        "~ habitat",
    ),
    after(
        "use mean, variance and interval",
        patched(
            sp.fitting.posterior, "MAX_VALUES", 9, lambda x: x(fitted("trend").solution.posterior())
        ),
        lambda x: x.pmf,
        lambda x: (x.mean, x.variance, x.interval(0.9)),
    ),
    after(
        "as a column of patches",
        lambda x: (fit := fitted("small map", survival="~ habitat", detection=1)).capacity(
            fit.patches[x]
        ),
        ["x", "y"],
        ["x", "y", "habitat"],
    ),
    # The counts, and the model for them.
    after(
        "fill_zeros=True",
        lambda x: build("trend", sp.read_counts(io.StringIO(SIGHTINGS), fill_zeros=x)),
        False,
        True,
    ),
    (
        "add them up",
        lambda: build("trend", STAGED),
        lambda _: build("trend", sp.Counts(STAGED.values.sum(axis=-1))),
        lambda _: build("stages"),
    ),
    after("give the model unclassified=", lambda x: staged(UNAGED, unclassified=x), None, "unaged"),
    after(
        "write 0, or",
        lambda x: staged(x, unclassified="unaged"),
        BLANKS,
        having(BLANKS, np.nan_to_num(BLANKS.values)),
    ),
    after("are many and small", lambda x: staged(SMALL, method=x), "saddlepoint", "exact"),
    after("hardly differ", lambda x: staged(STEADY, method=x), "saddlepoint", "exact"),
    after(
        "write products such as",
        lambda x: cycle(*x),
        ("stays", "matures"),
        ("survival * (1 - maturing)", "survival * maturing"),
    ),
    (
        "in a call, not here",
        lambda: sp.StagePopulation(["a"], transition=[["~ x"]]),
        lambda _: Call(
            partial(sp.StagePopulation, ["a"], transition=[["s"]]), PLAIN, given={"s": "~ x"}
        ).likelihood(),
    ),
    after(
        "leave out any that are not",
        lambda x: build("small map", x),
        UNSEEN,
        UNSEEN.drop(UNSEEN.sites[:1]),
    ),
    (
        "too many for the exact method",
        lambda: MODELS["large map"].but(method="exact").fit(),
        lambda m: (x := as_told(MODELS["large map"], m).likelihood()).evaluate(
            first_point(x), 1e-6
        ),
    ),
    (
        "for more visits use",
        lambda: build("histories", survey(most=1)),
        lambda _: build("occupancy"),
    ),
    (
        "a formula cannot name",
        lambda: build("histories", survival="~ (1|site)"),
        lambda _: build("occupancy", CENSUS, survival="~ (1|site)"),
    ),
    (
        "two years running",
        lambda: sp.fit_patch_histories(APART),
        lambda m: eval(m.split("try ")[1], {**vars(sp), "histories": APART}),
    ),
    after(
        "say degrees=False", lambda x: on_two_patches([[0, 0], [500, 500]], degrees=x), True, False
    ),
    after(
        "Say degrees=True",
        lambda x: on_two_patches([[20.1, 60.1], [20.2, 60.2]], degrees=x),
        None,
        True,
        False,
    ),
    after("Put them in the order", on_two_patches, PLACES, PLACES.loc[["a", "b"]]),
    after(
        "positions of the patches: give",
        lambda x: sp.PatchOccupancy(x).capacity(survival=0.5, beta=1, distance=1),
        ("x", "y"),
        PLACES,
    ),
    # A user's own parts.
    after("not a class: write", lambda x: OPEN(observation=x), Calls, Calls()),
    after(
        "use np.exp, np.minimum",
        own_likelihood,
        lambda n, x: x * min(n, 9),
        lambda n, x: x * np.minimum(n, 9),
    ),
    after(
        "use np.maximum(..., 0)",
        own_likelihood,
        lambda n, x: x * (4 - n),
        lambda n, x: np.maximum(x * (4 - n), 0),
    ),
    after(
        "use np.where(n > 0",
        own_likelihood,
        lambda n, x: x * n / n,
        lambda n, x: np.where(n > 0, x * n / n, 0),
    ),
    after(
        "use np.maximum and +",
        own_likelihood,
        lambda n, x: np.sum([n, x]) - np.min(n),
        lambda n, x: n + x,
    ),
    after("rename it", lambda x: own_likelihood(np.multiply, x), "sites", "births"),
    after(
        "give a value as default=",
        lambda x: own_likelihood(np.multiply, **x),
        {"role": 0.5},
        {"default": 0.5},
    ),
]


def said(function, *arguments, errors=()):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            function(*arguments)
        except errors as error:
            return [str(error)]
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("case", CASES, ids=[case[0] for case in CASES])
def test_the_message_ends_once_it_is_followed(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words, wrong, *ways = case
    messages = said(wrong, errors=(ValueError, TypeError))
    assert (message := next((x for x in messages if words in x), None)), messages
    for follow in ways:
        assert not [x for x in said(follow, message) if words in x]


#: An imperative at the start of a clause, or an argument as it is typed.
ADVISES = re.compile(
    r"(?:[.:;,] |^(?-i:(?=[A-Z]))|\bor |unless you )"
    r"(?:add|allow|call|choose|compare|fit|give|hold|keep|leave|name|put|read|rename|say|simplify"
    r"|take|try|use|write) (?!none |neither )",
    re.IGNORECASE,
)


def texts(path):
    """The strings in a module but its docstrings, with {} for each value in an f-string."""
    tree = ast.parse(path.read_text("utf-8"))
    inner = [x.value for x in ast.walk(tree) if isinstance(x, ast.Expr)]
    inner += [part for x in ast.walk(tree) if isinstance(x, ast.JoinedStr) for part in x.values]
    for node in set(ast.walk(tree)) - set(inner):
        if isinstance(node, ast.JoinedStr):
            yield "".join(x.value if isinstance(x, ast.Constant) else "{}" for x in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_all_advice_is_followed_here(root):
    folders = root / "spomlib" / "fitting", root / "spomlib" / "models"
    found = [text for folder in folders for path in folder.rglob("*.py") for text in texts(path)]
    known = [*RULES, *(case[0] for case in CASES)]
    new = [x for x in found if ADVISES.search(x) and not any(words in x for words in known)]
    assert not new, "add to RULES or CASES:\n" + "\n".join(new)
    assert not [words for words in known if not any(words in x for x in found)]
