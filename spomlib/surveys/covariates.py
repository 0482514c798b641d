"""A covariate's value beside each count, stored along the axes where it varies."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .cells import Column
from .names import plain

OF_THE_SITE = {"elevation", "elev", "altitude", "latitude", "lat", "longitude", "lon"}


def stored(
    name: str,
    column: Column,
    values: NDArray[Any],
    index: tuple[NDArray[np.int64], ...],
    counts: NDArray[np.float64],
    sites: list[str],
    fixed: bool | None,
) -> NDArray[Any]:
    """The smallest array that holds the values, and invents none for a visit that was made.

    One that is `fixed` may not change within a site. With None, that is judged from its name and
    its values.
    """
    present = ~pd.isna(values)

    def along(*axes: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.bool_]]:
        """An array of each group's first value, that beside each count, and where they differ."""
        shape = [counts.shape[axis] if axis in axes else 1 for axis in range(3)]
        groups = np.ravel_multi_index([index[axis] * (axis in axes) for axis in range(3)], shape)
        array = np.full(shape, None if values.dtype == object else np.nan)
        filled, first = np.unique(groups[present], return_index=True)
        array.flat[filled] = values[present][first]
        return array, array.flat[groups], present & (values != array.flat[groups])

    site = index[0]
    by_site, _, changes = along(0)
    # It seems fixed if it differs between sites, and changes in so few that they look like slips.
    changing = np.unique(site[changes])
    rows = np.bincount(site[present & ~np.isin(site, changing)], minlength=len(sites))
    steady = by_site.ravel()[rows >= 3]
    few = len(changing) <= max(1, len(steady) / 20)
    seems_fixed = few and len(set(steady)) > 1 and present.mean() > 0.5
    if fixed or (fixed is None and (seems_fixed or plain(name) in OF_THE_SITE)):
        if not changes.any():
            return by_site
        here = np.flatnonzero(present & (site == site[changes.argmax()]))
        is_usual = values[here] == pd.Series(values[here]).value_counts().idxmax()
        odd, usual = here[is_usual.argmin()], here[is_usual.argmax()]
        hint = " If it may change, list those that may not, or none, with site_covariates=."
        hint += " If the table has several sites, name their column with site=." * (len(sites) == 1)
        column.fail(
            odd,
            f"this site covariate changes within site {sites[site[odd]]}: it is "
            f"{column.cells[odd]!r} here and {column.cells[usual]!r} in row {column.rows[usual]}."
            + ("" if fixed else hint),
        )
    unknown = ~np.isnan(counts[index]) & ~present
    for axes in ((), (0,), (1,), (2,), (0, 1), (0, 1, 2)):
        array, expected, changes = along(*axes)
        if not changes.any() and (len(axes) == 3 or pd.isna(expected[unknown]).all()):
            return array
    column.fail(
        changes.argmax(),
        "this covariate differs between the stages of one visit. Make them agree, or list the "
        "covariates to keep with covariates=.",
    )
