"""Show that every check can fail: make each listed mistake in a copy of the library, and rerun."""

import argparse
import ast
import shutil
import tempfile
import time
import tomllib
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

from .claims import read_sections
from .notebooks import ROOT, all_notebooks, checked_claims, missing_data, needs_data, side_by_side
from .replay import replay

MISTAKES = ROOT / "tools" / "mistakes.toml"


class Mistake(NamedTuple):
    claim: str
    what: str
    file: str
    old: str
    new: str


def read_mistakes() -> list[Mistake]:
    return [Mistake(**entry) for entry in tomllib.loads(MISTAKES.read_text("utf-8"))["mistake"]]


def mistaken_source(mistake: Mistake, root: Path = ROOT) -> str:
    source = (root / mistake.file).read_text("utf-8")
    if (found := source.count(mistake.old)) != 1:
        raise ValueError(f"{mistake.old!r} stands {found} times in {mistake.file}, not once")
    return source.replace(mistake.old, mistake.new)


def copy_with(mistake: Mistake, folder: Path, root: Path = ROOT) -> None:
    """Copy the package into `folder` with the mistake made, keeping the caches that still hold."""
    source = mistaken_source(mistake, root)
    shutil.copytree(root / "spomlib", folder / "spomlib")
    (folder / mistake.file).write_text(source, "utf-8")
    # Numba notices a change in a kernel's own file, but not in a file whose kernels it calls.
    for path in _dependents(folder / mistake.file, folder):
        for cache in path.parent.glob(f"__pycache__/{path.stem}.*"):
            cache.unlink()


def _dependents(changed: Path, root: Path) -> set[Path]:
    """The changed module, and all that import it, however indirectly."""
    imports = {path: _imports(path, root) for path in (root / "spomlib").rglob("*.py")}
    found = {changed}
    while more := {path for path, used in imports.items() if used & found} - found:
        found |= more
    return found


def _imports(path: Path, root: Path) -> set[Path]:
    package, names = ".".join(path.parent.relative_to(root).parts), []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [module, *(f"{module}.{alias.name}" for alias in node.names)]
    stems = (root.joinpath(*name.split(".")) for name in names)
    return {file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py")}


def trial(mistake: Mistake, notebooks: list[Path], root: Path = ROOT) -> tuple[str, str]:
    """The verdict on one mistake, and its evidence. Only the claim's own check can catch it."""
    verdict = "SURVIVED", ""
    with tempfile.TemporaryDirectory() as folder:
        try:
            copy_with(mistake, Path(folder), root)
        except ValueError as error:
            return "STALE", str(error)
        for notebook in notebooks:
            run = replay(notebook, claim=mistake.claim, library=Path(folder))
            if run.failures:
                return "caught", run.failures[0]
            if run.crash:
                verdict = "CRASHED", run.crash
    return verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("claims", nargs="*", help="ids in the ledger; default: all")
    parser.add_argument("--verbose", action="store_true", help="show each check that failed")
    options = parser.parse_args()
    claims = options.claims or [name for section in read_sections() for name in section.claims]
    checked = {path: checked_claims(path) for path in all_notebooks()}
    mistakes = [mistake for mistake in read_mistakes() if mistake.claim in claims]
    no_data = missing_data() if any(map(needs_data, checked)) else None

    def judge(mistake: Mistake) -> str:
        began = time.perf_counter()
        notebooks = [path for path, found in checked.items() if mistake.claim in found]
        runnable = [path for path in notebooks if not (no_data and needs_data(path))]
        if runnable:
            verdict, evidence = trial(mistake, runnable)
        elif notebooks:
            verdict, evidence = "skipped", no_data or ""
        else:
            verdict, evidence = "UNCHECKED", "no stored output holds a check of this id"
        line = f"{verdict:<9} {mistake.claim}: {mistake.what} ({time.perf_counter() - began:.0f} s)"
        quiet = verdict == "caught" and not options.verbose
        print(line if quiet else f"{line}\n{evidence}".strip(), flush=True)
        return verdict

    verdicts = side_by_side(judge, mistakes)
    untried = sorted(set(claims) - {mistake.claim for mistake in mistakes})
    caught, skipped = verdicts.count("caught"), verdicts.count("skipped")
    print(f"{caught} of {len(verdicts) - skipped} mistakes caught, {skipped} skipped")
    if untried:
        raise SystemExit(f"No mistake is listed for: {', '.join(untried)}")
    if caught + skipped < len(verdicts):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
