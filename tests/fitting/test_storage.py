import json
import shutil
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spomlib as sp
from spomlib import storage
from spomlib.fitting.design.formulas import VERSION
from spomlib.fitting.results.saving import checksum
from tests.release import formulas
from tests.release.answers import saved_fit

SAVED = sorted((Path(__file__).parent / "saved").glob("*.json"))


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def edit(path, **changes):
    """As someone would who knows how the checksum is made."""
    document = json.loads(path.read_text()) | changes
    sealed = {"checksum": checksum(document)} if "checksum" in document else {}
    path.write_text(json.dumps(document | sealed))


def copy_of(name, folder):
    return Path(shutil.copy(Path(__file__).parent / f"saved/version-{name}.json", folder))


def test_a_fit_comes_back_whole(fit, path):
    again = sp.load_fit(path)
    assert repr(again) == repr(fit)
    new = {"habitat": ["fen"], "elevation": [700]}
    pd.testing.assert_frame_equal(again.predict("abundance", new), fit.predict("abundance", new))
    pd.testing.assert_frame_equal(again.residuals(), fit.residuals())
    pd.testing.assert_frame_equal(again.covariance, fit.covariance)


@pytest.mark.parametrize("name", ["open", "patches", "stages", "breeders"])
def test_files_of_every_released_version_open(name):
    files = [path for path in SAVED if path.stem.endswith(name)]
    assert files
    for path in files:
        fit, stored = sp.load_fit(path), json.loads(path.read_text())
        assert fit.coefficients.tolist() == stored["coefficients"]
        assert fit.warnings == stored["warnings"]
        found = fit.model.log_likelihood(fit.counts, **fit.rates)
        assert found == pytest.approx(stored["log_likelihood"], rel=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "open({path!r}, 'w')",
        "I(__import__('pathlib').Path({path!r}).touch())",
        "{{open({path!r}, 'w')}}",
        "np.save({path!r}, elevation)",
        "I(elevation.to_csv({path!r}))",
        "log(elevation, out=open({path!r}, 'w'))",
        "I([open({path!r}, 'w') for _ in 'a'])",
        "I('`' + open({path!r}, 'w').name + '`')",
        "Q('elevation').to_csv({path!r})",
    ],
)
def test_loading_runs_no_code(path, term):
    target = path.with_name("made.npy")
    saved = json.loads(path.read_text())["formulas"]
    edit(path, formulas=saved | {"abundance": "~ " + term.format(path=str(target))})
    with pytest.raises(ValueError, match=r"not allowed|not a formula"):
        sp.load_fit(path)
    assert not target.exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": VERSION + 1}, "upgrade spomlib"),
        ({"format": "other"}, "not a saved fit"),
        ({"coefficients": [1]}, "is damaged"),
        ({"terms": []}, "do not match its formulas"),
        ({"model": {"kind": "os.system"}}, "missing or unknown"),
    ],
)
def test_damaged_files(path, changes, message):
    edit(path, **changes)
    with pytest.raises(ValueError, match=message):
        sp.load_fit(path)


def test_there_is_a_file_of_each_version():
    assert {json.loads(path.read_text())["version"] for path in SAVED} == set(range(1, VERSION + 1))


def test_a_file_with_random_effects_opens():
    path = Path(__file__).parent / "saved/version-2-effects.json"
    fit = sp.load_fit(path)
    again = fit.model.fit(fit.counts, **json.loads(path.read_text())["formulas"])
    assert fit.log_likelihood == pytest.approx(again.log_likelihood, abs=0.01)
    pd.testing.assert_frame_equal(fit.random_effects(), again.random_effects(), atol=0.01)


def test_a_file_with_priors_observers_and_one_season_opens():
    fit = sp.load_fit(Path(__file__).parent / "saved/version-3-priors.json")
    priors = {"detection": stats.norm(0, 1)}
    again = fit.model.fit(fit.counts, detection="~ (1|observer)", priors=priors)
    assert fit.heading()[-1] == "priors: detection ~ norm(0, 1)"
    assert list(fit.rates) == ["abundance", "detection"]
    pd.testing.assert_frame_equal(fit.random_effects(), again.random_effects(), atol=0.01)


def test_a_file_cut_short(path):
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="not whole JSON"):
        sp.load_fit(path)


def test_a_failed_write_leaves_the_old_file(fit, path, monkeypatch):
    def disk_full(self, data):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_users_function_is_not_saved(tmp_path):
    model = sp.PatchPopulation(sp.NPatch(20, 0.8, lambda x: 0.7 * x))
    with pytest.raises(ValueError, match="cannot be saved"):
        model.fit([[[9], [11], [10]]], detection=1).save(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("release", "name"),
    [
        ("9647d8b", "abundance ~ Intercept"),
        ("9647d8b", "detection ~ I((x > 0) + (z > 0))"),
        ("9f396af", "abundance ~ as.numeric(factor(depth))"),
    ],
)
def test_each_fit_keeps_its_own_meaning_however_often_it_is_saved(release, name, tmp_path):
    def follows(fit):
        return fit.model.log_likelihood(fit.counts, **fit.rates) == pytest.approx(
            fit.log_likelihood
        )

    with chdir(tmp_path), pytest.warns(sp.FitWarning, match="keeps the meaning"):
        old = saved_fit(release, name)
    old.save(path := tmp_path / "again.json")
    with pytest.warns(sp.FitWarning, match="keeps the meaning"):
        again = sp.load_fit(path)
    assert follows(old) and follows(again) and again.warnings == old.warnings

    formulas.fit(name, old.counts).save(path)
    new = sp.load_fit(path)
    assert follows(new) and abs(new.log_likelihood - old.log_likelihood) > 1e-4
    assert "keeps the meaning" not in str(new.warnings)
    assert json.loads(path.read_text())["version"] == 3  # An older release would misread it.


def test_older_releases_can_open_a_fit_that_they_would_read_rightly(path):
    assert json.loads(path.read_text())["version"] == 2


def test_two_meanings_that_agree_on_the_survey_give_todays_at_new_values(survey, tmp_path):
    formula = "~ I((year < 2003) + (wind > 9)) + as.numeric(as.character(year))"
    fit = sp.OpenPopulation().fit(survey, detection=formula, abundance=5, survival=0.7)
    fit.save(tmp_path / "fit.json")
    row, loaded = {"year": 2000, "wind": 10}, sp.load_fit(tmp_path / "fit.json")
    eta = fit.coefficients["detection"] @ [1, 2, 2000]
    assert loaded.predict("detection", row)["estimate"][0] == pytest.approx(1 / (1 + np.exp(-eta)))


def test_the_checksum_is_checked_before_anything_is_built(path, monkeypatch):
    path.write_text(path.read_text().replace("~ wind", "~ C(wind)"))
    monkeypatch.setattr(storage, "_model", None)
    with pytest.raises(ValueError, match="checksum does not match"):
        sp.load_fit(path)


def test_a_formula_may_build_little_more_than_the_file_has_coefficients(path):
    edit(path, formulas=json.loads(path.read_text())["formulas"] | {"detection": "~ C(wind)"})
    with pytest.raises(sp.LimitError, match="number of its columns"):
        sp.load_fit(path)
    edit(path, terms=[["detection", "x"]] * 1000, notes=[""] * 1000)
    with pytest.raises(ValueError, match="do not match"):
        sp.load_fit(path)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("2-effects", {"nodes": 10**7}, "no fit has 10,000,000 nodes"),
        ("1-stages", {"stages": list(map(str, range(10**4)))}, "limit is 200"),
        ("1-stages", {"entries": {"fecundity": [[[2, 0], "b*" * 10**4 + "b"]]}}, "limit is 2,000"),
    ],
)
def test_a_field_that_asks_for_vast_work(name, changes, message, tmp_path):
    model = json.loads((path := copy_of(name, tmp_path)).read_text())["model"]
    edit(path, **changes if "nodes" in changes else {"model": model | {"options": changes}})
    with pytest.raises(ValueError, match=message):
        sp.load_fit(path)


def test_a_file_with_no_checksum_is_computed_again_only_if_that_is_quick(tmp_path, monkeypatch):
    counts = json.loads((path := copy_of("1-patches", tmp_path)).read_text())["counts"]
    edit(path, counts=counts | {"values": (np.array(counts["values"]) * 2).tolist()})
    with pytest.warns(sp.FitWarning, match="does not follow"):
        sp.load_fit(path)
    edit(path, counts=counts | {"values": (np.array(counts["values"]) * 10**6).tolist()})
    monkeypatch.setattr(sp.PatchPopulation, "score", lambda *_: pytest.fail("it was computed"))
    with pytest.warns(sp.FitWarning, match="not checked"):
        sp.load_fit(path)


@pytest.mark.parametrize("name", ["1-open", "1-patches", "1-stages"])
def test_no_edit_of_a_result_opens_in_silence(name, tmp_path):
    saved = json.loads((path := copy_of(name, tmp_path)).read_text())
    edits = [{"covariance": (np.array(saved["covariance"]) * 2).tolist()}]
    edits += [{"coefficients": [x, *saved["coefficients"][1:]]} for x in (-15, 4, 25, 700)]
    for changes in edits[name != "1-patches" :]:  # The others are on a boundary.
        edit(path, **saved | changes)
        with pytest.warns(sp.FitWarning, match="does not follow|not checked"):
            sp.load_fit(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "held"),
    [
        (sp.OpenPopulation(), {"detection": 1e-7}),
        (sp.OpenPopulation("ricker", "negative_binomial"), {"dispersion": 1e9, "capacity": 1e9}),
    ],
)
def test_a_vast_rate_that_costs_nothing_is_still_checked(model, held, survey, path):
    with warnings.catch_warnings(action="ignore"):
        model.fit(survey.values[1:3, :3], **{"detection": 0.5} | held).save(path)
    saved = json.loads(path.read_text()) | {"version": 1}
    del saved["checksum"]
    path.write_text(json.dumps(saved))
    assert sp.load_fit(path).warnings == saved["warnings"]
    edit(path, log_likelihood=saved["log_likelihood"] + 0.5)
    with pytest.warns(sp.FitWarning, match="does not follow"):
        sp.load_fit(path)


def test_a_first_releases_name_in_braces_and_backticks(tmp_path):
    path = copy_of("1-open", tmp_path)
    text = path.read_text().replace("scale(rain)", "`a b`").replace('"rain"', '"a b"')
    saved = json.loads(text.replace("~ `a b`", "~ {`a b`}"))
    rain = np.array(saved["counts"]["covariates"]["a b"], dtype=float)
    used = rain[:, :-1]
    saved["counts"]["covariates"]["a b"] = ((rain - used.mean()) / used.std(ddof=1)).tolist()
    path.write_text(json.dumps(saved))
    assert sp.load_fit(path).warnings == saved["warnings"]
