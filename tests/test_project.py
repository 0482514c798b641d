"""The documents and the settings, against the code."""

import re
import shlex
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import spomlib as sp
from spomlib.cli import main


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text("utf-8"), flags=re.DOTALL)


@pytest.mark.filterwarnings("ignore::spomlib.FitWarning")
@pytest.mark.parametrize("document", ["README.md", "book/guide/command-line.md"])
def test_the_examples_run(root, document, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(
        r"^(?:\$ )?spomlib (.*)", "".join(blocks(root / document, "(?:console|sh)")), re.M
    )
    assert commands
    for command in commands:
        assert main(shlex.split(command, comments=True)) == 0
    namespace = {}
    for code in blocks(root / document, "python"):
        exec(code, namespace)


def test_the_reference_lists_what_is_public(root):
    text = (root / "book" / "reference" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"\.\. auto\w+:: spomlib\.(\w+)", text)) == sorted(sp.__all__)
    owners = [
        getattr(module, name) for module in (sp, sp.pgf, sp.datasets) for name in module.__all__
    ]
    for owner in owners:
        members = list(vars(owner)) if isinstance(owner, type) else ()
        assert owner.__doc__, owner
        for name in members:
            # The class's own docstring describes a field, and an override inherits its text.
            if not name.startswith("_") and name not in getattr(owner, "__annotations__", ()):
                assert any(vars(cls)[name].__doc__ for cls in owner.__mro__ if name in vars(cls)), (
                    owner,
                    name,
                )


@pytest.mark.parametrize(
    ("platform", "unpinned"), [("linux", set()), ("darwin", {"numba", "numpy"})]
)
def test_every_requirement_is_pinned_within_its_range(root, platform, unpinned):
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *(text for extra in extras.values() for text in extra)]

    def binding(lines):
        machine = {"sys_platform": platform, "platform_machine": "x86_64"}
        found = (r for r in map(Requirement, lines) if not r.marker or r.marker.evaluate(machine))
        return [(canonicalize_name(r.name), r.specifier) for r in found]

    pins = dict(binding((root / "constraints.txt").read_text("utf-8").splitlines()))
    assert {name for name, _ in binding(needs)} - pins.keys() == unpinned
    for name, allowed in binding(needs):
        assert name in unpinned or str(pins[name]).removeprefix("==") in allowed, name

    python, _, pip = yaml.safe_load((root / "environment.yml").read_text("utf-8"))["dependencies"]
    assert python == "python" + project["requires-python"]
    assert pip["pip"] == ["--editable .[book,test]"]
    assert set(extras["notebooks"]) <= set(extras["book"])


def test_the_citation_names_this_version(root):
    assert yaml.safe_load((root / "CITATION.cff").read_text("utf-8"))["version"] == sp.__version__
