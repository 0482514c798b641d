"""The package as a user installs it: outside the checkout, and without the book's tools."""

import json
import os
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

import pytest

import spomlib as sp

# A fit with a formula, whose routines are the quickest to compile.
LANDSCAPE = """
import numpy as np, spomlib as sp
model = sp.PatchOccupancy(np.random.default_rng(0).uniform(1, 9, (40, 2)))
fixed = dict(distance=1, detection=1)
survey = model.simulate(periods=8, rng=0, occupancy=0.5, beta=0.3, survival=0.7, **fixed)
assert model.fit(survey.counts, survival="~ year", colonization=0, **fixed).converged
"""


@pytest.mark.slow
@pytest.mark.package
@pytest.mark.skipif(os.name != "posix", reason="it uses POSIX paths and permissions")
def test_wheel_sdist_and_git_url(root, tmp_path):
    def run(*command, **variables):
        environment = {
            k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")
        }
        # Bytecode is kept apart, so that only Numba writes in the package.
        environment["PYTHONPYCACHEPREFIX"] = str(tmp_path / "bytecode")
        done = subprocess.run(
            command, cwd=tmp_path, env=environment | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr[-2000:]
        return done.stdout

    def simulate_and_fit(**variables):
        run(binaries / "spomlib", "simulate", "survey.csv", "--seed", "1", **variables)
        return json.loads(
            run(
                binaries / "spomlib",
                "fit",
                "survey.csv",
                "--json",
                "--report",
                "r.html",
                **variables,
            )
        )

    def installed():
        files = [binaries / "spomlib", *package.rglob("*")]
        return {f: f.read_bytes() for f in files if f.is_file() and f.parent.name != "__pycache__"}

    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", root)
    venv.create(tmp_path / "env")
    binaries, (wheel,) = tmp_path / "env" / "bin", tmp_path.glob("dist/*.whl")
    there, pins = ("--python", binaries / "python"), ("--constraint", root / "constraints.txt")
    install = (sys.executable, "-m", "pip", *there, "install", "--quiet", "--no-compile", *pins)

    if find_spec("uv"):  # It unpacks the wheel's dependencies far sooner, and pip finds them there.
        run(sys.executable, "-m", "uv", "pip", "install", *there, *pins, wheel)
        run(sys.executable, "-m", "uv", "pip", "uninstall", *there, "spomlib")
    run(*install, wheel)
    package = Path(
        run(binaries / "python", "-c", "import spomlib; print(spomlib.__path__[0])").strip()
    )
    assert package.is_relative_to(tmp_path) and (package / "py.typed").is_file()
    versions = "import spomlib as s, importlib.metadata as m\n"
    versions += "print(s.__version__, m.version('spomlib'))"
    assert run(binaries / "python", "-c", versions).split() == [sp.__version__] * 2
    assert not {"sphinx", "IPython", "pytest", "tools"} & {
        path.name for path in package.parent.iterdir()
    }

    # Root ignores permissions, so a file also stands wherever a cache folder would go.
    blocked = [x.with_name("__pycache__") for x in (package / "engine").rglob("__init__.py")]
    for path in blocked:
        path.touch()
    run("chmod", "-R", "a-w", package)
    try:
        expected = simulate_and_fit(HOME=str(blocked[0]), XDG_CACHE_HOME=str(blocked[0]))
    finally:
        run("chmod", "-R", "u+w", package)
        for path in blocked:
            path.unlink()
    assert expected["converged"] and not list(package.rglob("*.nbi"))
    run(binaries / "python", "-c", LANDSCAPE)
    assert list(package.rglob("*.nbi"))

    sources = [
        *tmp_path.glob("dist/*.tar.gz"),
        *[f"git+{root.as_uri()}"] * (root / ".git").exists(),
    ]
    tried = installed()
    for source in sources:
        run(*install, "--force-reinstall", "--no-deps", source)
        if installed() != tried:  # The same bytes would only be compiled again.
            tried = installed()
            assert simulate_and_fit()["log_likelihood"] == pytest.approx(expected["log_likelihood"])
