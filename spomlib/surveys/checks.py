"""Signs in the finished counts that a column was given the wrong role. Each draws a warning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .options import ROLES, warn

#: With fewer counts, the patterns below arise by chance.
ENOUGH = 10


def question(values: NDArray[np.float64], axes: dict[str, Any], origins: dict[str, str]) -> None:
    """`values` has the axes of `ROLES`, and no zeros filled in."""
    made, counts = ~np.isnan(values), np.nan_to_num(values)
    for axis, role in enumerate(ROLES):
        if made.sum() >= ENOUGH and len(axes[role]) > 1 and made.sum(axis).max() == 1:
            roles = "; ".join(f"{x}s from {origins[x]}" for x in ROLES if x in origins)
            warn(
                f"No two counts differ in their {role} alone, as in a repeated survey they would. "
                f"The reading was: {roles}. Rename a column that has the wrong role."
            )
            break
        each = np.moveaxis(counts, axis, 0).reshape(len(axes[role]), -1)
        total = each.sum(axis=1).argmax()
        parts = (each > 0).sum(axis=0) - 1
        is_sum = role != "year" and (2 * each[total] == each.sum(axis=0)).all()
        if is_sum and (parts > 1).sum() > 1 and each[total].sum() >= ENOUGH:
            warn(
                f"The {role} {axes[role][total]!r} is the sum of the others. Delete it if a total."
            )
    repeated = made.sum(axis=(1, 2, 3)) > 1
    steady = counts.max(axis=(1, 2, 3)) == np.where(made, values, np.inf).min(axis=(1, 2, 3))
    if steady[repeated].all() and len(np.unique(counts[repeated])) > 3 and made.sum() >= ENOUGH:
        warn(
            f"The counts, from {origins['count']}, never change within a site. "
            "If that is a covariate, name the counts with count=."
        )
