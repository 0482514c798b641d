"""What a manager asks of a fitted landscape: metapopulation capacity, scenarios and maps."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.types import Array, Seed
from spomlib.fitting.results.fit import Fit
from spomlib.fitting.results.forecast import (
    AS_COVARIATES,
    Forecast,
    Scenario,
    future_designs,
    simulate,
)
from spomlib.fitting.results.prediction import normal_quantile

from . import projection

_LACK = "the dynamics need {name}: give it as a column of patches"


class OccupancyFit(Fit):
    """A fitted `PatchOccupancy`. A scenario is an edited copy of its table of `patches`."""

    @property
    def patches(self) -> pd.DataFrame:
        """A row for each patch, with its coordinates and the covariates that never change.

        Drop rows to remove patches, add rows for new ones, or edit values to move or improve
        them, and give the result as `patches` to the methods below.
        """
        sites, model = self.counts.sites, self._model
        steady = {name: x.ravel() for name, x in self.counts.covariates.items() if x.size == len(x)}
        if not model.independent_sites:
            steady |= zip(model.axis_names, model.positions.T, strict=True)
        columns = {name: np.broadcast_to(x, len(sites)) for name, x in steady.items()}
        return pd.DataFrame(columns, pd.Index(sites, name="site"))

    def projected(self, level: float = 0.95) -> pd.DataFrame:
        """By year, the probability of occupancy from the rates alone, averaged over the sites.

        The columns are `estimate`, and the `lower` and `upper` confidence limits. It describes
        sites like these. For the number of these very sites that was occupied, given their records,
        see `abundance`. With dispersal it is the mean of 256 simulated paths, with a fixed seed.
        """
        return projection.projected(self.solution, level, turnover=False)

    def turnover(self, level: float = 0.95) -> pd.DataFrame:
        """From the second year, the share of the occupied sites that were empty a year before.

        Like `projected`, it comes from the rates alone, and it has the same columns.
        """
        return projection.projected(self.solution, level, turnover=True)

    def capacity(self, patches: pd.DataFrame | None = None, *, level: float = 0.95) -> pd.Series:
        """The metapopulation capacity, with a confidence interval.

        Random effects of years are taken as 0. Give a covariate that varies over the years as a
        column of `patches`. The interval is by the delta method, on the log scale.

        Parameters
        ----------
        patches : pandas.DataFrame or None
            A scenario: an edited copy of `patches`. By default, the patches as surveyed.
        level : float
            The probability of the confidence interval, 0.95 by default.

        Returns
        -------
        pandas.Series
            The `estimate`, and the `lower` and `upper` confidence limits.

        Examples
        --------
        >>> import spomlib as sp
        >>> import numpy as np
        >>> model = sp.PatchOccupancy([[0, 0], [1, 0], [2, 0], [4, 0]])
        >>> seen = [[1, 1, 0, 1, 1], [1, 0, 1, 1, 1], [0, 1, 1, 1, 0], [1, 1, 0, 0, 0]]
        >>> fit = model.fit(np.array(seen)[..., None], distance=1, colonization=0, detection=1)
        >>> fit.capacity(fit.patches.query("x < 3")).round(1).to_dict()
        {'estimate': 4.9, 'lower': 0.8, 'upper': 29.0}
        """
        quantile, point, step = normal_quantile(level), self.solution.estimate, 1e-4
        model, table = self._scenario(patches)
        self.solution.repeat_grave_warnings()
        steady = np.ones(len(point), bool)
        for group, at in self.solution.likelihood.shared.items():
            dynamic = group.parameter.level == "interval"
            steady[len(self.coefficients) :][at] = dynamic and group.by != "year"
        axes = [x for x in self.solution.error_axes.T if x[steady].any()]
        estimate, *moved = (
            model.capacity(**self._steady_rates(table, at))
            for at in [point, *(point + step * axis for axis in axes)]
        )
        error = np.linalg.norm(np.subtract(moved, estimate) / (estimate or 1)) / step
        with np.errstate(over="ignore"):  # An upper limit may be infinite.
            ends = estimate * np.exp(quantile * error * np.array([0, -1, 1]))
        return pd.Series(ends, ["estimate", "lower", "upper"], name="capacity")

    def patch_values(self, patches: pd.DataFrame | None = None) -> pd.Series:
        """The metapopulation capacity that is lost without each patch, at the estimates."""
        model, table = self._scenario(patches)
        values = model.patch_values(**self._steady_rates(table, self.solution.estimate))
        return pd.Series(values, table.index, name="capacity lost without the patch")

    def forecast(
        self,
        years: int,
        *,
        patches: pd.DataFrame | None = None,
        covariates: Mapping[str, Any] | None = None,
        draws: int = 100,
        paths: int = 20,
        rng: Seed = None,
    ) -> Forecast:
        """Simulate occupancy as `Fit.forecast` does, among `patches`. A new patch starts empty.

        Parameters
        ----------
        years : int
            How many years to go on from the last.
        patches : pandas.DataFrame or None
            A scenario: an edited copy of `patches`. By default, the patches as surveyed.
        covariates : dict[str, numpy.typing.ArrayLike] or None
            As in `Fit.forecast`.
        draws : int
            As in `Fit.forecast`.
        paths : int
            As in `Fit.forecast`.
        rng : int or numpy.random.Generator or None
            As in `Fit.forecast`.

        Returns
        -------
        Forecast
            With draws × paths trajectories, each of years + 1 states from the survey's last
            year.

        Examples
        --------
        >>> import spomlib as sp
        >>> import numpy as np
        >>> model = sp.PatchOccupancy([[0, 0], [1, 0], [2, 0], [4, 0]])
        >>> seen = [[1, 1, 0, 1, 1], [1, 0, 1, 1, 1], [0, 1, 1, 1, 0], [1, 1, 0, 0, 0]]
        >>> fit = model.fit(np.array(seen)[..., None], distance=1, colonization=0, detection=1)
        >>> fit.forecast(5, patches=fit.patches.query("x < 3"), draws=0).paths.shape
        (20, 3, 6)
        """
        if self._model.independent_sites and patches is None:
            return super().forecast(years, covariates=covariates, draws=draws, paths=paths, rng=rng)
        model, table = self._scenario(patches)
        lack = f"{_LACK}, or {AS_COVARIATES}"
        scenario = Scenario(model, tuple(table.index), _columns(table), lack, compact=True)
        return simulate(self.solution, scenario, years, covariates, draws, paths, rng)

    def plot_projected(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw `projected` by year, with its confidence intervals.

        Parameters
        ----------
        level : float
            The probability of the confidence interval, 0.95 by default.
        ax : matplotlib.axes.Axes or None
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.

        Examples
        --------
        >>> import spomlib as sp
        >>> import numpy as np
        >>> seen = [[1, 1, 0, 1, 1], [1, 0, 1, 1, 1], [0, 1, 1, 1, 0], [1, 1, 0, 0, 0]]
        >>> model = sp.PatchOccupancy(phases="simultaneous")
        >>> fit = model.fit(np.array(seen)[..., None], detection=1)
        >>> fit.plot_projected().get_ylabel()
        'projected occupancy'
        """
        from spomlib.plots import yearly

        return yearly(self.projected(level), "projected occupancy", ax)

    def plot_turnover(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw `turnover` by year, with its confidence intervals.

        Parameters
        ----------
        level : float
            The probability of the confidence interval, 0.95 by default.
        ax : matplotlib.axes.Axes or None
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.

        Examples
        --------
        >>> import spomlib as sp
        >>> import numpy as np
        >>> seen = [[1, 1, 0, 1, 1], [1, 0, 1, 1, 1], [0, 1, 1, 1, 0], [1, 1, 0, 0, 0]]
        >>> model = sp.PatchOccupancy(phases="simultaneous")
        >>> fit = model.fit(np.array(seen)[..., None], detection=1)
        >>> fit.plot_turnover().get_ylabel()
        'turnover'
        """
        from spomlib.plots import yearly

        return yearly(self.turnover(level), "turnover", ax)

    def plot_map(
        self, values: Any = None, *, patches: pd.DataFrame | None = None, ax: Any = None
    ) -> Any:
        """Draw the patches, coloured by some value.

        Parameters
        ----------
        values : numpy.typing.ArrayLike or pandas.Series or None
            One number for each patch, or a Series by the patches' names. Its name labels the
            colours, and a patch that it lacks is left hollow. By default, the last probability
            of occupancy.
        patches : pandas.DataFrame or None
            A scenario: an edited copy of `patches`. By default, the patches as surveyed.
        ax : matplotlib.axes.Axes or None
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.

        Examples
        --------
        >>> import spomlib as sp
        >>> import numpy as np
        >>> model = sp.PatchOccupancy([[0, 0], [1, 0], [2, 0], [4, 0]])
        >>> seen = [[1, 1, 0, 1, 1], [1, 0, 1, 1, 1], [0, 1, 1, 1, 0], [1, 1, 0, 0, 0]]
        >>> fit = model.fit(np.array(seen)[..., None], distance=1, colonization=0, detection=1)
        >>> fit.plot_map(fit.patch_values()).get_xlabel()
        'x'
        """
        from spomlib.plots import patch_map

        model, table = self._scenario(patches)
        if values is None:
            name = f"probability of occupancy in {self.counts.periods[-1]}"
            values = pd.Series(self.posterior().mean[:, -1], self.counts.sites, name=name)
        elif not isinstance(values, pd.Series):
            values = pd.Series(values, table.index)
        elif not values.index.astype(str).isin(table.index).any():
            raise ValueError(f"the values must be indexed by patch, such as {table.index[0]!r}")
        values = values.rename(str).reindex(table.index).astype(float)
        return patch_map(table[list(model.axis_names)], values, model.degrees, ax)

    @property
    def _model(self) -> Any:
        return self.model

    def _scenario(self, patches: pd.DataFrame | None) -> tuple[Any, pd.DataFrame]:
        """The model at the table's coordinates, and that table with its names as text."""
        if self._model.independent_sites:
            raise ValueError("this needs a model with coordinates: PatchOccupancy(('x', 'y'))")
        if patches is None:
            return self._model, self.patches
        axes = list(self._model.axis_names)
        if not isinstance(patches, pd.DataFrame) or not set(axes) <= set(patches) or patches.empty:
            raise ValueError(f"patches must be a table like fit.patches, with the columns {axes}")
        table = patches.set_axis(patches.index.astype(str)).rename_axis("site")
        if table.index.has_duplicates:
            raise ValueError(f"two patches are named {table.index[table.index.duplicated()][0]!r}")
        # Row numbers could pass for names, and so give each patch its neighbour's history.
        if patches.index.dtype.kind in "iu" and patches.index.name is None:
            raise ValueError("index the patches by name, as fit.patches is, and not by row number")
        if not table.index.isin(self.counts.sites).any():
            raise ValueError(f"no patch has a name from the survey, like {self.counts.sites[0]!r}")
        for name, rate in self.solution.likelihood.fixed.items():
            if rate.ndim == 2 and len(rate) > 1:
                raise ValueError(f"{name} was fixed patch by patch: a scenario needs its formula")
        if unplaced := list(table.index[table[axes].isna().any(axis=1)]):
            raise ValueError(f"patch {unplaced[0]!r} lacks a coordinate")
        if idle := self._idle_edits(table.drop(columns=axes)):
            why = "no formula of the dynamics uses it"
            warnings.warn(f"the scenario's {', '.join(idle)} has no effect: {why}", stacklevel=3)
        return self._model.placed_at(table[axes]), table

    def _idle_edits(self, table: pd.DataFrame) -> list[str]:
        """The columns that are new or changed, though the dynamics do not depend on them."""
        dynamic = [p for p in self.solution.likelihood.own if p.parameter.level == "interval"]
        now, used = (
            self.patches,
            {name for p in dynamic for name in p.formula.variables + p.formula.groups},
        )
        kept = now.index.intersection(table.index)

        def edited(name: Any) -> bool:
            before, after = now.loc[kept, name].dropna().align(table[name], join="left")
            if before.dtype.kind == "f":
                return not np.allclose(before, pd.to_numeric(after, errors="coerce"), atol=0)
            return bool((before.astype(str) != after.astype(str)).any())

        return [str(x) for x in table if x not in used and (x not in now or edited(x))]

    def _steady_rates(self, table: pd.DataFrame, point: Array) -> dict[str, Array]:
        future = future_designs(self.solution, _columns(table), {}, (len(table), 1), _LACK)
        future = future._replace(
            groups={x: at for x, at in future.groups.items() if x.by != "year"}
        )
        return self.solution.likelihood.natural(future.linked(self.solution, point))


def _columns(table: pd.DataFrame) -> dict[str, Any]:
    return {str(name): x.to_numpy()[:, None] for name, x in table.reset_index().items()}
