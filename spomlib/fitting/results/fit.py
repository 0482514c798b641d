"""A fitted model of counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.types import Array, Seed
from spomlib.surveys.counts import Counts

from ..diagnostics.advice import remedy
from ..diagnostics.residuals import LABELS, by_source, quantile_residuals
from ..posterior import Posterior
from ..protocol import Model, Simulation
from ..uncertainty import bootstrap as bootstrap
from ..uncertainty import sandwich
from ..uncertainty.bootstrap import Resampling
from . import abundance, forecast, indices, sensitivity
from .estimates import Estimates
from .forecast import Forecast


class Fit(Estimates):
    """A model fitted to counts, as a model's `fit` or `load_fit` returns it.

    Examples
    --------
    >>> import spomlib as sp
    >>> model = sp.OpenPopulation("constant")
    >>> survey = model.simulate(sites=200, periods=8, visits=3, rng=1,
    ...                         abundance=5, survival=0.7, recruitment=1.5, detection=0.4)
    >>> fit = model.fit(survey.counts)
    >>> fit.converged, round(fit.rates["survival"], 1)
    (True, 0.7)
    """

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.solution.likelihood.model

    @property
    def counts(self) -> Counts:
        """The counts that it was fitted to."""
        return self.solution.counts

    def fitted(self) -> pd.DataFrame:
        """Each count made, beside its mean under the model before any count is seen."""
        table = self.counts.to_frame().assign(fitted=self.solution.fitted().ravel())
        return table[table["count"].notna()].reset_index(drop=True)

    def residuals(self) -> pd.DataFrame:
        """`fitted`, with the residual, and that over √fitted as `pearson`.

        A count varies more than a Poisson number wherever animals reproduce or the first period is
        overdispersed, so judge their spread by `goodness_of_fit`.
        """
        table = self.fitted()
        residual = table["count"] - table["fitted"]
        return table.assign(
            residual=residual, pearson=(residual / np.sqrt(table["fitted"])).fillna(0)
        )

    def quantile_residuals(self, rng: Seed = 0) -> pd.DataFrame:
        """Each count made, with its quantile given all earlier counts, as a normal score.

        Under the model these are independent and standard normal, however small the counts. A
        count covers a range of quantiles, from which `rng` draws one. Random effects are taken
        at their predicted values, which narrows the residuals a little.
        """
        values = self._quantile_residuals(rng)
        table = self.counts.to_frame().assign(residual=values.ravel())
        return table[table["count"].notna()].reset_index(drop=True)

    def checks(self) -> pd.DataFrame:
        """The diagnostics that every fit runs: goodness-of-fit tests for variation left out.

        The sources are "years" (environmental stochasticity), "sites" (heterogeneity among them),
        "visits" (overdispersed detection) and "jumps" (overdispersed changes of abundance). For
        each there is the `rate` in which it shows most, a `p_value`, a `verdict`, and the `option`
        that allows for it. A test fails below 0.045, 0.025, 0.005 and 0.005 in that order, and the
        fit then warns.

        Counts can also vary too little, as those of territorial animals do. The test that shows it
        most then fails with `underdispersed` true. Its p-value, below 0.005, is that of so small a
        sum of squares of the `quantile_residuals`. No option allows for that.
        """
        checks = self.solution.checks
        options = [remedy(self.solution.likelihood, check) for check in checks]
        table = pd.DataFrame(checks).set_index("source").drop(columns="other_tail")
        table.insert(3, "option", options)
        return table

    def sensitivity(self, *, level: float = 0.95) -> pd.DataFrame:
        """Fit again with each source of `checks` added in turn, to see how much the answers move.

        The rows give AIC, growth with a confidence interval, and the last year's total (of animals,
        or of occupied patches) with a credible interval. Growth is the rate with the role "growth",
        at mean covariates: of the library's dynamics, the rate of that name. In a model that
        estimates none it is the mean yearly factor of the total, with no interval; nor has a total
        over stages one. The `note` says what is still wrong with a fit. The last columns are
        the `trend`, with its credible interval.
        """
        return sensitivity.sensitivity_table(self.solution, level)

    def sandwich(self, *, level: float = 0.95) -> pd.DataFrame:
        """Sandwich standard errors and confidence intervals, on the link scale.

        They rest on the spread between sites, so they hold for a wrong model, given some dozens of
        independent sites. They mend neither a biased estimate nor the effect of years that all
        sites share.
        """
        return sandwich.by_site(self.solution, self.coefficients, level)

    def posterior(self) -> Posterior:
        """The distribution of abundance or occupancy given the data, at the estimates."""
        return self.solution.posterior()

    def abundance(self, *, total: bool = False, level: float = 0.95) -> pd.DataFrame:
        """The mean, sd and credible interval of the latent state, by site, year and any stage.

        That state is abundance or, in an occupancy model, 1 for an occupied patch and 0 for an
        empty one. By site, the estimates are taken as known, with a warning if large counts make
        that unsafe. In the `total` over sites their error matters more than the posterior's spread,
        so there it is included: by the delta method, and for a rate on its boundary by the profile
        likelihood. A total that is not identifiable runs from the number seen to infinity, or to
        every patch. It is over all the survey's sites, even one that has no count.

        Parameters
        ----------
        total : bool
            Whether to add up the sites. By default each has its own rows.
        level : float
            The probability of the credible interval, 0.95 by default.

        Returns
        -------
        pandas.DataFrame
            The columns `site` (unless in total), `year` and any `stage`, and then `mean`, `sd`,
            `lower` and `upper`.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.abundance(total=True).round(1)
           year  mean   sd  lower  upper
        0     1  24.8  3.3     20     33
        1     2  28.8  2.9     24     35
        2     3  33.3  3.9     27     42
        """
        if total:
            return abundance.in_total(self.solution, level)
        return abundance.by_site(self.solution, level)

    def index(self, base: int | None = None, level: float = 0.95) -> pd.DataFrame:
        """The population index: each year's total at the surveyed sites, over that of a base year.

        The total is of all stages together, or of occupied patches. A detection that is wrong by
        the same factor in every year cancels, so the index is far more robust than the total. Its
        interval is normal on the log scale. It holds the uncertainty of the numbers given the
        counts, and that of the estimates.

        Parameters
        ----------
        base : int or None
            The year whose index is 1; by default the first.
        level : float
            The probability of the credible interval, 0.95 by default.

        Returns
        -------
        pandas.DataFrame
            By year, the columns `estimate`, `lower` and `upper`.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.index().round(2)
              estimate  lower  upper
        year
        1         1.00   1.00   1.00
        2         1.16   0.88   1.53
        3         1.34   0.93   1.93
        """
        return indices.index(self.solution, base, level)

    def trend(
        self, first: int | None = None, last: int | None = None, level: float = 0.95
    ) -> pd.Series:
        """The yearly factor of change in the total: 0.97 is a decline of 3% a year.

        It is exp of the least-squares slope of log(total) on the year, with the totals of `index`.
        So it tells what happened at these sites in these years, whatever the model's dynamics. For
        what to expect of other years, see the rates or `forecast`.

        Parameters
        ----------
        first : int or None
            The first year of the line; by default that of the survey.
        last : int or None
            Its last year, likewise.
        level : float
            The probability of the credible interval, 0.95 by default.

        Returns
        -------
        pandas.Series
            The `estimate`, and the `lower` and `upper` ends of its interval.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.trend().round(2).to_dict()
        {'estimate': 1.16, 'lower': 0.97, 'upper': 1.39}
        """
        return indices.trend(self.solution, first, last, level)

    def simulate(self, rng: Seed = None) -> Simulation:
        """Draw a survey at the estimates, with the same covariates and the same missed visits.

        Random effects are drawn afresh.
        """
        return bootstrap.simulate(self.solution, np.random.default_rng(rng))

    def forecast(
        self,
        years: int,
        *,
        covariates: Mapping[str, Any] | None = None,
        draws: int = 100,
        paths: int = 20,
        rng: Seed = None,
    ) -> Forecast:
        """Simulate the years after the survey, as in a population viability analysis.

        A site keeps its own random effects, and each path draws new ones for its years.

        Parameters
        ----------
        years : int
            How many years to go on from the last.
        covariates : dict[str, numpy.typing.ArrayLike] or None
            Future values of the covariates of the dynamics, each to broadcast against (site,
            interval), where the first interval begins in the survey's last year. Those that
            never varied over the years keep their values, and `year` runs on.
        draws : int
            Sets of rates, 100 by default, from the normal approximation to the estimates'
            error, less any that the likelihood rules out. With 0, the estimates are taken as
            known.
        paths : int
            Paths for each set of rates, 20 by default.
        rng : int or numpy.random.Generator or None
            A seed or a generator. With None, each call draws afresh.

        Returns
        -------
        Forecast
            With draws × paths trajectories, each of years + 1 states from the survey's last
            year.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.forecast(10, draws=5, paths=4, rng=1).paths.shape
        (20, 3, 11)
        """
        scenario = forecast.as_surveyed(self.solution)
        return forecast.simulate(self.solution, scenario, years, covariates, draws, paths, rng)

    def goodness_of_fit(
        self,
        replicates: int = 200,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Resampling:
        """Compare the counts with surveys simulated from the fit, each fitted again.

        The statistics are Pearson's χ², Freeman and Tukey's, the number of zeros, and the sum of
        squared differences between the visits of one period. Each p-value is two-sided, and
        `ratio`, observed over simulated, is ĉ for χ².

        Parameters
        ----------
        replicates : int
            The number of surveys that are fitted, 200 by default.
        rng : int or numpy.random.Generator or None
            A seed or a generator. The result depends on it alone, however the work is shared
            out.
        n_jobs : int or None
            The number of processes. The work runs on joblib, so with None
            ``joblib.parallel_config`` chooses where, a Dask cluster included.
        progress : bool
            Whether to show a progress bar, as by default.

        Returns
        -------
        Resampling
            Its summary has a row for each statistic, and the columns `observed`, `simulated`,
            `ratio` and `p_value`.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.goodness_of_fit(5, rng=1).summary["observed"].round(2).to_dict()
        {'chi_square': 13.74, 'freeman_tukey': 3.71, 'zeros': 0.0, 'between_visits': 15.5}
        """
        return bootstrap.goodness_of_fit(self.solution, replicates, rng, n_jobs, progress)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Resampling:
        """Fit again to sites drawn with replacement, for errors that lean less on the model.

        Where sites are not independent, through dispersal or the effects of years, each replicate
        is a simulated survey.

        Parameters
        ----------
        replicates : int
            As in `goodness_of_fit`.
        rng : int or numpy.random.Generator or None
            As in `goodness_of_fit`.
        n_jobs : int or None
            As in `goodness_of_fit`.
        progress : bool
            As in `goodness_of_fit`.

        Returns
        -------
        Resampling
            Its summary has each coefficient's `estimate`, its standard error `se`, and the
            `lower` and `upper` ends of a 95% percentile confidence interval, on the link scale.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.bootstrap(5, rng=1).samples.shape  # (replicate, coefficient)
        (5, 2)
        """
        return bootstrap.over_sites(self.solution, replicates, rng, n_jobs, progress)

    def plot_abundance(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw total abundance, or the occupied patches, by year with credible intervals.

        Parameters
        ----------
        level : float
            The probability of the credible interval, 0.95 by default.
        ax : matplotlib.axes.Axes or None
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.plot_abundance(level=0.8).get_ylabel()
        'total abundance'
        """
        from spomlib.plots import trajectory

        totals = self.abundance(total=True, level=level)
        return trajectory(totals, ax, patches=self.model.ceiling < np.inf)

    def plot_index(self, base: int | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the population `index` with its credible intervals, and the line of the `trend`.

        Parameters
        ----------
        base : int or None
            The year whose index is 1; by default the first.
        level : float
            The probability of the credible interval, 0.95 by default.
        ax : matplotlib.axes.Axes or None
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.plot_index(base=3).get_ylabel()
        'population index'
        """
        from spomlib.plots import population_index

        return population_index(self.index(base, level), ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draw the Pearson residuals by year. A year whose mean stands off 0 is badly fitted."""
        from spomlib.plots import residuals

        return residuals(self.residuals(), ax)

    def plot_quantile_residuals(
        self, source: str | None = None, *, rng: Seed = 0, ax: Any = None
    ) -> Any:
        """Draw `quantile_residuals`, or the sums or contrasts of them that one source spreads out.

        Under the model each point lies in the grey band with probability 0.95.

        Parameters
        ----------
        source : str or None
            "years", "sites", "visits" or "jumps". By default the residuals themselves are
            drawn.
        rng : int or numpy.random.Generator or None
            As in `quantile_residuals`, and 0 by default.
        ax : matplotlib.axes.Axes or None
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.plot_quantile_residuals("visits").get_ylabel()
        'contrast between visits'
        """
        from spomlib.plots import against_normal, by_year

        if source not in LABELS:
            raise ValueError(f"source must be years, sites, visits or jumps, not {source!r}")
        values = self._quantile_residuals(rng)
        scores = values if source is None else by_source(values)[source]
        if source == "years":
            return by_year(scores, self.counts.periods, LABELS[source], ax)
        return against_normal(scores, LABELS[source], ax)

    def _quantile_residuals(self, rng: Seed) -> Array:
        survey = self.solution.likelihood.survey
        return quantile_residuals(self.model, survey, self.solution.rates(), rng)
