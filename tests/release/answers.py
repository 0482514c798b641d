"""How answers are registered, written down, read back and compared."""

import json
import lzma
import math
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import spomlib as sp

HERE = Path(__file__).resolve().parent

EXACT = {"rel_tol": 1e-9, "abs_tol": 1e-10}
#: Slopes and tails are cut off or differenced somewhere, and where is no promise.
NUMERICAL = {"rel_tol": 1e-6, "abs_tol": 1e-7}
#: A search may take another path to the same maximum.
FITTED = {"rel_tol": 2e-3, "abs_tol": 2e-3}
#: For a log-likelihood: the height of a maximum is known far better than its place.
HEIGHT = {"rel_tol": 0, "abs_tol": 2e-3}


class Case(NamedTuple):
    #: The first release that can answer it.
    since: str
    function: Callable
    #: For floats. Whole numbers and text must match exactly.
    tolerance: dict

    @property
    def digits(self):
        return 3 - math.floor(math.log10(self.tolerance["rel_tol"]))


CASES = {}


def register(since, tolerance, *variants):
    def add(function):
        calls = {f"{function.__name__} {x}": partial(function, x) for x in variants}
        for name, call in (calls or {function.__name__: function}).items():
            assert name not in CASES, name
            CASES[name] = Case(since, call, tolerance)
        return function

    return add


def fields(value, names):
    return {name: getattr(value, name) for name in names.split()}


def plain(value, digits=12):
    """The value as JSON holds it. A table keeps its labels, and about 8 of its rows.

    A key in brackets marks a table or a Series, whose keys a program may reach by position.
    """
    again = partial(plain, digits=digits)
    if isinstance(value, pd.DataFrame):
        rows = value.iloc[:: max(1, len(value) // 8) | 1]
        labels = {"(rows)": len(value), "(axes)": list(rows.index.names), "(index)": [*rows.index]}
        worded = ("note", "option")  # Their place is a promise, and their words are not.
        return again(labels | {x: None if x in worded else list(rows[x]) for x in rows})
    if isinstance(value, pd.Series):
        return again({"(series)": True} | value.to_dict())
    if isinstance(value, sp.Counts):
        return again(fields(value, "values shape sites periods visits classes covariates"))
    if hasattr(value, "keys"):
        return {str(key): again(value[key]) for key in value}
    if isinstance(value, np.ndarray | np.generic):
        return again(value.tolist())
    if isinstance(value, list | tuple):
        return [again(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else str(value)
    return value


def differences(old, new, tolerance, place=""):
    """New keys may come anywhere among the old, but new columns only after them."""
    if isinstance(old, dict) and isinstance(new, dict):
        kept = [key for key in old if key in new]
        by_position = "(rows)" in old or "(series)" in old
        order = list(new)[: len(kept)] if by_position else [key for key in new if key in old]
        if order != kept:
            yield f"{place}: the order was {kept}, and is {list(new)}"
        for key in old:
            yield from differences(old[key], new.get(key, "(absent)"), tolerance, f"{place}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, tolerance, f"{place}[{index}]")
    elif isinstance(old, float) and isinstance(new, int | float):
        if not math.isclose(old, new, **tolerance):
            yield f"{place} was {old!r}, and is {new!r}"
    elif new != old:
        yield f"{place} was {old!r}, and is {new!r}"


def write(path, table):
    """An entry a line. What repeats itself, as saved fits do, is compressed: `xzcat` shows it."""
    compact = partial(json.dumps, separators=(",", ":"), ensure_ascii=False)
    lines = ",\n".join(f"{compact(name)}:{compact(entry)}" for name, entry in table.items())
    data = f"{{\n{lines}\n}}\n".encode()
    path.write_bytes(lzma.compress(data) if path.suffix == ".xz" else data)


@cache
def recorded(release, name):
    data = (HERE / release / name).read_bytes()
    return json.loads(lzma.decompress(data) if name.endswith(".xz") else data)


def saved_fit(release, name):
    """Open a fit from the very text that the release wrote."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.json"
        path.write_text(recorded(release, "saved.json.xz")[name], "utf-8")
        return sp.load_fit(path)
