"""Record the answers of a released commit, in a folder of its name.

python -m tests.release.record COMMIT

The commit is unpacked under _build, and this file runs again with that copy of the library. The
field data are fetched, unless SPOMLIB_DATA_DIR names a folder that holds them.
"""

import inspect
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from contextlib import chdir, suppress
from operator import attrgetter
from pathlib import Path

import spomlib as sp
from tests.release import cases, cases_9f396af, files, formulas
from tests.release.answers import CASES, HERE, plain, saved_fit, write

ROOT, LIBRARY = HERE.parents[1], Path(sp.__path__[0]).resolve().parent
PAGE = "book/reference/api.md"


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT)


def parameters(function):
    """Each parameter as [name, kind], and then its default if it has one."""
    return [
        [p.name, p.kind.name, *[repr(p.default)] * (p.default is not p.empty)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(owner, options, page):
    """Those that the page lists for the class, or all that it does not exclude."""
    listed = re.search(r":members:(.*)", options)
    if not listed or listed[1].strip():
        return re.findall(r"\w+", listed[1]) if listed else []
    hidden = re.findall(r"\w+", " ".join(re.findall(r":exclude-members:(.*)", page)))
    hidden += dir(Exception) + dir(tuple) * issubclass(owner, tuple)
    return [name for name in dir(owner) if not name.startswith("_") and name not in hidden]


def interface():
    """Each public name, with its parameters if it is called."""
    page, found = (LIBRARY / PAGE).read_text("utf-8"), {}
    entries = re.findall(r"\.\. auto(\w+):: spomlib\.(\w+)(\(\))?\n((?: +:.*\n)*)", page)
    for module in [name for kind, name, _, _ in entries if kind == "module"]:
        entries += [("", f"{module}.{x}", "", ":members:") for x in getattr(sp, module).__all__]
    # A user gets these as results, and never makes one.
    results = {name for kind, name, brackets, _ in entries if brackets or kind == "exception"}
    results |= {"pgf.PGF", "pgf.AffineForm", "pgf.PolynomialForm", "book.CheckFailed"}
    for _, name, _, options in entries:
        owner = attrgetter(name)(sp)
        found[name] = parameters(owner) if callable(owner) and name not in results else None
        names = members(owner, options, page) if isinstance(owner, type) else []
        if hasattr(owner, "fit"):  # The page shows the methods of all models under the first.
            names += ["fit", "log_likelihood", "gradient", "posterior", "simulate"]
        for attribute in names:
            member = getattr(owner, attribute, None)
            is_called = inspect.isfunction(member) or inspect.ismethod(member)
            found[f"{name}.{attribute}"] = parameters(member) if is_called else None
    return found


def usage(*command):
    call = [sys.executable, "-m", "spomlib", *command, "--help"]
    return subprocess.check_output(call, cwd=LIBRARY, text=True).partition("\n\n")[0]


def flags():
    """For each subcommand, its flags with their choices."""
    commands = re.search(r"\{(.*?)\}", usage())[1].split(",")
    pattern = r"(--[a-z][a-z-]+)(?:\s+\{(.*?)\})?"
    return {
        command: {flag: re.findall(r"\w+", x) for flag, x in re.findall(pattern, usage(command))}
        for command in commands
    }


def fitted_formulas(seed):
    for candidates in formulas.candidates(seed, is_first=seed == cases.RELEASE):
        for name in candidates:
            with suppress(Exception):  # However a release refused it, it made no promise.
                fit = formulas.fit(name, formulas.counts_for(name.split(" ", 1)[1]))
                if fit.converged and len(fit.coefficients) <= 16:
                    yield name, fit
                    break


def read_files(seed):
    for name, file in files.KNOWN.items():
        with suppress(ValueError, TypeError):
            yield name, file | {"counts": plain(files.read(file))}
    for name, candidates in files.candidates(seed).items():
        for file, survey in candidates:
            with suppress(ValueError, TypeError):
                if survey.is_read_as(counts := files.read(file)):
                    yield name, file | {"counts": plain(counts)}
                    break


def answer(function):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return function()


def record(commit):
    history = git("rev-list", commit).decode()
    folder = HERE / commit
    folder.mkdir(exist_ok=True)
    write(folder / "interface.json", interface())
    write(folder / "flags.json", flags())
    write(folder / "files.json.xz", dict(read_files(commit)))

    known = [module for module in (cases, cases_9f396af) if f"\n{module.RELEASE}" in f"\n{history}"]
    models = {name: fit() for module in known for name, fit in module.TO_SAVE.items()}
    fits = dict(fitted_formulas(commit))
    write(folder / "saved.json.xz", {x: cases.text_of(fit) for x, fit in (models | fits).items()})
    write(folder / "fits.json", {x: plain(cases.whole(saved_fit(commit, x)), 8) for x in models})
    write(
        folder / "formulas.json",
        {
            x: plain({"new": formulas.of_new(fit), "saved": formulas.of_saved(fit, x)}, 8)
            for x, fit in fits.items()
        },
    )
    releases = [module.RELEASE for module in known]
    write(
        folder / "calls.json",
        {
            name: plain(answer(case.function), case.digits)
            for name, case in CASES.items()
            if case.since in releases
        },
    )


def main(commit):
    commit = git("rev-parse", "--verify", f"{commit}^{{commit}}").decode()[:7]
    copy = ROOT / "_build" / "releases" / commit
    if copy.resolve() == LIBRARY:
        warnings.simplefilter("ignore")
        return answer(lambda: record(commit))
    if not copy.is_dir():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "spomlib", PAGE))) as archive:
            archive.extractall(copy, filter="data")
    settings = {
        "PYTHONPATH": f"{copy}{os.pathsep}{ROOT}",
        "MPLBACKEND": "Agg",
        "SPOMLIB_QUIET": "1",
    }
    call = [sys.executable, "-m", "tests.release.record", commit]
    return subprocess.call(call, cwd=copy, env=os.environ | settings)


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))
