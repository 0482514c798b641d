"""From a user's coordinates to points whose distances mean something."""

from typing import Any

import numpy as np

from spomlib.common.types import Array
from spomlib.surveys.counts import Counts

_EARTH_RADIUS_KM = 6371.0088


def angle_of(name: str) -> str | None:
    """Which of longitude and latitude a column holds, where its name says so."""
    words = set("".join(x if x.isalpha() else " " for x in name.lower()).split())
    for angle, short in (("longitude", {"lon", "long", "lng"}), ("latitude", {"lat"})):
        if angle in name.lower() or words & short:
            return angle
    return None


def positions_in(counts: Counts, names: tuple[str, ...]) -> Array:
    for name in names:
        if name not in counts.covariates:
            known = ", ".join(counts.covariates) or "there are none"
            raise ValueError(f"the coordinate {name!r} is not among the covariates: {known}")
        x = counts.covariates[name]
        if x.dtype == object or x.size != len(x):
            raise ValueError(f"the coordinate {name} must be one number for each patch")
        if (missing := np.flatnonzero(np.isnan(x))).size:
            raise ValueError(f"the coordinate {name} is missing at site {counts.sites[missing[0]]}")
    columns = [np.broadcast_to(counts.covariates[x].ravel(), len(counts.sites)) for x in names]
    return np.column_stack(columns)


def row_names(table: Any) -> tuple[str, ...]:
    """The patches' names in a table's index, unless it only numbers the rows."""
    if table.index.dtype.kind in "iu" and table.index.name is None:
        return ()
    return tuple(map(str, table.index))


def refuse_other_order(names: tuple[str, ...], sites: tuple[str, ...]) -> None:
    """Coordinates go by row, so a table in another order would misplace every patch."""
    unnamed = sites == tuple(str(i + 1) for i in range(len(sites)))
    if unnamed and set(names) != set(sites):
        return
    for name, site in zip(names, sites, strict=False):
        if name != site:
            raise ValueError(
                f"the coordinates have patch {name!r} in the row where the counts have {site!r}. "
                "Put them in the order of counts.sites, or join them by name: give the table to "
                "read_counts as attributes, and the names of its two columns to PatchOccupancy"
            )


def checked_positions(given: Any) -> Array:
    wanted = "coordinates must be finite numbers of shape (patch, 2), or two covariates' names"
    try:
        positions = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(wanted) from None
    if positions.shape[1:] != (2,) or not positions.size or not np.isfinite(positions).all():
        raise ValueError(wanted)
    return positions


def points_at(positions: Array, degrees: bool | None) -> Array:
    """Degrees become points on the globe, in km. A chord of 300 km is 0.01% short of its arc."""
    size, extent = np.abs(positions), np.ptp(positions, axis=0).max()
    if degrees:
        if (size > [360, 90]).any():
            raise ValueError(
                "these coordinates are too large for a longitude and a latitude, in that order. "
                "If they are distances on a map, say degrees=False"
            )
        east, north = np.radians(positions.T)
        unit = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        return _EARTH_RADIUS_KM * np.column_stack(unit)
    # A small region far from the origin, with decimals, and yet within the range of angles.
    in_range = (np.sort(size.max(axis=0)) <= [90, 180]).all()
    if degrees is None and in_range and size.min(axis=0).max() > 1.2 * extent and (size % 1).any():
        raise ValueError(
            "these coordinates look like degrees, which are not distances. Say degrees=True if "
            "they are longitude and latitude, in that order, or degrees=False if they are not"
        )
    return positions
