"""How routines are compiled, and kept on disk."""

import ast
import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from spomlib.common.progress import tell

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_CALLED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile an entry point on first use, and keep it on disk. Call it within `over_sites`."""
    # Numba checks only the function's own file for changes, but files its cache by this name.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)))
    try:
        routine = numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        routine = numba.njit(nogil=True, **OPTIONS)(function)
    _notice.routines.add(routine)
    return cast(Function, routine)


def jitable(function: Function) -> Function:
    """Compile a function that only compiled code calls: once, and not for each constant given."""
    return cast(Function, register_jitable(**_CALLED, **OPTIONS)(function))


def force_inline(function: Function) -> Function:
    """The same, for a short loop that would cost less than a call and its counts of references."""
    return cast(Function, register_jitable(forceinline=True, **_CALLED, **OPTIONS)(function))


def inline_in_caller(function: Function) -> Function:
    """Write a function into its one caller, since each level of calls compiles all below again."""
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


@cache
def _imports(file: Path) -> set[Path]:
    """The files that a file imports by a relative name, or from this library."""
    found = set()
    for line in ast.parse(file.read_bytes()).body:
        if isinstance(line, ast.ImportFrom) and (line.level or "spomlib." in str(line.module)):
            folder = file.parents[line.level - 1] if line.level else Path(__file__).parents[3]
            module = folder.joinpath(*(line.module or "").split("."))
            found |= {module, *(module / imported.name for imported in line.names)}
    return {path.with_suffix(".py") for path in found if path.with_suffix(".py").is_file()}


def _digest(file: Path) -> str:
    """A hash of a file and of all that it imports, directly or not."""
    files = {file} if file.is_file() else set()
    while more := set().union(*map(_imports, files)) - files:
        files |= more
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:12]


class _Notice(event.Listener):
    """Says, once in a process, why it waits. A routine that is found on disk raises no event."""

    def __init__(self) -> None:
        self.routines: set[Any] = set()
        self.given = False

    def on_start(self, event: Any) -> None:
        if not self.given and event.data["dispatcher"] in self.routines:
            self.given = True
            tell("compiling for this computer, which takes some seconds and is kept for next time")

    def on_end(self, event: Any) -> None:
        """Nothing needs saying."""


_notice = _Notice()
event.register("numba:compile", _notice)
