"""The trend and its kin, priors and starts, in the text, the JSON and the report."""

import json
import shlex
import warnings
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spomlib as sp
from spomlib.cli import commands, main, report
from spomlib.cli.arguments import as_flags, prior

NEW_KEYS = ["index", "trend", "projected", "turnover", "aicc", "priors", "total"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """It gives the output with single spaces, or the JSON. No figure is drawn."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_figure", lambda draw, caption: f"<figure>{caption}</figure>")
    rates = {"abundance": 2, "growth": 0.9, "detection": 0.6}
    counts = sp.OpenPopulation("trend").simulate(sites=20, periods=4, visits=3, rng=1, **rates)
    table = counts.counts.to_frame()
    table["observer"] = np.random.default_rng(0).choice(list("abc"), len(table))
    table["forest"] = table["site"].astype(int) % 4 / 3
    for name, most in ("counts", 99), ("seen", 1):
        table["count"] = table["count"].clip(upper=most)
        table.to_csv(f"{name}.csv", index=False)

    def run(line, status=0):
        with warnings.catch_warnings():
            assert main(["fit", *shlex.split(line)]) == status
        out, error = capsys.readouterr()
        if status == 0 and "--json" in line:
            return json.loads(out, parse_constant=pytest.fail)
        return " ".join((error if status else out).split())

    return run


def page():
    return unescape(Path("r.html").read_text("utf-8"))


@pytest.mark.parametrize(
    ("model", "tables"),
    [
        ("counts.csv --dynamics trend", ["index"]),
        ("seen.csv --phases simultaneous", ["index", "projected", "turnover"]),
    ],
)
def test_every_form_gives_the_answers_of_the_library(run, model, tables):
    result = run(f"{model} --json --forecast 1 --save a.json --report r.html")
    fit = sp.load_fit("a.json")
    assert list(result)[-8:] == ["forecast", *NEW_KEYS] and result["aicc"] == fit.aicc
    assert {x for x in NEW_KEYS if result[x] is not None} == {*tables, "trend", "aicc"}
    for name in tables:
        table = getattr(fit, name)()
        pd.testing.assert_frame_equal(pd.DataFrame(result[name]).set_index("year"), table)
        assert "<td>{1:.3f} to {2:.3f}</td>".format(*table.iloc[-1]) in page()
    assert result["trend"] == pytest.approx(fit.trend().to_dict())
    told = "{:+.1%} a year (95% credible interval {:+.1%} to {:+.1%})".format(*fit.trend() - 1)
    assert told in run(model) and told in page()
    assert f"<td>{fit.summary()['z'].iloc[-1]:.2f}</td>" in page()


def test_an_answer_that_fails_or_warns_loses_no_other(run, monkeypatch):
    def fails(self):
        raise ValueError("it is too hard")

    def warns(self, trend=sp.Fit.trend):
        warnings.warn("a doubt", sp.FitWarning, stacklevel=1)
        return trend(self) * [1, 0, np.inf]

    monkeypatch.setattr(sp.Fit, "index", fails)
    monkeypatch.setattr(sp.Fit, "trend", warns)
    result = run("seen.csv --phases CE --json --report r.html")
    assert result["index"] is result["trend"]["upper"] is None and result["turnover"]
    wanted = ["there is no population index: it is too hard.", "a doubt."]
    assert result["warnings"][-2:] == wanted and all(x in page() for x in wanted)
    assert "-100.0% to no limit). Warning: a doubt." in run("seen.csv --phases CE")


@pytest.mark.parametrize("model", ["counts.csv", "seen.csv --phases simultaneous"])
def test_one_season_has_a_total_and_no_trend(run, model):
    name, _, flags = model.partition(" ")
    table = pd.read_csv(name).query("year == 1")
    table.pivot(index="site", columns="visit", values="count").add_prefix("y").to_csv("wide.csv")
    text = run(f"{model} --where year=1 --sensitivity --save a.json --report r.html")
    total = sp.load_fit("a.json").abundance(total=True).iloc[0]
    told = f"was {total['mean']:.0f} (95% credible interval {total.lower:.0f} to {total.upper:.0f})"
    for form in text, page():
        assert told in form and "trend" not in form.lower() and "survival" not in form
    result = run(f"wide.csv --visits 3 {flags} --json")
    assert result["log_likelihood"] == pytest.approx(sp.load_fit("a.json").log_likelihood)
    assert result["index"] is result["trend"] is result["turnover"] is None
    assert result["fixed"] == {} and bool(result["projected"]) == bool(flags)


def test_priors_reach_the_fit_and_make_its_intervals_credible(run):
    given = {"abundance": "~ forest", "detection": "~ (1|observer)"}
    priors = {
        "sd(detection|observer)": stats.norm(-1, 1),
        ("abundance", "forest"): stats.t(3, 0, 0.1),
    }
    with warnings.catch_warnings(action="ignore"):
        fit = sp.OpenPopulation("trend").fit(sp.read_counts("counts.csv"), priors=priors, **given)
    result = run(
        "counts.csv --dynamics trend --abundance ~forest --detection ~(1|observer) --json "
        "--prior 'sd(detection|observer)=norm(-1, 1)' --priors 'abundance:forest=t(3, scale=.1)' "
        "--report r.html"
    )
    assert [x["estimate"] for x in result["coefficients"]] == pytest.approx([*fit.coefficients])
    assert result["priors"][1] == {
        "coefficient": ["abundance", "forest"],
        "distribution": "t",
        "arguments": [3],
        "keywords": {"scale": 0.1},
    }
    assert "detection by observer" in page() and "confidence" not in page().lower()


def test_refits_keep_the_priors_and_give_the_trend(run):
    line = "seen.csv --phases simultaneous --priors weak --sensitivity"
    result, text = run(f"{line} --json --report r.html"), run(line)
    assert result["priors"] == "weak" and result["warnings"][-1].startswith("AIC and")
    shown = "{trend:.3f} ({trend_lower:.3f} to {trend_upper:.3f})".format(
        **result["sensitivity"][1]
    )
    assert all(shown in form and result["warnings"][-1] in form for form in (text, page()))


def test_underdispersion_is_named_and_its_advice_can_be_typed(run):
    table = pd.read_csv("counts.csv")
    table["count"] = 2 + table["site"] % 4 + np.random.default_rng(0).binomial(1, 0.5, len(table))
    table.to_csv("even.csv", index=False)
    text = run("even.csv --dynamics trend --report r.html")
    assert "data vary less than" in page() and "<td>underdispersion</td>" in page()
    flag = text[text.index("--prior") : text.index(" says")]
    assert run(f"even.csv --dynamics trend {flag} --json")["priors"][0]["arguments"] == [0, 0.2]


def test_a_saved_fit_is_a_start_and_a_rate_may_have_that_name(run, monkeypatch):
    class Own(sp.Dynamics):
        parameters = tuple(sp.Parameter(x, "log", "interval") for x in ("start", "priors"))

        def arrivals(self, n, start, priors):
            return start * n + priors

    run("counts.csv --dynamics trend --save a.json")
    starts, fit = [], sp.OpenPopulation.fit
    monkeypatch.setattr(
        sp.OpenPopulation, "fit", lambda *x, **y: starts.append(y.get("start")) or fit(*x, **y)
    )
    run("counts.csv --dynamics trend --detection ~forest --start a.json --save a.json")
    assert len(starts[0].coefficients) == len(sp.load_fit("a.json").coefficients) - 1
    monkeypatch.setattr(commands, "_model", lambda _: sp.OpenPopulation(Own()))
    line = "counts.csv --rate start=0.9 --rate priors=0.1 --detection 0.6"
    assert run(f"{line} --json")["fixed"] == {"start": 0.9, "priors": 0.1, "detection": 0.6}
    assert "beside a rate of that name" in run(f"{line} --priors weak", status=1)


@pytest.mark.parametrize(
    "term", ["forest", "forest:x", "I(x >= 1)", "C(soil)[T.a=norm(1)]", "I(soil == 'a')"]
)
def test_a_prior_in_a_message_becomes_a_flag_that_is_read_back(term):
    message = f'priors={{"a": stats.norm(0, 1), {("b", term)!r}: stats.t(3, scale=2)}}'
    first, a, second, b = shlex.split(as_flags(message))
    assert first == second == "--prior" and prior(a) == (("a", "Intercept"), ("norm", [0, 1], {}))
    assert prior(b) == (("b", term), ("t", [3], {"scale": 2}))


def test_other_advice_names_its_flag():
    assert as_flags('With priors="weak" it') == "With --priors weak it"
    assert as_flags("with the smaller fit as start=.") == "with the smaller fit as --start."


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--priors weak --prior detection=norm()", "takes no other"),
        ("--prior detection=norm() --prior detection:Intercept=t(3)", "one coefficient twice"),
        ("--prior detection=binom(1,0.5)", "no continuous distribution"),
        ("--prior detection=norm(0,1,2)", "takes (loc, scale)"),
        ("--prior detection=norm(0,-1)", "a scale above 0"),
        ("--prior growth=norm()", "--prior names 'growth', which is not estimated"),
        ("--abundance ~forest --prior abundance:forst=norm()", "write 'abundance:forest'"),
        ("--start counts.csv", "is not a saved fit"),
        ("--start a.json --report a.json", "would lose what it holds"),
        ("--rate start=1", "has no parameter 'start'"),
    ],
)
def test_a_bad_prior_or_start_is_named(run, flags, message):
    assert message in run(f"counts.csv {flags}", status=1)


@pytest.mark.parametrize(
    "text", ["strong", "a=norm", "a=norm(1/2)", "a=norm(loc=0,loc=1)", "=t(1)"]
)
def test_a_prior_is_numbers_and_never_code(text, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "a.csv", "--prior", text])
    assert "with numbers in the brackets" in capsys.readouterr().err
