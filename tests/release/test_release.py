"""What each release promised still holds. Added names, keys, columns and warnings are no break."""

import inspect
import json
import re
import warnings
from contextlib import chdir
from functools import reduce

import pandas as pd
import pytest

import spomlib as sp
from spomlib.cli import main
from tests.release import cases, cases_9f396af, files, formulas  # noqa: F401 (it registers)
from tests.release.answers import (
    CASES,
    EXACT,
    HEIGHT,
    HERE,
    NUMERICAL,
    differences,
    plain,
    recorded,
    saved_fit,
)
from tests.release.corrections import CORRECTIONS, uncorrected
from tools.notebooks import missing_data

RELEASES = sorted(path.parent.name for path in HERE.glob("*/calls.json"))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def entries(file):
    return [(release, name) for release in RELEASES for name in recorded(release, file)]


@pytest.fixture(autouse=True, scope="module")
def scratch_folder(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("release")):
        yield


def require_same(release, name, old, new, tolerance):
    found = uncorrected(release, name, list(differences(old, plain(new), tolerance)))
    assert not found, "\n".join([f"since {release}, in {name}:", *found[:10]])


def opened_whole(release, name):
    document = json.loads(recorded(release, "saved.json.xz")[name])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sp.FitWarning)
        fit = saved_fit(release, name)
    said = [f"warns: {x.message}" for x in caught if x.category is sp.FitWarning]
    assert not uncorrected(release, name, said)
    assert fit.coefficients.tolist() == document["coefficients"]
    assert [list(term) for term in fit.coefficients.index] == document["terms"]
    assert fit.log_likelihood == document["log_likelihood"]
    assert set(document["warnings"]) <= set(fit.warnings)
    return fit


@pytest.mark.parametrize("name", dict.fromkeys([*CASES, *(x for _, x in entries("calls.json"))]))
def test_a_call_gives_the_same_answer(name):
    if name.startswith("dataset") and (reason := missing_data()):
        pytest.skip(reason)
    case = CASES[name]
    assert name in recorded(case.since, "calls.json"), f"record {case.since} again"
    new = case.function()
    for release in RELEASES:
        if old := recorded(release, "calls.json").get(name):
            require_same(release, name, old, new, case.tolerance)


@pytest.mark.parametrize(("release", "name"), entries("fits.json"))
def test_a_saved_fit_opens_whole(release, name):
    new = cases.whole(opened_whole(release, name))
    require_same(release, f"saved {name}", recorded(release, "fits.json")[name], new, NUMERICAL)


@pytest.mark.parametrize(("release", "name"), entries("formulas.json"))
def test_a_saved_formula_opens_whole(release, name):
    old = recorded(release, "formulas.json")[name]["saved"]
    new = formulas.of_saved(opened_whole(release, name), name)
    require_same(release, f"saved {name}", old, new, NUMERICAL)


def refitted():
    """A new fit costs more than opening one, so: each chosen formula, and a fifth of the rest."""
    chosen, every = formulas.items(formulas.CHOSEN), entries("formulas.json")
    once = {name: (release, name) for release, name in every if name in chosen}
    return [*once.values(), *[entry for entry in every if entry[1] not in chosen][::5]]


@pytest.mark.parametrize(("release", "name"), refitted())
def test_a_formula_fits_the_same_model(release, name):
    counts = sp.Counts(**json.loads(recorded(release, "saved.json.xz")[name])["counts"])
    old = recorded(release, "formulas.json")[name]["new"]
    require_same(release, name, old, formulas.of_new(formulas.fit(name, counts)), HEIGHT)


@pytest.mark.parametrize(("release", "name"), entries("files.json.xz"))
def test_a_file_reads_the_same(release, name):
    file = recorded(release, "files.json.xz")[name]
    print({key: x for key, x in file.items() if key != "counts"})  # Shown if the test fails.
    try:
        new = files.read(file)
    except ValueError as error:
        new = f"refused: {error}"
    require_same(release, name, file["counts"], new, EXACT)


def breaks(old, function):
    """How a call that the old parameters allowed would fail, or mean something else."""
    new = inspect.signature(function).parameters
    for position, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [p.kind.name for p in new.values()]:
                yield f"*{name} is gone"
        elif name not in new:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and (
            list(new).index(name) != position or new[name].kind.name != kind
        ):
            yield f"{name} has moved"
        elif default and default != [repr(new[name].default)]:
            yield f"the default of {name} was {default[0]}"
    for p in new.values():
        is_needed = p.default is p.empty and not p.kind.name.startswith("VAR_")
        if is_needed and p.name not in [name for name, *_ in old]:
            yield f"{p.name} is new, and has no default"


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_takes_the_same_arguments(release):
    found = []
    for name, old in recorded(release, "interface.json").items():
        *path, last = name.split(".")
        owner = reduce(getattr, path, sp)
        if not hasattr(owner, last):
            # An attribute may have become a field of the instance.
            declared = (inspect.get_annotations(base) for base in getattr(owner, "__mro__", ()))
            if old is not None or not any(last in names for names in declared):
                found.append(f"{name} is gone")
        elif old is not None:
            found += [f"{name}: {fault}" for fault in breaks(old, getattr(owner, last))]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(("release", "command"), entries("flags.json"))
def test_every_flag_is_still_offered(release, command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    found = re.findall(r"(--[a-z][a-z-]+)(?:\s+\{(.*?)\})?", capsys.readouterr().out)
    for flag, choices in recorded(release, "flags.json")[command].items():
        assert any(x == flag and set(choices) <= set(now.split(",")) for x, now in found), flag


def test_the_classes_keep_their_bases():
    assert issubclass(sp.LimitError, ValueError) and issubclass(sp.FitWarning, UserWarning)
    assert issubclass(sp.Fit, sp.Estimates)
    assert issubclass(sp.PatchFit, sp.Fit) and issubclass(sp.OccupancyFit, sp.Fit)


def test_each_correction_is_of_a_recorded_answer():
    tables = "calls.json", "fits.json", "formulas.json", "files.json.xz"
    known = [entry for table in tables for entry in entries(table)]
    for fix in CORRECTIONS:
        assert any(fix.is_of(r, x) or fix.is_of(r, f"saved {x}") for r, x in known), fix


def test_a_break_is_noticed():
    old = {"a": [1.0, 2], "b": "x"}
    assert not list(differences(old, {"c": 0} | old, EXACT))
    for change in ({"a": [1 + 1e-8, 2]}, {"a": [1.0, 3]}, {"a": [1.0]}, {"b": None}):
        assert list(differences(old, old | change, EXACT))
    assert list(differences(old, dict(reversed(old.items())), EXACT))
    table = pd.DataFrame({"a": [1, 2], "b": [3, 4]})
    assert not list(differences(plain(table), plain(table.assign(c=0)), EXACT))
    for changed in (table[["b", "a"]], table.assign(c=0)[["a", "c", "b"]], table[::-1]):
        assert list(differences(plain(table), plain(changed), EXACT))
    old = [["x", "POSITIONAL_OR_KEYWORD"], ["level", "KEYWORD_ONLY", "0.95"]]
    assert not list(breaks(old, lambda x, y=0, *, level=0.95: 0))
    for changed in (lambda x: 0, lambda x, level=0.9: 0, lambda x, y, level=0.95: 0):
        assert list(breaks(old, changed))
