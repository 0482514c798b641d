import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spomlib as sp
from spomlib.cli import main

FIT = "fit", "surveys.csv", "--attributes", "patches.csv", "--detection", "1"


@pytest.fixture
def patches(tmp_path, monkeypatch):
    """A wide table of surveys, and in another order the patches' areas and positions."""
    monkeypatch.chdir(tmp_path)
    rng, names = np.random.default_rng(0), pd.Index([f"Pond {i}" for i in range(60)], name="patch")
    table = pd.DataFrame(rng.uniform(1, 9, (60, 3)).round(2), names, ["area", "x", "y"])
    survey = sp.PatchOccupancy(table[["x", "y"]]).simulate(
        periods=12, rng=rng, occupancy=0.5, beta=0.3, distance=1, detection=1,
        survival=0.5 + table[["area"]].to_numpy() / 20,
    )  # fmt: skip
    pd.DataFrame(survey.abundance, names, range(2001, 2013)).to_csv("surveys.csv")
    table[::-1].to_csv("patches.csv")
    return table


def test_from_two_files_to_a_report_with_maps(patches, capsys):
    plan = patches[5:].copy()
    plan.loc["Pond 7", "area"], plan.loc["Dam"] = 8.125, (5, 5, 5)
    plan.rename(str.upper).to_csv("plan.csv", sep=";", decimal=",")
    model = "--coordinates", "x", "y", "--survival", "~ area", "--colonization", "0"
    more = "--scenario", "plan.csv", "--forecast", "3", "--report", "page.html", "--json"
    assert main([*FIT, *model, *more]) == 0
    result = json.loads(capsys.readouterr().out)
    found = result["landscape"]
    assert found["surveyed"]["forecast"].items() <= result["forecast"][-1].items()
    counts = sp.read_counts("surveys.csv", attributes="patches.csv")
    fit = sp.PatchOccupancy(("x", "y")).fit(counts, survival="~ area", colonization=0, detection=1)
    assert found["surveyed"]["patch_values"] == pytest.approx(fit.patch_values().to_dict())
    assert found["scenario"]["capacity"] == pytest.approx(fit.capacity(plan).to_dict())
    last = fit.forecast(3, patches=plan, paths=10, rng=0).paths[..., -1]
    assert found["scenario"]["forecast"]["mean"] == pytest.approx(last.sum(axis=1).mean())
    page = Path("page.html").read_text("utf-8")
    assert "5 removed, 1 added, 1 changed" in page
    assert 'alt="The probability that each patch was occupied in 2012."' in page
    assert "could not be drawn" not in page


def test_without_coordinates(patches, capsys):
    assert main([*FIT, "--phases", "simultaneous", "--report", "page.html"]) == 0
    assert "PatchOccupancy(phases='simultaneous')" in capsys.readouterr().out


def test_an_occupancy_fit_speaks_of_occupancy(tmp_path, capsys):
    rng, path, report = np.random.default_rng(0), tmp_path / "records.csv", tmp_path / "page.html"
    uneven = dict(survival=[[0.95, 0.4] * 3], detection=rng.beta(1, 1, (150, 1, 1)))
    sp.PatchOccupancy(phases="simultaneous").simulate(
        sites=150, periods=7, visits=3, rng=rng, occupancy=0.5, colonization=0.2, **uneven
    ).counts.to_csv(path)
    flags = "--phases", "simultaneous", "--sensitivity", "--report", str(report)
    assert main(["fit", str(path), *flags]) == 0
    page = re.sub(r'src="[^"]*"', "", report.read_text("utf-8"))
    for text in (" ".join(capsys.readouterr().out.split()), page):
        assert "(environmental stochasticity)" in text and "(heterogeneity among sites)" in text
        assert not re.findall("abundance|growth", text, re.I)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--coordinates", "x", "north"], "'north' is not among the covariates"),
        (["--coordinates", "x", "y", "--dynamics", "trend"], "--dynamics does not apply"),
        (["--scenario", "patches.csv"], "--scenario needs --coordinates"),
        (["--coordinates", "x", "x"], "not 'x' twice"),
        (["--coordinates", "x", "y", "--forecast", "0"], "--forecast must be at least 1"),
    ],
)
def test_refusals(patches, capsys, flags, message):
    assert main([*FIT, *flags]) == 1
    assert message in capsys.readouterr().err


def test_degrees_name_their_flag(patches, capsys):
    patches.assign(x=20 + patches["x"] / 50, y=60 + patches["y"] / 100).to_csv("patches.csv")
    assert main([*FIT, "--coordinates", "x", "y"]) == 1
    assert "Say --degrees if" in capsys.readouterr().err
    assert main([*FIT, "--coordinates", "x", "y", "--degrees", "--report", "page.html"]) == 0


def test_the_output_says_what_its_numbers_leave_out(patches, capsys):
    patches.assign(area=2 * patches["area"]).to_csv("plan.csv")
    flags = *FIT, "--coordinates", "x", "y", "--scenario", "plan.csv"
    assert main([*flags, "--colonization", "0.05", "--method", "mean_field"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "in the units of x and y" in said
    assert "false alarms" in said
    assert "colonists from off the map" in said
    assert said.count("area has no effect") == 1
    assert main([*flags, "--colonization", "0", "--survival", "~ area"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "off the map" not in said
    assert "false alarms" not in said
    assert "no effect" not in said
