import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import spomlib as sp
from spomlib.cli import main, tables
from spomlib.cli.arguments import COMPONENTS, as_flags
from spomlib.models.components.distributions import ARRIVALS
from spomlib.models.components.observations import OBSERVATIONS
from spomlib.models.components.transitions import DYNAMICS


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main(arguments), *capsys.readouterr()

    assert run("simulate", "survey.csv", "--seed", "1")[0] == 0
    return run


@pytest.mark.parametrize(
    "model",
    [
        *(("--dynamics", name) for name in DYNAMICS),
        ("--initial", "zero_inflated"),
        ("--arrivals", "negative_binomial"),
        ("--observation", "removal"),
        ("--life-cycle", "juvenile_adult"),
    ],
)
def test_what_is_simulated_can_be_fitted(run, model):
    run(
        "simulate",
        "a.csv",
        "--seed",
        "2",
        "--sites",
        "30",
        "--years",
        "5",
        "--detection",
        "0.7",
        *model,
    )
    status, out, _ = run("fit", "a.csv", "--json", *model)
    result = json.loads(out)
    assert status == 0 and result["converged"]
    assert result["coefficients"][-1]["natural"] == pytest.approx(0.7, abs=0.1)


def test_the_choice_of_breeders_reaches_the_survey_the_fit_and_the_report(
    run, tmp_path, monkeypatch
):
    monkeypatch.delenv("SPOMLIB_QUIET")
    model = "--life-cycle", "juvenile_adult", "--breeders", "survivors", "--detection", "0.7"
    told = run("simulate", "a.csv", "--seed", "1", "--sites", "8", "--years", "3", *model)[2]
    out = run("fit", "a.csv", *model, "--json", "--save", "a.json", "--report", "a.html")[1]
    fit = sp.load_fit("a.json")
    library = sp.StagePopulation.juvenile_adult(breeders="survivors")
    found = library.log_likelihood(sp.read_counts("a.csv"), **fit.rates)
    assert json.loads(out)["log_likelihood"] == pytest.approx(found)
    for text in told, json.loads(out)["model"], (tmp_path / "a.html").read_text("utf-8"):
        assert "breeders=" in text and "survivors" in text


def test_the_command_gives_what_the_library_gives(run):
    fit = sp.OpenPopulation().fit(sp.read_counts("survey.csv"), survival="~ year", detection=0.5)
    flags = "--survival", "~ year", "--rate", "detection=0.5", "--save", "fit.json"
    assert run("fit", "survey.csv", *flags)[1].startswith(f"{fit!r}\n\nTrend in total abundance")
    assert sp.load_fit("fit.json").log_likelihood == fit.log_likelihood


def test_a_misfit_leads_the_report_and_names_its_flag(run, tmp_path, monkeypatch):
    monkeypatch.delenv("SPOMLIB_QUIET")
    model = "--dynamics", "trend"
    uneven = "--observation", "beta_binomial", "--detection-dispersion", "4"
    run("simulate", "a.csv", "--seed", "3", "--sites", "30", "--years", "4", *model, *uneven)
    _, out, told = run("fit", "a.csv", *model)
    assert "try --observation beta_binomial" in told and "read thus" in told
    assert "with --observation beta_binomial" in " ".join(out.split()) and "observation=" not in out
    monkeypatch.setenv("SPOMLIB_QUIET", "1")
    assert run("fit", "a.csv", *model)[1:] == (out, "") and not run("simulate")[2]
    _, out, _ = run("fit", "a.csv", *model, "--sensitivity", "--json", "--report", "r.html")
    result, page = (
        json.loads(out, parse_constant=pytest.fail),
        (tmp_path / "r.html").read_text("utf-8"),
    )
    assert {row["source"]: row["verdict"] for row in result["checks"]}["visits"] == "fails"
    best = min(result["sensitivity"], key=lambda row: row["aic"])
    assert best["source"] == "visits" and f"{best['aic']:.1f}" in page
    order = "Not as it stands", "--observation beta_binomial", "What was read", "sandwich se"
    assert sorted(order, key=page.index) == list(order) and "could not be drawn" not in page


def test_the_report_shows_random_effects(run, tmp_path):
    flags = "--recruitment", "~ 1 + (1|year)", "--json", "--report", "r.html"
    effects = json.loads(run("fit", "survey.csv", *flags)[1])["random_effects"]
    page = (tmp_path / "r.html").read_text("utf-8")
    assert len(effects) == 7 and all(f"<td>{row['effect']:.3f}</td>" in page for row in effects)
    assert "sd(recruitment|year)" in page and "use the bootstrap" in page


def test_messages_name_flags():
    text = 'growth="~ x + (1|year)" or survival_adult="~ 1", not name="x"'
    wanted = "--growth '~ x + (1|year)' or --rate 'survival_adult=~ 1', not name=\"x\""
    assert as_flags(text) == wanted
    text = 'OpenPopulation with observation="presence" (--observation presence), or PatchOccupancy'
    assert as_flags(text) == "--observation presence, or --phases simultaneous"
    assert as_flags("with fill_zeros=True (--fill-zeros).") == "with --fill-zeros."


@pytest.mark.parametrize(
    ("simulated", "fitted", "absent"),
    [
        ("--dynamics trend", "--dynamics trend", "survival|recruitment|yearly factor"),
        (
            "--life-cycle juvenile_adult",
            "--life-cycle juvenile_adult --rate maturing=0.5",
            "growth",
        ),
        (
            "--observation presence --abundance 1 --recruitment 0.3",
            "--phases CE",
            "abundance|animal",
        ),
    ],
)
def test_any_model_forecasts_and_speaks_of_its_own_rates(run, simulated, fitted, absent):
    run(*f"simulate a.csv --seed 1 --sites 4 --years 3 --detection 0.9 {simulated}".split())
    command = f"fit a.csv --detection 0.9 --forecast 2 --save a.json {fitted}".split()
    rows = pd.DataFrame(json.loads(run(*command, "--json")[1])["forecast"])
    fit = sp.load_fit("a.json")
    forecast = fit.forecast(2, paths=10, rng=0)
    pd.testing.assert_frame_equal(rows.drop(columns="extinct"), forecast.abundance(total=True))
    assert rows["extinct"].max() == forecast.extinction(total=True)["probability"].max()
    refits = pd.DataFrame({"aic": 1.0}, ["as fitted", "years"])
    assert not re.search(absent, tables.refits_legend(refits, fit), re.I)
    if fit.model.ceiling == 1:
        out = run(*command)[1]
        assert f"{rows['lower'].iloc[-1]} to {rows['upper'].iloc[-1]}" in out.splitlines()[-1]
        assert not re.search(absent, out, re.I)


def test_the_advice_on_centring_and_on_a_forecast_can_be_followed(run, tmp_path):
    table = pd.read_csv("survey.csv")
    table["count"] = (table["count"] > 2).astype(int)
    table.assign(year=table["year"] + 2000, rain=table["year"] % 3).to_csv("a.csv", index=False)
    command = "fit", "a.csv", "--phases", "CE", "--forecast", "2", "--colonization", "~ rain"
    status, out, error = run(*command, "--survival", "~ year")
    assert re.search(r"at year 0.*--survival '~ center\(year\)'", " ".join(out.split()))
    assert status == 1 and "no forecast" in error and "--future rain VALUE" in error
    future = "--survival", "~ year", "--future", "rain", "-1", "2"
    result = json.loads(run(*command, *future, "--json", "--report", "r.html")[1])
    page, last = (tmp_path / "r.html").read_text("utf-8"), result["forecast"][-1]
    assert "at year 0" in result["notes"][0] and not result["coefficients"][1]["note"]
    assert "center(year)" in page and f"<td>{last['lower']} to {last['upper']}</td>" in page
    fit = sp.PatchOccupancy().fit(sp.read_counts("a.csv"), colonization="~ rain", survival="~ year")
    paths = fit.forecast(2, covariates={"rain": [-1, 2]}, paths=10, rng=0).paths
    assert (last["year"], last["mean"]) == (2010, pytest.approx(paths[..., -1].sum(1).mean()))


def test_a_warning_of_the_forecast_reaches_the_output(run):
    command = "fit survey.csv --detection 0.5 --survival ~year --forecast 1 --future year 2030"
    status, out, _ = run(*command.split(), "--json")
    assert status == 0 and "year 2030 is far outside" in json.loads(out)["warnings"][-1]


def test_the_flags_offer_every_law():
    assert COMPONENTS["dynamics"] == list(DYNAMICS)
    assert (COMPONENTS["arrivals"], COMPONENTS["observation"]) == (
        list(ARRIVALS),
        list(OBSERVATIONS),
    )


def test_json_has_no_infinity(run, tmp_path):
    (tmp_path / "a.csv").write_text("place,when,birds\na,1,5\na,2,5\n")
    flags = [
        "--site",
        "place",
        "--year",
        "when",
        "--count",
        "birds",
        "--survival",
        "1",
        "--detection",
        "1",
        "--json",
    ]
    result = json.loads(run("fit", "a.csv", *flags)[1], parse_constant=pytest.fail)
    assert result["coefficients"][1]["se"] is None and "boundary" in result["warnings"][0]


def test_text_stays_text_in_the_report(run, tmp_path):
    table = pd.read_csv("survey.csv")
    table["soil"] = table["site"].mod(2).map({0: "$\\bad{$", 1: "<script>alert(1)</script>"})
    table.to_csv("<b>.csv", index=False)
    assert run("fit", "<b>.csv", "--abundance", "~ soil", "--report", "r.html")[0] == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;script&gt;" in page and "<script" not in page and "&lt;b&gt;.csv" in page
    assert page.count('<img src="data:image/png') == page.count("src=") == 6 and "href" not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit survey.csv --count birds", "--count names 'birds'"),
        ("fit survey.csv --growth 1", "has no parameter 'growth'"),
        ("fit survey.csv --abundance ~height", "not among the covariates"),
        ("fit survey.csv --report survey.csv", "would lose what it holds"),
        ("fit survey.csv --save no/fit.json", "its folder is missing"),
        ("fit survey.csv --life-cycle salamander", "have no classes"),
        ("fit survey.csv --life-cycle salamander --observation removal", "--observation does not"),
        ("fit survey.csv --method saddlepoint", "always exact"),
        ("fit survey.csv --unclassified unaged", "needs --life-cycle"),
        ("fit survey.csv --breeders survivors", "--breeders needs --life-cycle"),
        ("fit survey.csv --breeders all --coordinates x y", "--breeders does not apply"),
        ("fit survey.csv --future rain 1", "--future needs --forecast"),
        ("fit survey.csv --forecast 3 --future rain 1 2", "one for each of the 3 years"),
        ("fit survey.csv --forecast 99999999999", "the limit is 10,000,000"),
        ("simulate --sites 0", "at least 1"),
        ("simulate --survival ~1", "no formula"),
        ("simulate --dynamics trend --growth 1e6", "would overflow"),
    ],
)
def test_an_error_is_one_line(run, arguments, message):
    status, out, error = run(*arguments.split())
    assert (status, out, error.count("\n")) == (1, "", 1) and message in error


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "spomlib", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--report" in done.stdout and "argparse" in done.stderr and "numpy" not in done.stderr
