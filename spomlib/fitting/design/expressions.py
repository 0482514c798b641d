"""The value of one factor of a term, such as log(x + 1), with R's meaning.

A saved fit holds its formulas, and may come from anyone. So no text is run as Python: a tree is
walked, and it may do arithmetic on covariates and call the functions listed here, and nothing else.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.limits import LimitError, refuse_over

from .r_syntax import AS_TEXT, Spelling

#: Operations, one within another.
MAX_DEPTH = 250
#: The numbers and characters that are computed on the way to a formula's columns.
MAX_WORK = 200_000_000
#: One operation on no rows takes as long as this many rows do.
_OVERHEAD = 10_000

_PLAIN = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos")
#: These keep what they learn from the survey, such as its mean, to predict with.
_SCALINGS, _BASES = ("center", "scale", "standardize"), ("poly", "bs", "cr", "cc")
FUNCTIONS = {*_PLAIN, *_SCALINGS, *_BASES, "offset", "numeric", "ifelse", "C", "I"}
_CONTRASTS = ("contr.treatment", "contr.sum")
_CALLED = {*FUNCTIONS, *_CONTRASTS, AS_TEXT, *(f"np.{name}" for name in _PLAIN)}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.Mod: operator.mod, ast.FloorDiv: operator.floordiv,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.USub: operator.neg,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not,
}  # fmt: skip
_NODES = (ast.UnaryOp, ast.BinOp, ast.Compare, ast.List, ast.Load, *_OPERATORS)
HOW_TO_WRITE = (
    "R's ns(x, 3) is cr(x, df=3, constraints='center'), relevel(x, 'a') is "
    "C(x, contr.treatment('a')), x - mean(x) is center(x), c(1, 2) is [1, 2], "
    "x %in% c(1, 2) is (x == 1) | (x == 2), !x is x == 0, and as.integer(f) is as.numeric(f)"
)
_BRACKETS = "needs brackets round each comparison, as in I((x > 1) & (x < 5))"


@dataclass(frozen=True)
class Categories:
    """What C() makes. as.numeric() gives the numbers of its levels, unless it is mere text."""

    values: Any
    options: dict[str, Any]
    is_text: bool


def parsed(code: str, r_remainders: bool) -> ast.expr:
    """The tree of a factor. R's %% and %/% bind before * and /, where Python's % does not."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (RecursionError, MemoryError, SyntaxError) as error:
        if isinstance(error, SyntaxError) and "too many nested" not in str(error):
            raise
        raise LimitError(
            f"it is nested past the limit of {MAX_DEPTH} operations or 200 brackets"
        ) from None
    depth, level = 0, list[ast.AST]([tree])
    while level := [x for node in level for x in ast.iter_child_nodes(node)]:
        depth += 1
    refuse_over(MAX_DEPTH, depth, "the depth to which its operations are nested")
    for node in reversed(list(ast.walk(tree))) if r_remainders else ():
        match node:
            case ast.BinOp(ast.BinOp(a, ast.Mult() | ast.Div() as op, b) as left, remainder, c) if (
                isinstance(remainder, ast.Mod | ast.FloorDiv) and left.col_offset == node.col_offset
            ):
                node.left, node.op, node.right = a, op, ast.BinOp(b, remainder, c)
    return tree


class Expressions:
    """The factors of one formula. The first survey that they meet fixes their centres and knots."""

    def __init__(self, spelling: Spelling) -> None:
        self.spelling = spelling
        #: Where the formula can be evaluated, but perhaps not as it was meant.
        self.advice: list[str] = []
        #: The variables whose values are the levels of a factor.
        self.factors: set[str] = set()
        #: The greatest number of columns of any one result, or None once that has been checked.
        self.most: int | None = None
        self._corrected, self._work = spelling.version > 2, 0.0
        self._learnt: dict[str, dict[str, Any]] = {}

    def variables(self, node: ast.AST) -> list[str]:
        """The covariates that a tree reads. It raises where the tree does anything else."""
        parts = list(ast.iter_child_nodes(node))
        match node:
            case ast.Name(word):
                return [self.spelling.name(word)]
            case ast.Constant(str() | int() | float()):
                return []
            case ast.Attribute() if ast.unparse(node) in _CONTRASTS:
                return []
            case ast.Call() if self._called(node) in _CALLED:
                parts = parts[1:]
            case ast.Is() | ast.IsNot() if self._corrected:  # One truth for all rows.
                raise ValueError("must compare values with == or !=, in place of is")
            case ast.Compare(_, [_, _, *_]) if re.search("[&|]", ast.unparse(node)):
                raise ValueError(_BRACKETS)
            case ast.Compare(a, _, [b]) if _unbracketed(a, node) or _unbracketed(b, node):
                self.advice.append(f"{_BRACKETS}: here & and | come first, and in R last")
            case ast.keyword(str(name)) if not name.startswith("_"):
                pass
            case _ if not isinstance(node, _NODES):
                raise ValueError(
                    f"has {ast.unparse(node) or 'an operator'}, which is not allowed: a formula "
                    "may use covariates, arithmetic, comparisons and the functions "
                    f"{', '.join(sorted(FUNCTIONS, key=str.lower))}. {HOW_TO_WRITE}"
                )
        return [name for part in parts for name in self.variables(part)]

    def value(self, node: ast.AST, frame: pd.DataFrame) -> Any:
        from formulaic.transforms import ContrastsRegistry

        match node:
            case ast.Name(word):
                name = self.spelling.name(word)
                return math.pi if name == "pi" and name not in frame else frame[name]
            case ast.Constant(x):
                return float(x) if isinstance(x, int) and x >= 2**63 else x
            case ast.Attribute(_, name):
                return getattr(ContrastsRegistry, name)
        operands = [x for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)]
        values = [self.value(x, frame) for x in operands[isinstance(node, ast.Call) :]]
        named = {str(x.arg): self.value(x.value, frame) for x in getattr(node, "keywords", ())}
        called = self._called(node) if isinstance(node, ast.Call) else ""
        if called not in ("I", "numeric", "C", AS_TEXT) and not isinstance(node, ast.Compare):
            self.advice += [
                f"has {ast.unparse(node)}, which computes with a factor's labels, as R does not. "
                "Leave out factor(), or put it in as.numeric() for the number of the level"
            ] * any(isinstance(x, Categories) for x in values)
        if called not in ("I", "numeric", "offset"):
            values = list(map(_bare, values))
        if isinstance(node, ast.List):
            if not all(isinstance(x, list) or np.isscalar(x) for x in values):
                raise ValueError("a list may hold only numbers and text")
            return values
        if called not in ("C", *_BASES):
            # A column and a matrix of one column would broadcast to a square.
            size = math.prod(np.broadcast_shapes(*map(np.shape, [*values, *named.values()])))
            splines = sum(width(x) for x in [*values, *named.values()] if isinstance(x, dict))
            self._spend(max(size // max(len(frame), 1), 1) * max(splines, 1), len(frame))
        if isinstance(node, ast.Call):
            return self._call(node, values, named, frame)
        if isinstance(node, ast.Compare):
            links = zip(node.ops, pairwise(values), strict=True)
            truths = (self._compared(_OPERATORS[type(op)], pair, node) for op, pair in links)
            return reduce(operator.and_, truths)
        op = _OPERATORS[type(node.op)]  # type: ignore[attr-defined]
        if any(isinstance(x, list | dict) for x in values):
            raise ValueError("arithmetic needs numbers, and not a list or a spline")
        if any(map(_is_text, values)):
            return self._on_text(op, values, node, len(frame))
        return self._arithmetic(op, values, node)

    def _arithmetic(self, op: Any, values: list[Any], node: ast.AST) -> Any:
        kinds = {np.asarray(x).dtype.kind for x in values}
        if op in (operator.and_, operator.or_):
            if "f" in kinds and all(map(np.ndim, values)):
                return op(*(x != 0 for x in values))
            if not all(np.isin(x, (0, 1)).all() for x in values):
                self.advice.append(
                    f"has {ast.unparse(node)}, which works on the bits of numbers. R would take "
                    "each number but 0 as TRUE. Compare each side first, or use %% for a remainder"
                )
            return op(*values)
        constant = not any(map(np.ndim, values))
        if not (self._corrected or constant) or (op is operator.mul and kinds == {"b"}):
            return op(*values)
        # As floats, two truths add up to 2, and a power cannot overflow or fill the memory.
        result = op(*(x * np.float64(1) for x in values))
        if constant and op is operator.pow and np.isinf(result):
            raise LimitError(f"{ast.unparse(node)} is beyond the limit of 1e308 on a number")
        if "f" in kinds or op is operator.truediv:
            return result
        whole = np.all((np.abs(result) < 2**53) & (result % 1 == 0))
        return result.astype(int) if whole else result  # Whole numbers name levels with no ".0".

    def _on_text(self, op: Any, values: list[Any], node: ast.AST, rows: int) -> Any:
        cure = "For numbers write as.numeric(x), with the labels in place of x"
        if op is not operator.mul and not (op is operator.add and all(map(_is_text, values))):
            raise ValueError(f"{ast.unparse(node)} needs numbers, but holds labels. {cure}")
        sizes = (
            max(len(str(y)) for y in np.asarray(x, object).flat) if _is_text(x) else np.max(x)
            for x in values
        )
        self._spend(1, rows, op(*map(float, sizes)))
        self.advice.append(
            f"has {ast.unparse(node)}, which joins or repeats labels as text, and so makes a "
            f"factor. {cure}. For the cells of two factors write a:b"
        )
        return op(*values)

    def _compared(self, op: Any, values: Any, node: ast.AST) -> Any:
        texts = sum(map(_is_text, values)) * self._corrected
        if texts == 1:  # R finds "1" equal to 1.
            try:
                values = [x.astype(float) if np.ndim(x) else float(x) for x in values]
            except ValueError:
                self.advice.append(
                    f"has {ast.unparse(node)}, which compares a label with a number, and they are "
                    "never equal. Put a label in quotes. TRUE and FALSE in a file are 1 and 0"
                )
        elif texts == 2 and op not in (operator.eq, operator.ne):
            lower = (np.vectorize(str.lower, [object])(np.array(x, object)) for x in values)
            if np.any(op(*lower) != np.asarray(op(*values))):
                self.advice.append(
                    f"has {ast.unparse(node)}, which puts capitals before all small letters, as R "
                    "seldom does. Name the levels with =="
                )
        return op(*values)

    def _call(self, node: ast.Call, values: list[Any], named: Any, frame: pd.DataFrame) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        name = self._called(node).removeprefix("np.")
        learnt = self._learnt.setdefault(ast.dump(node), {})
        if name in _CONTRASTS:
            return self.value(node.func, frame)(*values, **named)
        x, *rest = values or [named.pop(next((k for k in ("x", "data") if k in named), "x"))]
        if name in ("C", AS_TEXT):
            match node.args:
                case [ast.Name(word), *_] if name == "C" and "levels" not in named:
                    self.factors.add(self.spelling.name(word))
            return Categories(x, named | {"contrasts": rest[0]} if rest else named, name == AS_TEXT)
        if name == "ifelse":
            yes, no = (np.array(y, object) if _is_text(y) else y for y in rest)
            chosen = np.where(x, yes, no)
            if chosen.dtype != object or not chosen.ndim:
                return chosen
            text = np.vectorize(str, otypes=[object])(chosen)
            return pd.Series(text, frame.index, object) if self._corrected else text
        if name == "numeric" and self._corrected and isinstance(x, Categories) and not x.is_text:
            return _level_numbers(x, learnt)
        needs_numbers = self._corrected or name == "numeric" or (_is_text(x) and name != "offset")
        if needs_numbers and name not in ("I", "abs") and not isinstance(x, dict):
            x = self._as_numbers(_bare(x), node)
        if name in _BASES:
            self._spend_on_basis(name, x, rest, named, len(frame))
            if self._corrected and np.ndim(named.get("knots")) == 1:
                named["knots"] = sorted(named["knots"])
        if name == "scale" and type(x) is np.ndarray and x.ndim == 1 and not (rest or named):
            # The commonest call, for which formulaic would first compile an expression.
            x = x - learnt.setdefault("mean", x.sum() / len(x))
            return x / learnt.setdefault("sd", np.sqrt(np.sum(x**2) / (len(x) - 1)))
        if name in _SCALINGS + _BASES:
            call = {"f": TRANSFORMS[name], "given": [x, *rest], "named": named}
            return stateful_eval("f(*given, **named)", call, None, learnt, None)
        if self._called(node) == "log" and self.spelling.version > 1:
            return _log(x, *rest, **named)
        if (rest or named) and name not in _PLAIN:
            raise ValueError(f"{name} takes one argument")
        if rest or named:
            self.advice.append(f"has {ast.unparse(node)}, which ignores all but its first argument")
        return getattr(np, name)(x) if name in _PLAIN else x

    def _as_numbers(self, x: Any, node: ast.Call) -> Any:
        try:
            numbers = np.asarray(x, dtype=float)[()]
        except ValueError:
            raise ValueError(
                f"{ast.unparse(node)} needs numbers, but holds labels. For the number of a level, "
                "write as.numeric(factor(x))"
            ) from None
        if self._called(node) == "numeric":
            return numbers
        if _is_text(x):
            self.advice.append(
                f"has {ast.unparse(node)}, which takes labels for numbers. If that is meant, put "
                "them in as.numeric()"
            )
        return x if hasattr(x, "__formulaic_metadata__") and not _is_text(x) else numbers

    def _spend_on_basis(self, name: str, x: Any, rest: list[Any], named: Any, rows: int) -> None:
        order = ["degree"] if name == "poly" else ["df", "knots", "degree"]
        given = dict(zip(order, rest, strict=False)) | named
        degree = abs(float(given.get("degree", 3))) if name in ("poly", "bs") else 0
        size = max(degree + np.size(given.get("knots", [])), float(given.get("df", 0)))
        size += len(np.atleast_2d(given.get("constraints", 0))) - 1
        if any(np.size(given.get(end, 0)) > 1 for end in ("lower_bound", "upper_bound")):
            raise ValueError("a spline's bound is one number")
        self._spend(width(x) * size, rows, (degree + 1 if name == "bs" else 1 + size / rows))

    def _spend(self, columns: float, rows: int, each: float = 1) -> None:
        if self.most is not None:
            self._work += max(columns, 1) * max(each, 1) * (rows + _OVERHEAD)
            refuse_over(self.most, columns, "the number of its columns")
            refuse_over(MAX_WORK, self._work, "the number of values that it computes")

    def _called(self, node: ast.Call) -> str:
        return self.spelling.name(ast.unparse(node.func))


def has_levels(value: Any) -> bool:
    return isinstance(value, Categories) or (isinstance(value, pd.Series) and _is_text(value))


def width(value: Any) -> int:
    """The number of columns of a value, with one for each level of a factor."""
    if isinstance(value, dict):
        return sum(map(width, value.values()))
    if not has_levels(value):
        return math.prod(np.shape(value)[1:])
    options: Any = value.options if isinstance(value, Categories) else {}
    given = (n for key in ("levels", "contrasts") for n in np.shape(options.get(key, 0)))
    return max([len(pd.unique(np.ravel(_bare(value)))), *given])


def _level_numbers(factor: Categories, learnt: dict[str, Any]) -> Any:
    """As in R: numerals go by size, and words by the alphabet whatever their case."""
    values = np.asarray(factor.values)
    if not learnt:
        levels = sorted(set(values.tolist()))
        try:
            levels.sort(key=float)
        except ValueError:
            levels.sort(key=lambda word: (word.casefold(), word.swapcase()))
        learnt["levels"] = pd.Index(factor.options.get("levels", levels))
    numbers = learnt["levels"].get_indexer(values) + 1.0
    if not numbers.all():
        raise ValueError(f"{values[numbers.argmin()]} is not among the factor's levels")
    return numbers


def _bare(value: Any) -> Any:
    return value.values if isinstance(value, Categories) else value


def _unbracketed(side: ast.expr, comparison: ast.Compare) -> bool:
    """Whether a side of a comparison is an & or an | with no brackets round it."""
    return isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) and (
        side.col_offset == comparison.col_offset or side.end_col_offset == comparison.end_col_offset
    )


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or getattr(getattr(value, "dtype", None), "kind", "") == "O"


def _log(x: Any, base: Any = math.e) -> Any:
    return np.log(x) / np.log(base)
