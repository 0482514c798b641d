"""A survey's counts, with their labels and covariates."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spomlib.common.writing import write_whole

from .options import plural
from .sheets.cells import escaped, holds_dates

KEY_COLUMNS = ("site", "year", "visit", "stage", "count")
LARGEST_COUNT = 2**53  # a float holds every whole number up to here


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Counts by site, period and visit, as `read_counts` makes them. Arrays are read-only copies.

    Each argument is also an attribute, with the labels as tuples.

    Parameters
    ----------
    values : numpy.ndarray or list
        Whole numbers from 0, of shape (site, period, visit), or (site, period, visit, class) where
        classes are counted apart. A missed visit is NaN or None, and is stored as NaN.
    sites : list[str]
        The labels of the first axis. Like the other labels, they run from 1 unless given.
    periods : list[int]
        Consecutive whole numbers, such as years.
    visits : list[str]
        The labels of the visits.
    classes : list[str]
        The labels of the classes, or None without that axis.
    covariates : dict
        Arrays by name. Each has three axes (site, period, visit), of length 1 where it does not
        vary; last axes of length 1 may be left out when you give one. Numbers are stored as floats
        with NaN for missing, and text as objects with None.
    reading : list[str]
        For counts as `read_counts` gave them, plain lines that say what it understood: the layout,
        the part that each column played, and what was left out. Otherwise empty.

    Raises
    ------
    ValueError
        If a count is negative or not whole, or the labels or covariates do not fit the shape.

    Examples
    --------
    >>> import spomlib as sp
    >>> counts = sp.Counts([[[3, 2], [4, None]], [[0, 1], [1, 1]]], sites=("bog", "fen"),
    ...                    periods=(2020, 2021), covariates={"elevation": [410, 655]})
    >>> counts
    Counts: 2 sites, 2 periods (2020 to 2021), 2 visits
      7 counts from 0 to 4, 1 missing
      covariates: elevation (by site)
    >>> counts.drop("bog").sites
    ('fen',)
    """

    values: NDArray[np.float64]
    sites: tuple[str, ...] = ()
    periods: tuple[int, ...] = ()
    visits: tuple[str, ...] = ()
    classes: tuple[str, ...] | None = None
    covariates: dict[str, NDArray[Any]] = field(default_factory=dict)
    reading: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        values = _as_values(self.values)
        shape = values.shape
        if values.ndim == 3 and self.classes is not None:
            raise ValueError("Counts with classes need four axes: (site, period, visit, class).")
        vars(self).update(  # the class is frozen
            values=values,
            sites=_as_labels(self.sites, shape[0], "sites"),
            periods=_as_periods(self.periods, shape[1]),
            visits=_as_labels(self.visits, shape[2], "visits"),
            classes=_as_labels(self.classes, shape[3], "classes") if values.ndim == 4 else None,
            reading=tuple(map(str, self.reading)),
            covariates={k: _as_covariate(k, x, shape[:3]) for k, x in self.covariates.items()},
        )
        faults = {
            "infinite": np.isinf(values),
            "negative (a missed visit is NaN or None)": values < 0,
            "not a whole number": values > np.floor(values),
            "too large to hold exactly": values > LARGEST_COUNT,
        }
        for cause, at_fault in faults.items():
            if at_fault.any():
                index = tuple(np.argwhere(at_fault)[0])
                axes = zip(self._axes().items(), index, strict=True)
                place = ", ".join(f"{axis} {labels[i]}" for (axis, labels), i in axes)
                raise ValueError(f"The count {values[index]:.15g} at {place} is {cause}.")

    def _axes(self) -> dict[str, tuple[Any, ...]]:
        axes: dict[str, Any] = {"site": self.sites, "year": self.periods, "visit": self.visits}
        return axes if self.classes is None else {**axes, "stage": self.classes}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`."""
        return self.values.shape

    @property
    def dates(self) -> tuple[str, ...]:
        """The names of the covariates whose text is dates, which are no levels of a factor."""
        text = {name: x for name, x in self.covariates.items() if x.dtype == object}
        return tuple(name for name, x in text.items() if holds_dates(name, pd.unique(x.ravel())))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        seen = self.values[~np.isnan(self.values)]
        span = f" from {seen.min():,.0f} to {seen.max():,.0f}" if seen.size else ""
        lines = [
            f"Counts: {plural(len(self.sites), 'site')}, {plural(len(self.periods), 'period')} "
            f"({self.periods[0]} to {self.periods[-1]}), {plural(len(self.visits), 'visit')}",
            f"{plural(seen.size, 'count')}{span}, {self.values.size - seen.size:,} missing",
        ]
        if self.classes is not None:
            lines.append(f"classes: {', '.join(self.classes)}")
        if self.covariates:
            described = (f"{name} ({_describe(x)})" for name, x in self.covariates.items())
            lines.append(f"covariates: {', '.join(described)}")
        return "\n  ".join(lines)

    def select(self, sites: Any = None, *, positions: Any = None) -> "Counts":
        """Keep some sites, in the order given.

        Parameters
        ----------
        sites : str or list
            A label, several labels, or one True or False for each site.
        positions : int or list[int]
            In place of `sites`, indices from 0. A site taken again, as in a bootstrap, is
            labelled "name (2)" and so on.

        Returns
        -------
        Counts
            Those sites with their covariates, and all the periods and visits.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = sp.Counts([[[3]], [[0]], [[5]]], sites=("bog", "fen", "heath"))
        >>> counts.select(counts.values.sum(axis=(1, 2)) > 0).sites
        ('bog', 'heath')
        >>> counts.select(positions=[2, 0, 2]).sites
        ('heath', 'bog', 'heath (2)')
        """
        if (sites is None) == (positions is None):
            raise TypeError("Give either the sites' labels or their positions.")
        chosen = self._positions(sites) if positions is None else np.atleast_1d(positions)
        if chosen.size == 0:
            raise ValueError("No site is left.")
        labels = _made_unique(np.array(self.sites, dtype=object)[chosen])
        kept = {name: x[chosen] if len(x) > 1 else x for name, x in self.covariates.items()}
        return replace(self, values=self.values[chosen], sites=labels, covariates=kept, reading=())

    def drop(self, sites: Any) -> "Counts":
        """Leave out some sites.

        Parameters
        ----------
        sites : str or list
            A label, several labels, or one True or False for each site.

        Returns
        -------
        Counts
            The other sites, in their order.
        """
        return self.select(positions=np.delete(np.arange(len(self.sites)), self._positions(sites)))

    def _positions(self, sites: Any) -> NDArray[np.intp]:
        wanted = list(sites) if np.iterable(sites) and not isinstance(sites, str) else [sites]
        if wanted and all(isinstance(site, bool | np.bool_) for site in wanted):
            if len(wanted) != len(self.sites):
                raise ValueError(f"The mask has {len(wanted)} entries for {len(self.sites)} sites.")
            return np.flatnonzero(wanted)
        position = {label: i for i, label in enumerate(self.sites)}
        if absent := [site for site in wanted if site not in position]:
            raise ValueError(
                f"There is no site {absent[0]!r}. Labels are text, such as {self.sites[0]!r}; "
                "for indices use select(positions=...)."
            )
        return np.array([position[site] for site in wanted], dtype=np.intp)

    def to_frame(self) -> pd.DataFrame:
        """Give the long form: site, year, visit, stage (with classes), count and covariates.

        Returns
        -------
        pandas.DataFrame
            A row for each entry of `values`. A missed visit has one too, with NaN for its count.
        """
        axes = self._axes()
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        columns: dict[str, Any] = {"count": self.values.ravel()}
        for name, covariate in self.covariates.items():
            aligned = covariate if self.classes is None else covariate[..., None]
            columns[name] = np.broadcast_to(aligned, self.shape).ravel()
        return pd.DataFrame(columns, index=index).reset_index()

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the long form as a CSV file for `read_counts`, or without a path return its text.

        Text that a spreadsheet would run as a formula, or that would be read back as a number or
        as missing, gets a leading apostrophe, which `read_counts` takes off again.

        Parameters
        ----------
        path : str
            The path to write to. If writing fails, an earlier file of that name stays as it was.

        Returns
        -------
        str or None
            The text, if there is no `path`.

        Examples
        --------
        >>> import spomlib as sp
        >>> print(sp.Counts([[[3, None]]], sites=["bog"], periods=[2020]).to_csv())
        site,year,visit,count
        bog,2020,1,3
        bog,2020,2,NA
        """
        frame = self.to_frame().astype({"count": "Int64"})
        for name in frame.select_dtypes(exclude="number"):
            frame[name] = frame[name].map(partial(escaped, label=name in KEY_COLUMNS))
        safe = frame.rename(columns=partial(escaped, label=True))
        text = safe.to_csv(index=False, na_rep="NA", lineterminator="\n", float_format=_shortest)
        if path is None:
            return text
        # Without the mark, Excel reads UTF-8 as a Windows code page.
        write_whole(path, text if text.isascii() else "\ufeff" + text)
        return None


def _shortest(value: Any) -> str:
    return repr(float(value)).removesuffix(".0")


def _as_floats(given: Any) -> NDArray[np.float64]:
    """Copy to floats, with NaN for None, pandas' NA and masked entries."""
    array = np.asarray(given)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"they are of type {array.dtype}")
    missing = pd.isna(array) | np.ma.getmask(given)
    return np.where(missing, np.nan, array).astype(np.float64, order="C")


def _as_values(given: Any) -> NDArray[np.float64]:
    try:
        values = _as_floats(given)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            "Counts must be numbers in a rectangular array, with NaN or None for a missed "
            f"visit: {error}"
        ) from None
    if values.ndim not in (3, 4):
        hint = (
            " With one visit a period, use counts[:, :, None], and with the visits of one season, "
            "counts[:, None, :]."
        ) * (values.ndim == 2)
        raise ValueError(
            "Counts must have the shape (site, period, visit) or (site, period, visit, class), "
            f"not {values.shape}.{hint}"
        )
    if values.size == 0:
        raise ValueError(f"The counts are empty: their shape is {values.shape}.")
    values.flags.writeable = False
    return values


def _as_labels(given: Iterable[Any] | None, size: int, axis: str) -> tuple[str, ...]:
    labels = () if given is None else tuple(map(str, given))
    labels = labels or tuple(map(str, range(1, size + 1)))
    if len(labels) != size:
        raise ValueError(f"The counts have {size} {axis}, but {len(labels)} labels for them.")
    if len(set(labels)) < size:
        raise ValueError(f"Two {axis} have the label {Counter(labels).most_common(1)[0][0]!r}.")
    return labels


def _as_periods(given: Iterable[Any], size: int) -> tuple[int, ...]:
    labels = tuple(given) or tuple(range(1, size + 1))
    periods = tuple(range(int(labels[0]), int(labels[0]) + size))
    if labels != periods:
        raise ValueError(
            f"The periods must be {size} consecutive whole numbers, not {labels}. "
            "A year without a survey is a period whose counts are NaN."
        )
    return periods


def _as_covariate(name: str, given: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    if not isinstance(name, str) or name in KEY_COLUMNS:
        raise ValueError(f"A covariate's name must be text, and none of {KEY_COLUMNS}: {name!r}.")
    array = np.asanyarray(given, dtype=None if isinstance(given, np.ndarray) else object)
    if array.dtype.kind in "OU" and any(isinstance(x, str) for x in array.flat):
        text = [None if pd.isna(x) else str(x) for x in array.flat]
        array = np.array(text, dtype=object).reshape(array.shape)
    else:
        try:
            array = _as_floats(array)
        except (TypeError, ValueError):
            raise ValueError(f"The covariate {name!r} must hold numbers or text.") from None
        if np.isinf(array).any():
            raise ValueError(f"The covariate {name!r} has an infinite value.")
    padded: NDArray[Any] = array.reshape(array.shape + (1,) * (3 - array.ndim))
    if padded.ndim > 3 or any(n not in (1, m) for n, m in zip(padded.shape, shape, strict=True)):
        raise ValueError(
            f"The covariate {name!r} has the shape {array.shape}, but (site, period, visit) is "
            f"{shape}. Give it length 1 along an axis where it does not vary."
        )
    padded.flags.writeable = False
    return padded


def _made_unique(labels: Iterable[str]) -> tuple[str, ...]:
    unique: dict[str, None] = {}
    copies: Counter[str] = Counter()
    for label in labels:
        candidate = label
        while candidate in unique:
            copies[label] += 1
            candidate = f"{label} ({copies[label] + 1})"
        unique[candidate] = None
    return tuple(unique)


def _describe(covariate: NDArray[Any]) -> str:
    axes = [axis for axis, n in zip(KEY_COLUMNS, covariate.shape, strict=False) if n > 1]
    varies = "by visit" if "visit" in axes else f"by {' and '.join(axes)}" if axes else "constant"
    return f"text, {varies}" if covariate.dtype == object else varies
