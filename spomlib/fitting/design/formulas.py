"""A formula, from its text to its columns. formulaic parses it, and codes its factors."""

import ast
import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.limits import LimitError, refuse_over
from spomlib.common.types import Array

from .expressions import FUNCTIONS, Categories, Expressions, has_levels, width
from .r_syntax import Spelling
from .terms import (
    MAX_COEFFICIENTS,
    blocks,
    blocks_in_r,
    difference,
    factors_of,
    parse,
    plain_products,
)

#: The latest version of saved fits. Each reads a formula as the releases that wrote it did.
VERSION = 3
#: The characters of a formula.
MAX_LENGTH = 20_000
#: Rows × columns of one design matrix (400 MB).
MAX_DESIGN = 50_000_000

FAULTS = (TypeError, ValueError, ArithmeticError, LookupError, AttributeError, RuntimeError)
_LEVELS = (
    ". Each value of {} is a level. Give a measurement as a number, without factor(). For a "
    "difference between many sites, write (1|site)"
)
_GROUP = re.compile(r"(?:(?<=~)|\+)\s*\(\s*1\s*\|\s*(`[^`]+`|[\w.]+)\s*\)\s*(?=[+-]|$)")


class Formula:
    """A checked formula. Its first `matrix` fixes factors' levels and transforms' centres."""

    def __init__(self, text: str, covariates: Collection[str] = (), version: int = VERSION) -> None:
        self.text, self.version = text.strip(), version
        refuse_over(MAX_LENGTH, len(self.text), "the number of characters in a formula")
        if not self.text.startswith("~"):
            raise ValueError(f"a formula starts with ~, as in '~ elevation', and {text!r} does not")
        #: The groupings that have a random intercept.
        self.groups: list[str] = sorted({x.strip("`") for x in _GROUP.findall(self.text)})
        self.variables: list[str] = []
        #: The variables that enter a term just as they are.
        self.plain: set[str] = set()
        #: The terms that give the rate itself, and not a ratio of rates.
        self.absolute = {"Intercept"}
        #: The values that each offset took in the first `matrix`.
        self.offsets: dict[str, Array] = {}
        fixed = _GROUP.sub("", self.text)[1:].strip().removeprefix("+")
        named = tuple(name for name in covariates if name in fixed)
        self._spelling, translated = _translation(fixed, named, version)
        self._expressions = Expressions(self._spelling)
        #: The variables whose values are the levels of a factor, known from the first `matrix`.
        self.factors = self._expressions.factors
        self._spec: Any = None
        self._types: dict[str, type] = {}
        self._columns: dict[int, str] | None = None
        self._products: dict[str, list[str]] = {}
        if fixed.strip() not in ("1", ""):  # The commonest formula need not wait for formulaic.
            with self._explained(""):
                self._parse(translated, version > 2 and bool(re.search("%/?%", fixed)), named)

    @property
    def advice(self) -> list[str]:
        """Where it may not be what was meant. It is whole after the first `matrix`."""
        found = dict.fromkeys(self._expressions.advice)
        return [f"{self.text!r} {self._spelling.restored(x, exact=True)}." for x in found]

    def matrix(
        self, frame: pd.DataFrame, rows: int = 0, most: int = MAX_COEFFICIENTS
    ) -> tuple[list[str], Array, Array]:
        """The names of the terms, their columns, and the offset.

        The first call is refused beyond `most` columns, or if they cannot be kept for `rows` rows.
        """
        if self._spec is None:
            return ["Intercept"], np.ones((len(frame), 1)), np.zeros(len(frame))
        from formulaic.errors import DataMismatchWarning

        with self._explained("cannot be evaluated: "), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            with np.errstate(all="ignore"):
                frame = frame.astype(self._types) if self._types else frame
                factors = self._evaluated(frame, max(rows, len(frame)), most)
                keys, values = self._coded(factors, frame)
        offsets = [i for i, name in enumerate(keys) if name.startswith("offset(")]
        if self._columns is None:
            self._columns = self._named(keys, values, offsets)
            self.offsets = {self._spelling.restored(keys[i]): values[:, i] for i in offsets}
        kept = values[:, list(self._columns)]
        return list(self._columns.values()), kept, values[:, offsets].sum(axis=1)

    def _parse(self, text: str, r_remainders: bool, covariates: Collection[str]) -> None:
        self._spec, self._trees, self._in_r = parse(f"~{text}", self._spelling, r_remainders)
        read = {key: self._expressions.variables(tree) for key, tree in self._trees.items()}
        self.plain = {read[key][0] for key, x in self._trees.items() if isinstance(x, ast.Name)}
        names = dict.fromkeys(name for found in read.values() for name in found)
        self.variables = [x for x in names if x != "pi" or x in {*covariates, *self.plain}]
        if self.version == 2 and not any("C(" in key and "year" in read[key] for key in read):
            self._types = {"year": float} if "year" in names else {}

    def _evaluated(self, frame: pd.DataFrame, rows: int, most: int) -> dict[str, Any]:
        """Each factor's value. The first time, the size is checked before any column is made."""
        expressions, first = self._expressions, self._columns is None
        expressions.most = most if first else None
        factors, widths, least = {}, {}, 0
        for key, tree in self._trees.items():
            factors[key] = expressions.value(tree, frame)
            if first:
                widths[key] = width(factors[key])
                least += widths[key] - 1
                cause = _LEVELS.format(key) * has_levels(factors[key])
                refuse_over(most, least + 1, "the number of its columns", cause)
        if not first:
            return factors
        categorical = {key for key, value in factors.items() if has_levels(value)}
        ours = blocks(factors_of(self._spec), categorical)
        size = sum(math.prod(widths[x] - (x in categorical) for x in block) for block in ours)
        refuse_over(most, size, "the number of its columns", ". Cross fewer factors or splines")
        refuse_over(MAX_DESIGN, rows * size, f"its {rows:,} rows times its {size:,} columns")
        for key in (x for x in factors if widths[x] == (x in categorical)):
            expressions.advice.append(
                f"has {key}, which has one level or no column, and adds nothing"
            )
        logical = {key for key, x in factors.items() if _is_logical(self._trees[key], x)}
        theirs = blocks_in_r(self._in_r, categorical | logical)
        if ours != theirs:
            expressions.advice.append(difference(ours, theirs, bool(logical)))
        return factors

    def _coded(self, factors: dict[str, Any], frame: pd.DataFrame) -> tuple[list[str], Array]:
        """The columns by name. Plain numbers need only be multiplied, which is far quicker."""
        from formulaic.transforms import C

        if self._columns is None:
            self._products = plain_products(self._spec, factors)
        if self._products:
            values = np.ones((len(frame), len(self._products)))
            for column, term in zip(values.T, self._products.values(), strict=True):
                for key in term:
                    column *= np.asarray(factors[key], float)
            return list(self._products), values
        for key, x in factors.items():
            factors[key] = C(x.values, **x.options) if isinstance(x, Categories) else x
        table = self._spec.get_model_matrix(frame[[]], context=factors, na_action="ignore")
        self._spec = table.model_spec if self._columns is None else self._spec
        return list(table.columns), np.asarray(table, dtype=float)

    def _named(self, keys: list[str], values: Array, offsets: list[int]) -> dict[int, str]:
        """The name of each column that has a coefficient. Backticks tell two alike apart."""
        restored = self._spelling.restored
        names = {i: restored(key) for i, key in enumerate(keys) if i not in offsets}
        if self.version > 2:
            first = {name: i for i, name in reversed(names.items())}
            for i, name in list(names.items()):
                if i != first[name] and np.array_equal(values[:, i], values[:, first[name]]):
                    del names[i]
            uses = Counter(names.values())
            names = {i: restored(keys[i], exact=uses[name] > 1) for i, name in names.items()}
        absolute = {keys[i] for i in names if names[i] == "Intercept" and (values[:, i] == 1).all()}
        categorical = () if self._products else {x.expr for x in self._spec.factor_contrasts}
        for _, scoped_terms, columns in () if self._products else self._spec.structure:
            parts = [part for scoped in scoped_terms for part in scoped.factors]
            # Every level has a column, so none is measured from another.
            if all(x.factor.expr in categorical and not x.reduced for x in parts):
                absolute.update(columns)
        self.absolute = {name for i, name in names.items() if keys[i] in absolute}
        return names

    @contextmanager
    def _explained(self, failure: str) -> Iterator[None]:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        shown = repr(self.text if len(self.text) < 200 else f"{self.text[:150]}…")
        try:
            yield
        except LimitError as error:
            cause = self._spelling.restored(str(error))
            raise LimitError(f"{shown} is too large: {cause}") from None
        except (FormulaicError, DataMismatchWarning, *FAULTS) as error:
            first_line = str(error).partition("\n")[0].split(" They are being")[0]
            cause = self._spelling.restored(first_line, exact=True)
            raise ValueError(f"{shown} {failure}{cause}") from None


@lru_cache(maxsize=32)
def _translation(text: str, covariates: tuple[str, ...], version: int) -> tuple[Spelling, str]:
    """Equal formulas share a spelling, and so one `parse`."""
    spelling = Spelling(version)
    return spelling, spelling.translated(text, covariates, FUNCTIONS)


def _is_logical(tree: ast.expr, value: Any) -> bool:
    """Whether R would hold TRUE and FALSE, and so take them as a factor."""
    while isinstance(tree, ast.Call) and ast.unparse(tree.func) == "I" and tree.args:
        tree = tree.args[0]
    is_product = isinstance(getattr(tree, "op", None), ast.Mult)
    return np.asarray(value).dtype.kind == "b" and not is_product
