"""What one part of the code may know of another. import-linter holds the order of the layers."""

import ast
import inspect
import pkgutil
import re
import subprocess
import sys
import tomllib
from collections import Counter
from importlib import import_module

import pytest

import spomlib as sp
from tools.verification.privacy import foreign_private_names, is_private


def test_the_picture_shows_the_layers_that_are_enforced(root):
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))
    layers = project["tool"]["importlinter"]["contracts"][0]["layers"]
    page = (root / "book/reference/contributing.md").read_text("utf-8")
    picture = re.search(r"## The library.*?```text\n(.*?)```", page, re.DOTALL)[1]
    drawn = [" ".join(row.strip("|").split()) for row in picture.splitlines()[1::3]]
    assert ["__main__", *drawn] == layers


def test_no_file_uses_the_private_names_of_another(root):
    paths = [p for top in ("spomlib", "tools", "benchmarks") for p in (root / top).rglob("*.py")]
    assert len(paths) > 50
    found = [
        f"{path.relative_to(root)}:{line}: {name}"
        for path in sorted(paths)
        for line, name in foreign_private_names(path.read_text("utf-8"))
    ]
    assert not found, "\n".join(found)


def test_no_class_overrides_the_private_names_of_another_file():
    names = [found.name for found in pkgutil.walk_packages(sp.__path__, "spomlib.")]
    modules = [import_module(name) for name in names if name != "spomlib.__main__"]
    found = [
        f"{module.__name__}.{cls.__name__}.{name}, of {base.__module__}"
        for module in modules
        for _, cls in inspect.getmembers(module, inspect.isclass)
        if cls.__module__ == module.__name__
        for base in cls.__mro__
        if base.__module__ != module.__name__
        for name in vars(cls).keys() & vars(base).keys()
        # Python itself sets the last two, in each abstract class and protocol.
        if is_private(name) and not name.startswith(("_abc_", "_is_"))
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("from .fit import _search", ["_search"]),
        ("from scipy._lib import doccer", ["_lib"]),
        ("import numba.core.runtime._nrt_python", ["_nrt_python"]),
        ("fit._problem.size", ["_problem"]),
        ("fit._problem = None", ["_problem"]),
        ("getattr(fit, '_problem')", ["_problem"]),
        ("replace(fit, _problem=None)", ["_problem"]),
        ("class A(B):\n def f(self): return self._inherited", ["_inherited"]),
        ("class A:\n def f(self, other): self._x = other._x", []),
        ("row._replace(a=1).__class__._repr_html_", []),
    ],
)
def test_each_kind_of_use_is_found(code, names):
    assert [name for _, name in foreign_private_names(code)] == names


def test_the_talk_and_the_notes_need_only_numpy_and_scipy():
    program = """
import sys
import spomlib as sp
from spomlib import pgf, reference

def loaded(*names):
    return [name for name in names if name in sys.modules]

sp.NPatch(5, 0.8, sp.Saturating(2)).quasi_stationary()
sp.Branching(0.7, 0.8).extinction_probability()
sp.bifurcation_diagram([sp.InfinitePatch(0.3, sp.Ricker(4), 200)], 0.5)
pgf.forward(pgf.poisson(5), lambda F: F.survive(0.5), [4, 1], detection=0.6)[-1].mean
print(loaded("numba", "pandas", "matplotlib", "formulaic", "joblib"))
sp.book.use_style()
print(loaded("numba", "pandas", "matplotlib"))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.splitlines() == ["[]", "['matplotlib']"]


def folders(root, *tops):
    files = [path for top in tops for path in (root / top).rglob("*.py")]
    return sorted({path.parent for path in files})


def test_no_folder_has_more_than_twelve_files(root):
    for folder in folders(root, "spomlib", "tests", "tools", "benchmarks"):
        files = [x for x in folder.iterdir() if x.is_file() and not x.name.startswith(".")]
        assert len(files) <= 12, folder


def test_the_folders_of_tests_are_those_of_the_library(root):
    of_the_whole = {"browser", "release"}
    for folder in folders(root, "tests"):
        twin = folder.relative_to(root / "tests")
        assert str(twin) in of_the_whole or (root / "spomlib" / twin).is_dir(), folder


def test_each_package_names_what_it_holds_and_where_to_start(root):
    for folder in folders(root, "spomlib"):
        text = ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))) or ""
        held = {x.stem for x in folder.glob("[!_]*") if x.suffix == ".py" or x.is_dir()}
        assert held - set(re.findall(r"`(\w+)`", text)) == set(), folder
        assert re.search(r"Start\s+(with|in|at)\s", text), folder


def test_each_name_of_a_class_stands_for_one_thing(root):
    trees = (ast.parse(path.read_text("utf-8")) for path in (root / "spomlib").rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree))
    uses = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert len(uses) > 100
    assert [name for name, times in uses.items() if times > 1] == []
