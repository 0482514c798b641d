"""Checks that compare two independent routes to one quantity.

Each shows its verdict in one line, or raises `CheckFailed` with the values that disagree. In a
notebook the verdict also carries a record of the run, from which the book's ledger is generated.
"""

import html
import sys
from collections.abc import Mapping
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

RECORD_KEY = "spomlib_check"
_RED = "#D9432A"  # Legible on a light and on a dark page.
_RELATION = {"equal": "against", "rate": "against", "bound": "at most", "differs": "differs from"}

#: `explore` turns `raises` off.
settings = SimpleNamespace(raises=True)


class CheckFailed(AssertionError):
    """A claim of the book did not hold."""


class Record(NamedTuple):
    """One run of one check, as the ledger shows it."""

    claim: str
    what: str
    kind: str
    routes: list[str]
    discrepancy: str
    tolerance: str
    passed: bool


class _Routes(NamedTuple):
    names: list[str]
    first: NDArray[np.float64]
    second: NDArray[np.float64]


def check(
    claim: str,
    what: str,
    routes: Mapping[str, ArrayLike],
    *,
    atol: ArrayLike = 0.0,
    rtol: float = 0.0,
) -> None:
    """Check that two routes agree: ``|first − second| ≤ atol + rtol |second|`` in every entry.

    Parameters
    ----------
    claim
        The claim's id in the ledger.
    what
        The quantity compared, in a few plain words.
    routes
        The two routes by name: numbers, or arrays of one shape.
    atol, rtol
        The absolute tolerance (a number, or one for each entry) and the relative tolerance. With
        neither, the routes must agree exactly. The difference is reported at the entry that
        uses most of its tolerance.

    Examples
    --------
    >>> check("gauss", "1 + … + 100", {"formula": 100 * 101 / 2, "sum": sum(range(101))})
    ✓ 1 + … + 100: formula against sum; difference 0, tolerance 0
    """
    pair = _read(routes)
    allowed = _tolerance(atol, pair) + _tolerance(rtol, pair) * np.abs(_finite(pair.second))
    gap = np.abs(_difference(pair))
    with np.errstate(divide="ignore", invalid="ignore"):
        worst = int(np.argmax(np.where(gap == 0, 0, gap / allowed)))
    if rtol and not np.any(atol):
        scale = abs(_finite(pair.second)[worst]) or 1.0
        measured = f"{gap[worst] / scale:.2g}", f"{rtol:.2g} (relative)"
    else:
        measured = f"{gap[worst]:.2g}", f"{allowed[worst]:.2g}"
    record = Record(claim, what, "equal", pair.names, *measured, bool(np.all(gap <= allowed)))
    _report(record, _values(pair, worst))


def check_bound(
    claim: str, what: str, routes: Mapping[str, ArrayLike], *, atol: ArrayLike = 0.0
) -> None:
    """Check that the first route is at most the second, plus `atol`, in every entry.

    The difference is the first less the second where the bound is tightest, so it is negative
    when the bound holds with room to spare. The parameters are those of `check`.
    """
    pair = _read(routes)
    allowed, excess = _tolerance(atol, pair), _difference(pair)
    worst = int(np.argmax(excess - allowed))
    measured = f"{excess[worst]:.2g}", f"{allowed[worst]:.2g}"
    record = Record(claim, what, "bound", pair.names, *measured, bool(np.all(excess <= allowed)))
    _report(record, _values(pair, worst))


def check_differs(claim: str, what: str, routes: Mapping[str, ArrayLike], *, by: ArrayLike) -> None:
    """Check a counterexample: the routes differ by more than `by` in at least one entry.

    The other parameters are those of `check`.
    """
    pair = _read(routes)
    needed, gap = _tolerance(by, pair), np.abs(_difference(pair))
    widest = int(np.argmax(gap - needed))
    measured = f"{gap[widest]:.2g}", f"{needed[widest]:.2g} (to be exceeded)"
    passed = bool(gap[widest] > needed[widest])
    _report(Record(claim, what, "differs", pair.names, *measured, passed), _values(pair, widest))


def check_rate(
    claim: str, what: str, sizes: ArrayLike, errors: ArrayLike, *, slope: float, atol: float
) -> None:
    """Check that `errors` go as ``sizes ** slope``, by least squares on logarithmic axes.

    Parameters
    ----------
    claim, what
        As in `check`.
    sizes, errors
        At least three different sizes, and the error at each.
    slope, atol
        The exponent that theory gives, and how far the fitted one may lie from it.
    """
    n, error = np.asarray(sizes, dtype=float), np.asarray(errors, dtype=float)
    if n.ndim != 1 or n.shape != error.shape or np.unique(n).size < 3 or not np.all(n > 0):
        raise ValueError("a rate needs three or more different positive sizes, one error each")
    has_logarithm = np.all(np.isfinite(error) & (error > 0))
    fitted = np.polyfit(np.log(n), np.log(error), 1)[0] if has_logarithm else np.nan
    gap = abs(fitted - slope)
    names = ["fitted slope", f"{slope:.3g} in theory"]
    values = {
        "sizes": ", ".join(f"{size:g}" for size in n),
        "values": ", ".join(f"{value:.3g}" for value in error),
        names[0]: f"{fitted:.3f}",
    }
    passed = bool(gap <= atol)
    _report(Record(claim, what, "rate", names, f"{gap:.2g}", f"{atol:.2g}", passed), values)


def not_applicable(what: str, why: str) -> None:
    """Say, in place of a check, why its result does not apply at these parameters.

    Examples
    --------
    >>> not_applicable("the fixed point", "below the threshold there is no positive one")
    – the fixed point: below the threshold there is no positive one
    """
    _show(f"– {what}: {why}", _verdict_html("–", what, html.escape(why)))


def _read(routes: Mapping[str, ArrayLike]) -> _Routes:
    if len(routes) != 2:
        raise ValueError(f"a check compares two routes, not {len(routes)}")
    first, second = (np.asarray(values, dtype=float) for values in routes.values())
    if first.ndim and second.ndim and first.shape != second.shape:
        raise ValueError(f"the routes have different shapes, {first.shape} and {second.shape}")
    first, second = np.broadcast_arrays(first, second)
    if first.size == 0:
        raise ValueError("the routes are empty, so the check could not fail")
    return _Routes(list(routes), first.ravel(), second.ravel())


def _tolerance(tolerance: ArrayLike, pair: _Routes) -> NDArray[np.float64]:
    values = np.asarray(tolerance, dtype=float).ravel()
    if values.size not in (1, pair.first.size):
        raise ValueError(f"{values.size} tolerances were given for {pair.first.size} values")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("a tolerance must be finite and not negative")
    return np.broadcast_to(values, pair.first.shape)


def _finite(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.isfinite(values), values, 0.0)


def _difference(pair: _Routes) -> NDArray[np.float64]:
    """Equal infinities agree. NaN stays NaN, and so fails every comparison."""
    with np.errstate(invalid="ignore"):
        return np.where(pair.first == pair.second, 0.0, pair.first - pair.second)


def _values(pair: _Routes, entry: int) -> dict[str, str]:
    """What each route gave at the entry that decides the check."""
    place = f"  (entry {entry} of {pair.first.size})" if pair.first.size > 1 else ""
    routes = zip(pair.names, (pair.first, pair.second), strict=True)
    return {name: f"{values[entry]:.12g}{place}" for name, values in routes}


def _report(record: Record, values: dict[str, str]) -> None:
    routes = f" {_RELATION[record.kind]} ".join(record.routes)
    measured = f"difference {record.discrepancy}, tolerance {record.tolerance}"
    if not record.passed:
        width = max(map(len, values))
        lines = [f"{name:<{width}}  {text}" for name, text in values.items()]
        heading = f"✗ {record.claim}: {record.what}: {routes}"
        text = "\n    ".join([heading, *lines, measured])
        if settings.raises:
            raise CheckFailed(text)
        markup = f'<pre class="spom-failed" style="color: {_RED}">{html.escape(text)}</pre>'
    else:
        text = f"✓ {record.what}: {routes}; {measured}"
        rest = f'{html.escape(routes)}; <span class="spom-measured">{measured}</span>'
        markup = _verdict_html("✓", record.what, rest)
    _show(text, markup, record)


def _verdict_html(mark: str, what: str, rest: str) -> str:
    return (
        f'<p class="spom-verdict"><span class="spom-{"tick" if mark == "✓" else "dash"}">{mark}'
        f'</span> <span class="spom-what">{html.escape(what)}:</span> {rest}</p>'
    )


def _show(text: str, markup: str, record: Record | None = None) -> None:
    ipython = sys.modules.get("IPython")
    if not (ipython and ipython.get_ipython()):
        print(text)
        return
    metadata = {RECORD_KEY: record._asdict()} if record else {}
    ipython.display.display({"text/plain": text, "text/html": markup}, raw=True, metadata=metadata)
