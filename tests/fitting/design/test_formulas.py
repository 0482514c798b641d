"""Formulas: their meaning beside R's, their advice, their limits, and their page."""

import doctest
import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spomlib as sp
from spomlib.fitting import estimation
from spomlib.fitting.design import formulas
from spomlib.fitting.design.formula_warnings import formula_warnings
from spomlib.fitting.design.formulas import Formula
from spomlib.fitting.estimation import build_likelihood

FROM_R = Path(__file__).parent / "from_r"
SITES = pd.read_csv(FROM_R / "sites.csv", dtype=dict.fromkeys(["visit", "hab", "obs"], object))
SITES = SITES.astype({"wet": float, "depth": float})
MODEL, HELD = sp.OpenPopulation(), {"survival": 0.7, "recruitment": 1, "detection": 0.5}

pytestmark = pytest.mark.filterwarnings("ignore::spomlib.FitWarning")


def design(text, frame=SITES):
    formula = Formula(f"~ {text}", list(frame))
    return formula, *formula.matrix(frame)


def test_a_formula_is_rs_model_or_else_says_so():
    wrong, warned = [], 0
    for text, rank, squares in pd.read_csv(FROM_R / "answers.tsv", sep="\t").to_numpy():
        formula, _, columns, offset = design(text)
        columns, y = columns / np.linalg.norm(columns, axis=0), SITES["y"] - offset
        beta, _, ours, _ = np.linalg.lstsq(columns, y, 1e-9)
        same = int(ours) == rank and np.sum((y - columns @ beta) ** 2) == pytest.approx(squares)
        wrong += [text] * (bool(same) == bool(formula.advice))
        warned += not same
    assert not wrong and warned < 25


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("as.numeric(factor(depth))", SITES["depth"].map({5: 1, 10: 2, 50: 3})),
        ("as.numeric(factor(hab))", SITES["hab"].map({"bog": 1, "fen": 2, "Wood": 3})),
        ("as.numeric(C(depth, levels=[50, 5, 10]))", SITES["depth"].map({50: 1, 5: 2, 10: 3})),
        ("as.numeric(as.character(depth))", SITES["depth"]),
        ("scale(x)", (SITES["x"] - SITES["x"].mean()) / SITES["x"].std()),
        ("I(scale(x) * scale(x))", (SITES["x"] - SITES["x"].mean()) ** 2 / SITES["x"].var()),
        ("log(p, 10)", np.log10(SITES["p"])),
        ("I(-(x > 0))", -1.0 * (SITES["x"] > 0)),
        ("I(2 * 3 * x / 10^3)", SITES["x"] * 0.006),
        ("scale(x,T,F )", SITES["x"] - SITES["x"].mean()),
        ("I(0 < 1 < x)", 1.0 * (SITES["x"] > 1)),
        ("I(0 < x <= 1)", 1.0 * SITES["x"].between(0, 1, "right")),
        ("sqrt(p, where=True)", np.sqrt(SITES["p"])),
    ],
)
def test_values_at_the_survey_and_at_a_part_of_it(text, expected):
    formula, _, columns, _ = design(text)
    assert columns[:, 1] == pytest.approx(expected.to_numpy())
    assert formula.matrix(SITES[2:4])[1] == pytest.approx(columns[2:4])


def test_plain_numbers_give_the_columns_that_formulaic_does(monkeypatch):
    frame = SITES.assign(n=np.arange(len(SITES)), Intercept=SITES["p"], **{"x:z": SITES["p"]})
    texts = ["x * z * n", "0 + z:x + scale(p)", "x + offset(log(p))", "(x + z + p)^2 - x", "x / z"]
    texts += ["Intercept + x", "`x:z` + x:z", "2:x", "I(x > 0):z", "poly(x, 2) + z", "hab:x", "0"]
    real, direct = formulas.plain_products, []

    def made(text, version):
        formula = Formula(f"~ {text}", list(frame), version)
        whole, part = formula.matrix(frame), formula.matrix(frame[2:5])
        return [*whole, *part, formula.absolute, formula.offsets, formula.advice]

    def watched(*given):
        direct.append(real(*given))
        return direct[-1]

    for text, version in itertools.product(texts, (1, 2, 3)):
        monkeypatch.setattr(formulas, "plain_products", watched)
        ours = made(text, version)
        monkeypatch.setattr(formulas, "plain_products", lambda *_: {})
        for a, b in zip(ours, made(text, version), strict=True):
            if isinstance(a, np.ndarray):
                np.testing.assert_allclose(a, b, rtol=1e-15, strict=True)
            else:
                np.testing.assert_equal(a, b)
    assert all(direct[:15]) and not any(direct[-15:])


def test_equal_formulas_learn_from_their_own_surveys():
    for text in ("scale(x)", "scale(x) + hab"):
        first, _, columns, _ = design(text)
        assert design(text, SITES[:9])[2][:, 1].mean() == pytest.approx(0)
        assert first.matrix(SITES[:9])[1] == pytest.approx(columns[:9])


NAMES = ["Intercept", "covariate_0_", "offset", "offset(z)", "C", "I", "T", "TRUE", "pi", "np"]
NAMES += ["my z", "x:z", "1", ".", "in", "as.character", "log(p)", "hab[T.fen]", "µ", "it's"]


@settings(max_examples=15)
@given(st.lists(st.sampled_from(NAMES), min_size=3, max_size=3, unique=True))
def test_a_covariates_name_changes_no_column(names):
    template = "`{}` + `{}`*x + I(`{}`^2) + x:z + hab + log(p) + offset(z)"
    frame = SITES[["x", "z", "p", "hab"]]
    values = [np.sin(SITES["y"] * k) for k in (1, 2, 3)]
    found, plain = (
        design(template.format(*x), frame.assign(**dict(zip(x, values, strict=True))))
        for x in (names, "abc")
    )
    assert len(set(found[1])) == len(plain[1])
    assert np.array_equal(found[2], plain[2]) and np.array_equal(found[3], plain[3])


def test_a_column_of_ones_named_intercept_is_the_intercept():
    assert design("Intercept + x", SITES.assign(Intercept=1.0))[1] == ["Intercept", "x"]
    assert design("Intercept + x")[1] == ["Intercept", "`Intercept`", "x"]


def test_the_pages_cures_give_rs_model(root):
    """Each row of the two tables: R's spelling is refused or warned of, and the cure is neither."""
    page = (root / "book/guide/formulas.md").read_text("utf-8")
    rows = re.findall(r"^\| `([^`]+)` \|(?:[^|\n]+\|)?? `([^`]+)`[^|\n]*\|$", page, re.M)
    frame = SITES.assign(soil=SITES["hab"], x=SITES["x"] * 3)
    assert len(rows) == 12
    for theirs, ours in rows:
        assert not design(ours.replace("\\", ""), frame)[0].advice
        try:
            advice = design(theirs, frame)[0].advice
        except ValueError:
            continue
        assert advice, theirs


def test_the_pages_examples(root):
    page = (root / "book/guide/formulas.md").read_text("utf-8")
    session = "".join(re.findall(r"```pycon\n(.*?)```", page, re.DOTALL))
    test = doctest.DocTestParser().get_doctest(session, {}, "formulas.md", None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted and not result.failed


@pytest.fixture(scope="module")
def large():
    rng, shape = np.random.default_rng(0), (300, 10, 3)
    covariates = {f"f{i}": rng.choice(["a", "b"], 300) for i in range(40)}
    covariates |= {"x": rng.random(shape), "z": rng.random(shape)}
    return sp.Counts(np.ones(shape), covariates=covariates)


def many(operator, number):
    return operator.join(f"f{i}" for i in range(number))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (f"({many('+', 40)})^40", "100,000"),
        (many("*", 40), "2,000"),
        (many(":", 40), "8"),
        ("C(x)", "2,000"),
        ("site:C(year)", "2,000"),
        ("bs(x, df=50):bs(z, df=50)", "2,000"),
        ("poly(x, 10^9)", "2,000"),
        ("bs(bs(x, df=50), df=50)", "2,000"),
        ("I(poly(x, 1) * scale(z))", "2,000"),
        ("bs(x, degree=1000)", "200,000,000"),
        ("I(site == 'a' * 3000000000)", "200,000,000"),
        ("I(x * 9^9^9)", "1e308"),
        ("I(x" + "+x" * 3000 + ")", "250"),
        ("I(" * 300 + "x" + ")" * 300, "250"),
        ("x+" * 10**5 + "x", "20,000"),
    ],
    ids=lambda text: text[:30],
)
def test_a_vast_formula_is_refused_with_its_limit(large, text, limit):
    with pytest.raises(sp.LimitError, match=f"detection: .*limit (is|of) {limit}"):
        build_likelihood(MODEL, large, {"detection": f"~ {text}"})


def test_too_many_rows_for_the_columns():
    counts = sp.Counts(np.ones((1000, 30, 2)))
    with pytest.raises(sp.LimitError, match="60,000 rows times its 1,002 columns"):
        build_likelihood(MODEL, counts, {"detection": "~ site + year + visit"})


@pytest.mark.parametrize(("text", "size"), [("site", 300), ("(x + z)^4000000000", 4)])
def test_size_counts_and_not_spelling(large, text, size):
    assert (
        len(build_likelihood(MODEL, large, {"detection": f"~ {text}"}).predictors[-1].terms) == size
    )


@pytest.mark.parametrize(
    "text", ["hab*obs*x", "0 + hab:obs", "hab/obs + poly(x, 2):hab", "x:hab + z:hab:obs - 1"]
)
def test_the_columns_are_counted_exactly_before_they_are_made(text):
    size = len(design(text)[1])
    Formula(f"~ {text}").matrix(SITES, most=size)
    with pytest.raises(sp.LimitError):
        Formula(f"~ {text}").matrix(SITES, most=size - 1)


@pytest.mark.parametrize(
    ("text", "advice", "cure"),
    [
        ("date", "holds dates", "C(date)"),
        ("time", "holds times", "C(time)"),
        ("I(visit * 2)", "repeats labels", "I(as.numeric(visit) * 2)"),
        ("C(habitat + visit)", "joins or repeats", "habitat:visit"),
        ("poly(visit, 1)", "labels for numbers", "poly(as.numeric(visit), 1)"),
        ("I(habitat == 1)", "never equal", "I(habitat == 'bog')"),
        ("I(year & 1)", "bits", "I(year %% 2)"),
        ("I((year > 2002) & x > 0)", "brackets", "I((year > 2002) & (x > 0))"),
        ("factor(x > 99)", "one level", "factor(x > 9)"),
        ("sqrt(x, year)", "ignores all but", "sqrt(x)"),
        ("scale(factor(year))", "factor's labels", "scale(as.numeric(factor(year)))"),
    ],
)
def test_advice_is_a_warning_that_its_cure_ends(survey, text, advice, cure):
    covariates = {
        "date": [[f"{year}-05-11" for year in survey.periods]],
        "time": [f"6:{minute % 15:02}" for minute in range(60)],
        "x": np.arange(60.0),
        "habitat": survey.covariates["habitat"],
    }
    counts = sp.Counts(survey.values, periods=survey.periods, covariates=covariates)
    with pytest.warns(sp.FitWarning, match=advice):
        fit = MODEL.fit(counts, **HELD | {"abundance": 5, "detection": f"~ {text}"})
    assert advice in fit.warnings[0]
    assert not formula_warnings(build_likelihood(MODEL, counts, {"detection": f"~ {cure}"}))


def with_effort(low, high):
    effort = np.geomspace(low, high, 30)
    abundance = 8 * effort / high
    y = MODEL.simulate(sites=30, periods=2, visits=2, rng=1, abundance=abundance, **HELD).counts
    return sp.Counts(y.values, covariates={"effort": effort.round(2), "e": np.log(effort.round(2))})


@pytest.mark.parametrize("ends", [(1, 4), (2, 12), (20, 120), (300, 2000), (10, 1e6)])
def test_a_forgotten_log_is_told_before_the_search(ends, monkeypatch):
    def search(likelihood, *options):
        assert "offset(log(effort))" in str(caught[0].message)
        raise sp.LimitError("too large")

    monkeypatch.setattr(estimation, "_maximum", search)
    counts = with_effort(*ends)
    with warnings.catch_warnings(record=True, action="always") as caught:  # noqa: SIM117
        with pytest.raises(sp.LimitError, match=r"offset\(effort\) .* lack a log"):
            MODEL.fit(counts, abundance="~ offset(effort)")
    for logged in ("offset(log(effort))", "offset(e)"):
        assert not formula_warnings(build_likelihood(MODEL, counts, {"abundance": f"~ {logged}"}))


@pytest.mark.parametrize("rate", ["abundance", "survival", "recruitment", "detection"])
@pytest.mark.parametrize("hours", [[1, 2, 3, 4], [0.2, 0.5, 0.6, 0.9], np.linspace(1, 3, 4)])
def test_a_forgotten_log_is_told_on_any_rate_and_for_small_efforts(rate, hours):
    def told(name, values):
        counts = sp.Counts(np.ones((4, 2, 2)), covariates={name: values})
        return "lack a log" in str(
            formula_warnings(build_likelihood(MODEL, counts, {rate: f"~ offset({name})"}))
        )

    assert told("hours", hours) and told("ecology", hours)
    assert not told("log_hours", hours) and not told("lnHours", hours)
    assert not told("h", np.log([20, 35.5, 60, 120])) and not told("wet", [0, 1, 1, 0])


def test_is_compares_no_values_so_only_a_saved_fit_may_hold_it():
    with pytest.raises(ValueError, match="== or !="):
        design("I(hab is 'fen')")
    assert not Formula("~ I(x is z)", version=1).matrix(SITES)[1][:, 1].any()


@pytest.mark.parametrize(("text", "version"), [("log(p, z)", 1), ("np.log(p, z)", 2)])
def test_a_saved_log_whose_second_argument_was_no_base(text, version):
    columns = Formula(f"~ {text}", version=version).matrix(SITES)[1]
    assert columns[:, 1] == pytest.approx(np.log(SITES["p"].to_numpy()))
