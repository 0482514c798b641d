"""Warnings of signs, in the arrays, that a column was given the wrong role."""

from typing import Any

import numpy as np

from .cells import Column, is_missing, is_number
from .dates import holds_dates
from .options import ROLES, Options, listed, warn
from .tidy import NUMBERED, Tidy

#: With fewer counts, the patterns arise by chance.
ENOUGH = 10


def question(values: Any, axes: dict[str, Any], tidy: Tidy, options: Options) -> None:
    """`values` has the axes of `ROLES`, and no zeros filled in."""
    made, origins = ~np.isnan(values), tidy.origins
    for axis, role in enumerate(ROLES):
        if made.sum() >= ENOUGH and len(axes[role]) > 1 and made.sum(axis).max() == 1:
            roles = "; ".join(f"{x}s from {origins[x]}" for x in ROLES if x in origins)
            warn(
                f"No two counts differ in their {role} alone, as in a repeated survey they would. "
                f"The reading was: {roles}. Rename a column that has the wrong role."
            )
            break
        each = np.moveaxis(np.nan_to_num(values), axis, 0).reshape(len(axes[role]), -1)
        top = each.sum(axis=1).argmax()
        of_several = ((each > 0).sum(axis=0) > 2).sum() > 1 and each[top].sum() >= ENOUGH
        if of_several and (2 * each[top] == each.sum(axis=0)).all():
            warn(f"The {role} {axes[role][top]!r} is the sum of the others. Delete a total.")

    def may_be_sites(name: str, column: Column) -> bool:
        kinds = column.distinct()
        if not all(is_number(x) or is_missing(x, options.missing) for x in kinds):
            return len(kinds) > max(1, len(values) / 2) and not holds_dates(name, kinds)
        if "site" in origins:  # numbers that the rows' own would be mistaken for
            return {*map(str, kinds)} == {*axes["site"]} and not column.numbers_the_rows()
        return "dates" in origins.get("visit", "") and 1 < len(kinds) <= len(column.cells) / 2

    reading = origins.get("site", "all rows are of one")
    answered = options.covariates is not None or options.sites_across is False
    if answered or ("site" in origins and reading != NUMBERED):
        return
    if names := listed((k for k, x in tidy.covariates.items() if may_be_sites(k, x)), " or "):
        warn(
            f"No column is recognised as the site ({reading}). If {names} holds the sites, "
            "name it with site=. If not, list the covariates with covariates=."
        )
