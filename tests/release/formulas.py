"""Formulas from a seeded generator, and what a release is asked about each.

The generator is wider than any release's grammar. `record` keeps those that the release fitted.
"""

import math
import random
import re
from contextlib import suppress
from functools import cache

import numpy as np

import spomlib as sp
from tests.release.answers import fields

SITES, YEARS, VISITS = 10, 4, 2
RATES = {"abundance": 2.0, "survival": 0.6, "recruitment": 0.8, "detection": 0.6}

#: By kind, the names that vary by site, by year and by visit.
NAMES = {
    "number": (
        "x|z|elev.m|`cover (%)`|`my z`|höhe|`2nd`|T|lambda|`class`|exp|_u|N|df",
        "rain|year|`min temp`",
        "wind|`wind-speed`|day",
    ),
    "positive": ("area|`area km²`", "snow", "effort"),
    "text": ("hab|`soil type`|code", "phase", "observer|visit"),
    "logical": ("wet", "mast", "sunny"),
    "date": ("first", "thaw", "date"),
    "time": ("dawn", "", "time"),
}
KINDS = dict(n="number", p="positive", t="text", u="text", l="logical", d="date", c="time")
LEVELS = {
    "hab": ["bog", "fen", "Wood"],
    "soil type": ["clay loam", "peat (deep)", "sand:fine"],
    "code": ["01", "10", "2"],
    "phase": ["low", "high"],
    "observer": ["Åsa", "O'Neil", "T"],
    "visit": ["1", "2"],
}

#: The factors of a term. A letter in braces is a covariate of one kind, and {level} is one of {t}.
FACTORS = """
{n} ; {n} ; {n} ; {t} ; {t} ; {l} ; {d} ; {c} ; {p}
log({p}) ; log1p({p}) ; log2({p}) ; log10({p}) ; sqrt({p}) ; np.log({p} + 1) ; np.sqrt(abs({n}))
exp(-{p}) ; abs({n}) ; sin({n}) ; cos(2 * 3.14 * {n} / 12)
center({n}) ; scale({n}) ; standardize({n}) ; scale({n}, center=False) ; scale(log({p}))
scale({p}, ddof=0) ; I(scale({n})**2)
poly({n}, 2) ; poly({p}, degree=2) ; poly({p}, 2, raw=True)
poly({n}, 1 + 1) ; poly({p}, degree=4 - 2) ; poly({p}, +2) ; poly({p}, 5 % 3) ; poly({n})
bs({n}, df=3) ; bs({p}, df=2 * 2) ; bs({p}, df=3, degree=1) ; bs({p}, knots=[1.5], degree=3 - 2)
cr({n}, df=3) ; cr({p}, df=1 + 2) ; cr({p}, df=3, constraints='center') ; cc({p}, df=3)
I({n}**2) ; I({n} / 100) ; I(-{n}) ; I({n} * {p}) ; I({n} - {p}) ; I({p}**0.5)
I({n} % 2) ; I(1 / {p}) ; I(2**{l}) ; I({n} * (1 / 3)) ; {{{n} + 1}} ; I({p} * 1e-1)
I({n} > 0) ; I({p} <= 1.5) ; I({n} >= {p}) ; I({l} == 1) ; I({l} != 0) ; I(1 - {l})
I(({n} > 0) & ({p} > 1)) ; I(({n} > 0) | ({p} > 2)) ; I((({n} > 0) & ({p} > 1)) == 1)
I(({n} > 0) * {p}) ; I(({n} > 0) * 1 + ({p} > 1)) ; I(({p} > 1) == ({n} > 0))
I({t} == {level}) ; I({t} != {level}) ; I(({t} == {level}) * {n}) ; I({t} > {level})
I({d} > '2002-05-12') ; I({d} == '2001-05-10') ; C({d}) ; C({d} < '2002-05-12')
I({c} < '09:00') ; C({c}) ; I(({c} >= '07:00') & ({c} < '10:00'))
C({t}) ; C({l}) ; C({n} > 0) ; C({t}, contr.sum) ; C({t}, contr.treatment({level}))
C({t}, contr.treatment(base={level})) ; C({t}, levels={levels}) ; C({t} + {u}) ; C({t} + '!')
C(year) ; I(year - 2001) ; I((year - 2002)**2) ; I(year & 1) ; I(year | 2)
I(year % 2) ; I(year > 2002) ; C(year % 2) ; C(year - 2000) ; C(year, contr.treatment(2002))
C(year, contr.sum) ; C(year > 2001) ; log(year - 2000) ; poly(year, 2) ; scale(year)
visit ; C(visit) ; I(visit == '1') ; site ; I(site == 's3') ; C(site > 's4')
"""
#: Those that 9f396af added.
FROM_R = """
factor({t}) ; as.factor({l}) ; as.character({t}) ; factor({n} > 0) ; factor(year) ; I({n}^2)
as.numeric({n} > 0) ; as.numeric(code) ; as.numeric(visit) ; I({n} %% 2) ; I({l} == TRUE)
ifelse({n} > 0, 1, 0) ; ifelse({t} == {level}, {p}, 0) ; log({p}, 2) ; log({p}, base=10)
scale({n}, scale=FALSE) ; scale({n}, center=T) ; poly({p}, 2, raw=TRUE)
"""
#: How factors are put together.
SHAPES = """
~ {a} ; ~ {a} ; ~{a} ; ~ {a} + {b} ; ~ {a} + {b} ; ~ {a}+{b}+{c} ; ~ {a} + {b} + {c} ; ~ 1 + {a}
~ {a} * {b} ; ~ {a}:{b} ; ~ {a} + {a}:{b} ; ~ {a} / {b} ; ~ {b} %in% {a} ; ~ ({a} + {b})**2
~ ({a} + {b})^2 ; ~ {a}:({b} + {c}) ; ~ {a}:{b} + {c} ; ~ {a} * {b} - {a} ; ~ {a} + {b} + {a}
~ 0 + {a} ; ~ {a} - 1 ; ~ -1 + {a} + {b} ; ~ {a} + {b} + 0 ; ~ {a} + offset(log({p}))
~ offset({p} / 10) + {a} + {b} ; ~ {a} + offset(log({p})) + offset(-0.1 * {l})
"""
#: Formulas that a draw would seldom make, or that once broke.
CHOSEN = """
detection ~ 1 ; detection ~ date ; detection ~ time ; detection ~ I(date > '2002-05-12')
detection ~ I(time < '09:00') ; detection ~ C(hab + visit) ; detection ~ I(year & 1)
detection ~ I(((x > 0) & (z > 0)) == 1) ; detection ~ poly(x, 1 + 1) ; detection ~ I(visit == 1)
detection ~ I((x > 0) + (z > 0)) ; detection ~ I(year > 2001 & 2003) ; detection ~ x^2
detection ~ I(hab * 2 == 'bogbog') ; detection ~ I(year**2) ; detection ~ 0 + visit
abundance ~ offset(log(area)) ; abundance ~ 0 + offset(log(area)) ; abundance ~ 2:x
abundance ~ x + I(2 * x) ; abundance ~ `x` + `cover (%)`:`soil type` ; abundance ~ Intercept
abundance ~ as.numeric(factor(depth)) ; abundance ~ as.numeric(as.character(depth))
abundance ~ C(depth) ; abundance ~ covariate_0_ ; abundance ~ scale + offset ; abundance ~ C
abundance ~ factor + numeric ; abundance ~ F + I(T * F) ; abundance ~ `TRUE` ; survival ~ year
abundance ~ x + (1|site) ; detection ~ (1 | site) + wind ; survival ~ rain + (1|year)
recruitment ~ (1|`year`) ; detection ~ 0 + visit + (1|year)
"""
#: Covariates of the sites, for those alone.
OTHERS = "Intercept covariate_0_ scale offset C factor numeric F TRUE".split()  # noqa: SIM905


def items(text):
    return [item.strip() for item in re.split(r" ; |\n", text.strip())]


@cache
def survey():
    """The counts, and every covariate by name."""
    rng = random.Random(1)

    def filled(level, draw):
        shape = [(SITES, 1, 1), (1, YEARS, 1), (SITES, YEARS, VISITS)][level]
        return np.array([draw(i) for i in range(math.prod(shape))], object).reshape(shape)

    def value(kind, name, i):
        return {
            "number": lambda: round(rng.uniform(-1.5, 2), 2),
            "positive": lambda: round(rng.uniform(0.5, 3), 2),
            "text": lambda: LEVELS[name][i % len(LEVELS[name])],
            "logical": lambda: i % 3 == 1 or i % 7 == 0,
            "date": lambda: f"{2001 + i // 2 % 4}-05-1{i % 2 * 5}",
            "time": lambda: f"{5 + i % (7 if name == 'time' else 2):02}:{i % 2 * 30:02}",
        }[kind]()

    covariates = {}
    for kind, by_level in NAMES.items():
        for level, names in enumerate(by_level):
            for name in filter(None, names.replace("`", "").split("|")):
                made = filled(level, lambda i, kind=kind, name=name: value(kind, name, i))
                covariates[name] = np.array(made.tolist())
    covariates |= {name: filled(0, lambda i: value("number", "", i)) for name in OTHERS}
    covariates["depth"] = filled(0, lambda i: [5.0, 10.0, 40.0][i % 3])
    del covariates["year"], covariates["visit"]
    counts = filled(2, lambda _: sum(rng.random() < 0.3 for _ in range(4))).astype(float)
    counts[0, 1, 1] = counts[4, 2] = np.nan
    return counts, covariates


def counts_for(formula):
    """The survey with just the formula's covariates, since others could hide a function."""
    values, covariates = survey()
    named = {
        name: x
        for name, x in covariates.items()
        if re.search(rf"(?<![\w.'=])(?<!== ){re.escape(name)}(?![\w.('=])", formula)
    }
    sites, years = [f"s{i}" for i in range(SITES)], range(2001, 2001 + YEARS)
    return sp.Counts(values, tuple(sites), tuple(years), covariates=named)


def candidates(seed, is_first):
    """Lists of "rate ~ formula", from each of which to keep the first that a release fits.

    Under the first release each factor leads a list. Later ones take a sample of those, for speed.
    """
    rng, factors = random.Random(seed), items(FACTORS) + items(FROM_R) * (not is_first)
    leading = factors if is_first else items(FROM_R) + rng.sample(items(FACTORS), 36)

    def written(template, levels, **parts):
        def name(kind):
            return rng.choice([x for names in NAMES[kind][:levels] for x in names.split("|") if x])

        names = {letter: name(kind) for letter, kind in KINDS.items()}
        own = LEVELS[names["t"].strip("`")]
        return template.format(**names | parts, level=repr(rng.choice(own)), levels=own[::-1])

    def around(factor):
        levels = rng.randint(3 if "visit" in factor else 2 if "year" in factor else 1, 3)
        rate = rng.choice([["abundance"], ["survival", "recruitment"], ["detection"]][levels - 1])
        others = [rng.choice(factors[: rng.choice([9, len(factors)])]) for _ in "bc"]
        a, b, c = (written(template, levels) for template in (factor, *others))
        return f"{rate} {written(rng.choice(items(SHAPES)), levels, a=a, b=b, c=c)}"

    return [[x] for x in items(CHOSEN)] + [[around(x) for _ in range(6)] for x in leading]


def fit(name, counts):
    """A new fit of "rate ~ formula", with the other rates held."""
    rate, formula = name.split(" ", 1)
    return sp.OpenPopulation().fit(counts, **RATES | {rate: formula})


def of_new(fit):
    """What no path of the search changes."""
    terms = [f"{parameter}: {term}" for parameter, term in fit.coefficients.index]
    return {"terms": terms} | fields(fit, "degrees_of_freedom log_likelihood")


def of_saved(fit, name):
    """A few rows have other means and levels than the survey, so they test what the fit kept."""
    rate, summary = name.split()[0], fit.summary()
    rows = fit.counts.to_frame().iloc[[0, 27, 52]].drop(columns="count")
    answers = {"estimate": summary["estimate"].tolist(), "se": summary["se"].tolist()}
    answers["at the rates"] = fit.model.log_likelihood(fit.counts, **fit.rates)
    with suppress(ValueError):  # Then the answer is absent, and is missed if a release gave it.
        answers["predict"] = fit.predict(rate, rows)[["estimate", "se"]].to_numpy()
    return answers
