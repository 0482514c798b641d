"""One parameter's linear predictor over a survey."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, logit

from spomlib.common.types import Array
from spomlib.surveys.counts import Counts

from ..parameters import AXES, Parameter
from .formulas import VERSION, Formula
from .terms import MAX_COEFFICIENTS

#: By link: the link, its inverse, and the derivative of the inverse at a rate.
LINKS: dict[str, tuple[Any, Any, Any]] = {
    "log": (
        np.log,
        lambda eta: np.exp(np.minimum(eta, 700) + np.where(eta == np.inf, eta, 0)),
        lambda x: x,
    ),
    "logit": (logit, expit, lambda x: x * (1 - x)),
}

#: The columns that a formula may make beyond its coefficients, such as its offsets.
SPARE_COLUMNS = 50


def variables_of(counts: Counts) -> dict[str, NDArray[Any]]:
    """All that a formula can name, each with the axes (site, period, visit)."""
    return {
        "site": np.array(counts.sites, dtype=object)[:, None, None],
        "year": np.array(counts.periods)[None, :, None],
        "visit": np.array(counts.visits, dtype=object)[None, None, :],
        **counts.covariates,
    }


def formula_of(parameter: Parameter, text: str, counts: Counts, version: int = VERSION) -> Formula:
    available = variables_of(counts)
    unquoted = (x for x in available if re.search(r"[^\w. ]|^\d", x) and f"`{x}`" not in text)
    hint = "".join(f" (write `{name}` in backticks)" for name in unquoted if name in text)
    try:
        formula = Formula(text, available, version)
    except ValueError as error:
        raise type(error)(f"{parameter.name}: {error}{hint}") from None
    for name in formula.variables + formula.groups:
        if name not in available:
            raise ValueError(
                f"the formula of {parameter.name} names {name!r}, which is not among the "
                f"covariates: {', '.join(available)}{hint}"
            )
    return formula


def labels(values: NDArray[Any]) -> NDArray[Any]:
    """Values as the text that names a site, a visit or a level: 2 and 2.0 are both "2"."""

    def label(x: Any) -> str:
        return str(int(x)) if isinstance(x, float) and x.is_integer() else str(x)

    return np.array([label(x) for x in values.ravel().tolist()], object).reshape(values.shape)


def at_level(parameter: Parameter, name: str, values: NDArray[Any]) -> NDArray[Any]:
    """A covariate with the parameter's axes. An interval takes the value of its first year."""
    axes: int = len(AXES[parameter.level])
    if any(length > 1 for length in values.shape[axes:]):
        each = " and ".join(AXES[parameter.level]) or "survey"
        varies = ("site", "year", "visit")[np.flatnonzero(np.array(values.shape) > 1)[-1]]
        raise ValueError(
            f"{parameter.name} has one value for each {each}, so it "
            f"cannot depend on {name}, which varies by {varies}"
        )
    values = values.reshape(values.shape[:axes])
    return values[:, :-1] if axes == 2 and np.size(values, 1) > 1 else values


@dataclass(frozen=True)
class Predictor:
    """link(rate) = columns · β + offset, over just the axes along which it varies."""

    parameter: Parameter
    formula: Formula
    terms: list[str]
    #: The rate's shape, and then one entry a term. NaN where a covariate is missing.
    columns: Array
    offset: Array
    #: β = basis · z. A unit step in z moves the predictor by about 1, whatever a covariate's units.
    basis: Array
    #: The directions of β that no count depends on, one a column.
    aliased: Array
    #: Where the likelihood reads the rate.
    used: NDArray[np.bool_]
    #: The values that the formula's variables took.
    seen: pd.DataFrame

    @classmethod
    def of(
        cls, parameter: Parameter, formula: Formula, counts: Counts, most: int = MAX_COEFFICIENTS
    ) -> "Predictor":
        available, text = variables_of(counts), formula.text
        values = {name: at_level(parameter, name, available[name]) for name in formula.variables}
        shape = np.broadcast_shapes(
            (1,) * len(AXES[parameter.level]), *(x.shape for x in values.values())
        )
        used = where_used(parameter, shape, counts)
        for name, x in values.items():
            refuse_at(pd.isna(x) & used, counts, f"{parameter.name} needs {name}, which is missing")

        # Levels and centres come from the visits made, so that a missed one changes nothing.
        seen = _frame(values, used)
        try:
            terms, made_columns, made_offset = formula.matrix(seen, used.size, most)
        except ValueError as error:
            raise type(error)(f"{parameter.name}: {error}") from None
        columns, offset = np.full((*shape, len(terms)), np.nan), np.full(shape, np.nan)
        columns[used], offset[used] = made_columns, made_offset
        finite = np.isfinite(columns).all(axis=-1) & np.isfinite(offset)
        refuse_at(
            ~finite & used, counts, f"the formula of {parameter.name}, {text!r}, is not finite"
        )
        return cls(parameter, formula, terms, columns, offset, *_basis(made_columns), used, seen)

    def at(self, values: Mapping[str, NDArray[Any]]) -> tuple[Array, Array]:
        """The columns and the offset at other values of the covariates, which broadcast."""
        for name in self.formula.variables:
            if name not in values or pd.isna(values[name]).any():
                raise ValueError(f"{self.parameter.name} needs a value of {name} in every row")
        needed = {name: self._as_seen(name, values[name]) for name in self.formula.variables}
        shape = np.broadcast_shapes(*(x.shape for x in needed.values()))
        _, columns, offset = self.formula.matrix(_frame(needed, np.ones(shape, bool)))
        if not (np.isfinite(columns).all() and np.isfinite(offset).all()):
            raise ValueError(f"the formula of {self.parameter.name} is not finite at these values")
        return columns.reshape(*shape, len(self.terms)), offset.reshape(shape)

    def differs_in(self, version: int, counts: Counts) -> bool:
        """Whether that version of saved fits gives the formula other terms or other values."""
        if version == self.formula.version:
            return False
        try:
            other = formula_of(self.parameter, self.formula.text, counts, version)
            terms, *made = other.matrix(self.seen, most=len(self.terms) + SPARE_COLUMNS)
        except ValueError:
            return True
        ours = self.columns[self.used], self.offset[self.used]
        close = (np.allclose(a, b, 1e-9, 1e-12) for a, b in zip(made, ours, strict=True))
        return str(terms).replace("`", "") != str(self.terms).replace("`", "") or not all(close)

    def linked(self, beta: Array) -> Array:
        """The predictor over the survey. Where no count depends on it, any value serves."""
        eta = self.columns.reshape(self.used.size, len(beta)).dot(beta).reshape(self.used.shape)
        return np.where(self.used, eta + self.offset, 0.0)

    def inverse(self, eta: Any) -> Array:
        return LINKS[self.parameter.link][1](eta)

    def constant(self, rate: float) -> Array:
        """The z that comes nearest to one rate everywhere."""
        target = LINKS[self.parameter.link][0](rate) - self.offset[self.used]
        return target @ self.columns[self.used] @ self.basis / len(target)

    def select(self, sites: NDArray[np.intp], counts: Counts) -> "Predictor":
        """The same terms at some of the sites, whose counts are given."""
        rows: Any = sites if self.offset.shape[:1] > (1,) else ...
        columns, offset = self.columns[rows], self.offset[rows]
        used = where_used(self.parameter, offset.shape, counts)
        basis, aliased = _basis(columns[used])
        return replace(
            self, columns=columns, offset=offset, used=used, basis=basis, aliased=aliased
        )

    def _as_seen(self, name: str, given: NDArray[Any]) -> NDArray[Any]:
        """Values of a covariate in the type that the fit knew it by, whatever type they came in."""
        seen = self.seen[name]
        try:
            values = labels(given) if seen.dtype == object else given.astype(float)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold numbers, as it did in the fit") from None
        is_factor = seen.dtype == object or name in self.formula.factors
        if is_factor and (new := set(values.ravel()) - set(seen)):
            known = labels(np.unique(seen))
            raise ValueError(
                f"{name} has the level {labels(np.array([min(new)]))[0]!r}, which the fit of "
                f"{self.parameter.name} never saw. Its levels are {', '.join(known[:20])}"
            )
        return values.astype(int) if seen.dtype.kind == "i" and not (values % 1).any() else values


def where_used(parameter: Parameter, shape: tuple[int, ...], counts: Counts) -> Any:
    if parameter.level != "visit":
        return np.ones(shape, dtype=bool)
    made: Any = ~np.isnan(counts.values).reshape(*counts.shape[:3], -1).all(axis=-1)
    return made.any(axis=tuple(i for i, n in enumerate(shape) if n == 1), keepdims=True)


def _frame(values: Mapping[str, NDArray[Any]], rows: NDArray[np.bool_]) -> pd.DataFrame:
    columns = {name: np.broadcast_to(x, rows.shape)[rows] for name, x in values.items()}
    text = {name: pd.Series(x, dtype=object) for name, x in columns.items() if x.dtype.kind in "OU"}
    return pd.DataFrame(columns | text, index=pd.RangeIndex(int(rows.sum())), copy=False)


def refuse_at(faults: NDArray[np.bool_], counts: Counts, message: str) -> None:
    if faults.any():
        labels = ("site", counts.sites), ("year", counts.periods), ("visit", counts.visits)
        index = zip(labels, np.argwhere(faults)[0], faults.shape, strict=False)
        place = ", ".join(f"{axis} {names[i]}" for (axis, names), i, size in index if size > 1)
        raise ValueError(f"{message} at {place}" if place else message)


def _basis(columns: Array) -> tuple[Array, Array]:
    norms = np.sqrt((columns**2).mean(axis=0))
    norms[norms == 0] = 1
    triangle = np.linalg.qr(columns / norms / np.sqrt(len(columns)), mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    rank = int((singular > 1e-10).sum())
    directions = directions.T / norms[:, None]
    return directions[:, :rank] / singular[:rank], directions[:, rank:]
