"""Checks that compare two independent routes to one quantity.

Each shows its verdict in one line, or raises `CheckFailed` with the values that disagree. In a
notebook the verdict also carries a record of the run, from which the book's ledger is generated.
"""

import html
import sys
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spomlib.common.types import Array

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


def check(
    claim: str,
    what: str,
    routes: Mapping[str, ArrayLike],
    *,
    atol: ArrayLike = 0.0,
    rtol: float = 0.0,
) -> None:
    """Check that two routes agree: ``|first − second| ≤ atol + rtol |second|`` in every entry.

    The difference is reported at the entry that uses most of its tolerance. With no tolerance, the
    routes must agree exactly.

    Parameters
    ----------
    claim : str
        The claim's id in the ledger.
    what : str
        The quantity compared, in a few plain words.
    routes : dict
        The two routes by name: numbers, or arrays of one shape.
    atol : numpy.typing.ArrayLike
        The absolute tolerance: a number, or one for each entry. It is 0 by default.
    rtol : float
        The relative tolerance, 0 by default.

    Raises
    ------
    CheckFailed
        Where the routes disagree, unless `explore` was called.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.book.check("gauss", "1 + … + 100", {"formula": 100 * 101 / 2, "sum": sum(range(101))})
    ✓ 1 + … + 100: formula against sum; difference 0, tolerance 0
    """
    pair, difference = _read(routes)
    gap, scale = np.abs(difference), np.abs(np.nan_to_num(pair[1], posinf=0, neginf=0))
    allowed = _tolerance(atol, gap.size) + _tolerance(rtol, gap.size) * scale
    with np.errstate(divide="ignore", invalid="ignore"):
        worst = int(np.argmax(np.where(gap == 0, 0, gap / allowed)))
    if rtol and not np.any(atol):
        measured = f"{gap[worst] / (scale[worst] or 1.0):.2g}", f"{rtol:.2g} (relative)"
    else:
        measured = f"{gap[worst]:.2g}", f"{allowed[worst]:.2g}"
    record = Record(claim, what, "equal", list(routes), *measured, bool(np.all(gap <= allowed)))
    _report(record, _values(record, pair, worst))


def check_bound(
    claim: str, what: str, routes: Mapping[str, ArrayLike], *, atol: ArrayLike = 0.0
) -> None:
    """Check that the first route is at most the second, plus `atol`, in every entry.

    The difference is the first less the second where the bound is tightest, so it is negative
    when the bound holds with room to spare.

    Parameters
    ----------
    claim : str
        The claim's id in the ledger.
    what : str
        The quantity compared, in a few plain words.
    routes : dict
        The quantity and then its bound, by name: numbers, or arrays of one shape.
    atol : numpy.typing.ArrayLike
        The excess allowed: a number, or one for each entry. It is 0 by default.

    Raises
    ------
    CheckFailed
        Where the bound is broken, unless `explore` was called.

    Examples
    --------
    >>> import spomlib as sp
    >>> process = sp.Branching(s=0.4, m=0.5)
    >>> routes = {"P(n > 0)": process.survival_probability(by=3), "E(n)": process.mean(1, 3)}
    >>> sp.book.check_bound("markov", "Markov's inequality", routes)
    ✓ Markov's inequality: P(n > 0) at most E(n); difference -0.055, tolerance 0
    """
    pair, excess = _read(routes)
    allowed = _tolerance(atol, excess.size)
    worst = int(np.argmax(excess - allowed))
    measured = f"{excess[worst]:.2g}", f"{allowed[worst]:.2g}"
    record = Record(claim, what, "bound", list(routes), *measured, bool(np.all(excess <= allowed)))
    _report(record, _values(record, pair, worst))


def check_differs(claim: str, what: str, routes: Mapping[str, ArrayLike], *, by: ArrayLike) -> None:
    """Check a counterexample: the routes differ by more than `by` in at least one entry.

    Parameters
    ----------
    claim : str
        The claim's id in the ledger.
    what : str
        The quantity compared, in a few plain words.
    routes : dict
        The two routes by name: numbers, or arrays of one shape.
    by : numpy.typing.ArrayLike
        The difference to exceed: a number, or one for each entry.

    Raises
    ------
    CheckFailed
        Where no entry differs by that much, unless `explore` was called.

    Examples
    --------
    >>> import spomlib as sp
    >>> F = sp.pgf.poisson(10).observe(y=3, p=0.4)
    >>> routes = {"mean": F.mean, "variance": F.variance}
    >>> sp.book.check_differs("posterior", "not Poisson", routes, by=1)
    ✓ not Poisson: mean differs from variance; difference 3, tolerance 1 (to be exceeded)
    """
    pair, difference = _read(routes)
    needed, gap = _tolerance(by, difference.size), np.abs(difference)
    widest = int(np.argmax(gap - needed))
    measured = f"{gap[widest]:.2g}", f"{needed[widest]:.2g} (to be exceeded)"
    record = Record(claim, what, "differs", list(routes), *measured, bool((gap > needed)[widest]))
    _report(record, _values(record, pair, widest))


def check_rate(
    claim: str, what: str, sizes: ArrayLike, errors: ArrayLike, *, slope: float, atol: float
) -> None:
    """Check that `errors` go as ``sizes ** slope``, by least squares on logarithmic axes.

    Parameters
    ----------
    claim : str
        The claim's id in the ledger.
    what : str
        The quantity compared, in a few plain words.
    sizes, errors : numpy.typing.ArrayLike
        At least three different positive sizes, and the error at each, as vectors of one length.
    slope : float
        The exponent that theory gives.
    atol : float
        How far the fitted exponent may lie from it.

    Raises
    ------
    CheckFailed
        Where it lies further off, or an error is not positive, unless `explore` was called.

    Examples
    --------
    >>> import spomlib as sp
    >>> sizes = [10, 100, 1000]
    >>> errors = [2.718281828 - (1 + 1 / n) ** n for n in sizes]
    >>> sp.book.check_rate("euler", "the limit e", sizes, errors, slope=-1, atol=0.05)
    ✓ the limit e: fitted slope against -1 in theory; difference 0.019, tolerance 0.05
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

    Parameters
    ----------
    what : str
        The quantity that the check would compare.
    why : str
        Why it cannot, in a few plain words.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.book.not_applicable("the fixed point", "below the threshold there is no positive one")
    – the fixed point: below the threshold there is no positive one
    """
    _show(f"– {what}: {why}", _verdict_html("–", what, html.escape(why)))


def notebook_shell() -> Any:
    """The running IPython shell, or None. IPython is optional, so it is not imported."""
    ipython = sys.modules.get("IPython")
    return ipython and ipython.get_ipython()


def _read(routes: Mapping[str, ArrayLike]) -> tuple[Array, Array]:
    """The routes, of shape (2, entry), and the first less the second."""
    if len(routes) != 2:
        raise ValueError(f"a check compares two routes, not {len(routes)}")
    first, second = (np.asarray(values, dtype=float) for values in routes.values())
    if first.ndim and second.ndim and first.shape != second.shape:
        raise ValueError(f"the routes have different shapes, {first.shape} and {second.shape}")
    pair = np.stack([route.ravel() for route in np.broadcast_arrays(first, second)])
    if pair.size == 0:
        raise ValueError("the routes are empty, so the check could not fail")
    # Equal infinities agree. NaN stays NaN, and so fails every comparison.
    with np.errstate(invalid="ignore"):
        return pair, np.where(pair[0] == pair[1], 0.0, pair[0] - pair[1])


def _tolerance(tolerance: ArrayLike, size: int) -> Array:
    values = np.asarray(tolerance, dtype=float).ravel()
    if values.size not in (1, size):
        raise ValueError(f"{values.size} tolerances were given for {size} values")
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError("a tolerance must be finite and not negative")
    return np.broadcast_to(values, size)


def _values(record: Record, pair: Array, entry: int) -> dict[str, str]:
    """What each route gave at the entry that decides the check."""
    place = f"  (entry {entry} of {pair.shape[1]})" if pair.shape[1] > 1 else ""
    return {name: f"{x:.12g}{place}" for name, x in zip(record.routes, pair[:, entry], strict=True)}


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
    if shell := notebook_shell():
        metadata = {RECORD_KEY: record._asdict()} if record else {}
        shell.display_pub.publish(data={"text/plain": text, "text/html": markup}, metadata=metadata)
    else:
        print(text)
