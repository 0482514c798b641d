"""What every fit offers: estimates, confidence intervals, and predictions of the rates."""

import html
import os
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from spomlib.common.progress import EVALUATIONS, progress
from spomlib.common.types import Array

from ..design.predictor import LINKS
from ..messages import FitWarning
from ..optimize.trust_region import with_curvature
from ..solution import Solution
from ..uncertainty.profile import profile_end
from . import prediction
from .interpretation import far_intercepts
from .prediction import normal_quantile, wald_degrees, wald_quantiles
from .saving import save


class Estimates:
    """Maximum-likelihood estimates: what every `Fit` says of its rates."""

    #: Whether the likelihood leaves the first year out.
    first_year_given = False

    def __init__(self, _solution: Solution) -> None:
        self.solution = _solution
        self._likelihood, self._mle = _solution.likelihood, _solution.mle

    @property
    def method(self) -> str:
        """Either "exact", or the name of the approximation to the likelihood of given rates."""
        return self._likelihood.model.method_for(self._likelihood.survey, self.solution.rates())

    @property
    def log_likelihood(self) -> float:
        """Its value at the estimates, without any priors."""
        return self._mle.log_likelihood

    @property
    def degrees_of_freedom(self) -> int:
        """The number of coefficients, less any that merely repeat others."""
        return self._likelihood.basis.shape[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better."""
        return 2 * (self.degrees_of_freedom - self.log_likelihood)

    @property
    def aicc(self) -> float:
        """AIC with the correction for small samples, whose size is the number of sites counted.

        It is infinite unless the sites outnumber the coefficients by 2 or more.
        """
        k = self.degrees_of_freedom
        spare = self._likelihood.survey.sites_counted - k - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else np.inf

    @property
    def converged(self) -> bool:
        """Whether the search ended within 0.001 of a maximum of the log-likelihood."""
        return self._mle.converged

    @property
    def warnings(self) -> list[str]:
        """The reasons, if any, not to trust the fit."""
        return list(self._mle.warnings)

    @property
    def coefficients(self) -> pd.Series:
        """The estimates on the link scale, by parameter and term."""
        return pd.Series(self._mle.beta, self._index, name="estimate", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The inverse of the observed information. A coefficient with a note has variance inf."""
        matrix = self._mle.covariance.copy()
        lost = np.flatnonzero([bool(note) for note in self._mle.notes])
        matrix[lost], matrix[:, lost] = 0, 0
        matrix[lost, lost] = np.inf
        return pd.DataFrame(matrix, self._index, self._index)

    @property
    def rates(self) -> dict[str, Any]:
        """Every rate on the natural scale, as a model's methods take it. A constant is a float.

        They hold the predicted random effects, if there are any.
        An estimated detection is NaN at a missed visit, if its formula tells that visit apart.
        """
        rates = self.solution.rates()
        rates = {name: x for name, x in rates.items() if name not in self._likelihood.unused}
        for p in (p for p in self._likelihood.predictors if p.parameter.name in rates):
            rates[p.parameter.name] = np.where(p.used, rates[p.parameter.name], np.nan)
        return {
            name: rate.item() if rate.size == 1 else rate.copy() for name, rate in rates.items()
        }

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, with its Wald confidence interval.

        The columns estimate, se, lower and upper are on the link scale. On the natural scale an
        intercept is the rate where all covariates are 0, and any other term is the factor by which
        one unit multiplies the rate, or for a probability its odds. The note says why a coefficient
        has no standard error. The standard deviation of a random effect is a parameter such as
        ``sd(growth|year)``, with a log link. Beside ``(1|year)``, a term that is the same at all
        sites rests on the few years, so its interval takes Student's t; and likewise beside any
        other grouping. With priors, the intervals are approximate credible intervals.

        The last columns are Wald's test that a coefficient is 0: `z`, the estimate over its
        standard error, and the two-sided `p_value`. A standard deviation has no such test.

        If 0 lies far outside a covariate's values, a `FitWarning` says how to centre it.
        """
        for message in far_intercepts(self.solution):
            warnings.warn(message, FitWarning, stacklevel=2)
        return self._summary(level)

    def _summary(self, level: float = 0.95) -> pd.DataFrame:
        beta, error = self._mle.beta, np.sqrt(np.diag(self.covariance))
        by_term = (wald_quantiles(self.solution, p, level) for p in self._likelihood.predictors)
        reach = np.concatenate([[], *by_term]) * error
        table = self._with_natural(beta - reach, beta + reach, np.arange(len(beta)))
        table.insert(1, "se", error)
        degrees = (wald_degrees(self.solution, p) for p in self._likelihood.predictors)
        z = beta / error
        z[list(self._likelihood.sds.values())] = np.nan
        p_value = 2 * stdtr(np.concatenate([[], *degrees]), -np.abs(z))
        return table.assign(note=self._mle.notes, z=z, p_value=p_value)

    def intervals(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        method: str = "wald",
    ) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        parameters : str or list[str] or None
            The rates whose coefficients are wanted; by default all.
        level : float
            The probability of the confidence interval, 0.95 by default.
        method : str
            "wald", the default, or "profile". A profile interval refits the model along the
            way, so it is slower, but it applies on a boundary and where the likelihood is
            skewed.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, by parameter and term. The columns `estimate`, `lower`
            and `upper` are on the link scale. Then come `natural`, `natural_lower` and
            `natural_upper`, as in `summary`.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> fit = sp.OpenPopulation("trend").fit(counts, detection=0.5)
        >>> fit.intervals("growth", method="profile").filter(like="natural").round(2)
                             natural  natural_lower  natural_upper
        parameter term
        growth    Intercept     1.16           0.84           1.56
        """
        if method not in ("wald", "profile"):
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}")
        wanted = [parameters] if isinstance(parameters, str) else parameters
        names = [self.solution.predictor(name)[0].parameter.name for name in wanted or ()]
        rows = np.flatnonzero(
            [wanted is None or name in names for name, _ in self._likelihood.names]
        )
        for message in far_intercepts(self.solution, names):
            warnings.warn(message, FitWarning, stacklevel=2)
        if method == "wald":
            return self._summary(level).iloc[rows].drop(columns=["se", "note", "z", "p_value"])
        quantile, likelihood = normal_quantile(level), self.solution.restarted()
        with progress("profiling", unit=EVALUATIONS):
            top = with_curvature(likelihood, self._mle.beta @ likelihood.to_z, likelihood.tolerance)
            lower, upper = (
                np.array(
                    [profile_end(likelihood, self._mle, top, i, end)[0] for i in rows.tolist()]
                )
                for end in (-quantile, quantile)
            )
        return self._with_natural(lower, upper, rows)

    def predict(self, parameter: str, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A rate on the natural scale, with its standard error and Wald confidence interval.

        A column that has no effect gives a `FitWarning`. The rates `abundance` and `occupancy` are
        those of the first year: for every year's, see `Fit.abundance`.

        Parameters
        ----------
        parameter : str
            The name of an estimated rate.
        data : pandas.DataFrame or dict or None
            The covariates, a column each. By default the rows are those of the survey, as far
            as the formula tells them apart. A time step has the year at its start. A random
            effect is included where `data` has its column, such as site, and is otherwise 0.
        level : float
            The probability of the confidence interval, 0.95 by default.

        Returns
        -------
        pandas.DataFrame
            The rows of `data`, with the further columns `estimate`, `se`, `lower` and `upper`.
            After a zero-inflated start, `estimate` is the mean where the site is suitable, and
            `mean_with_zeros` is the mean over all sites.

        Examples
        --------
        >>> import spomlib as sp
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> model = sp.OpenPopulation("trend")
        >>> fit = model.fit(counts, abundance=8, growth=1, detection="~ year")
        >>> fit.predict("detection", {"year": [1, 3]}).round(2)
           year  estimate    se  lower  upper
        0     1      0.51  0.11    0.3   0.72
        1     3      0.61  0.16    0.3   0.85
        """
        return prediction.predict(self.solution, parameter, data, level)

    def random_effects(self) -> pd.DataFrame:
        """The predicted effect of each level on the link scale, with its standard error."""
        return prediction.random_effects(self.solution)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its counts as JSON, for `load_fit`. A failure leaves any old file."""
        save(self.solution, path)

    def plot_effect(
        self, parameter: str, covariate: str, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draw a rate against one covariate, with the others at their median or commonest value.

        Parameters
        ----------
        parameter : str
            The name of an estimated rate.
        covariate : str
            One that its formula names.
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
        >>> counts = [[[4, 3], [6, 4], [5, 5]], [[2, 4], [3, 2], [5, 2]], [[5, 7], [8, 6], [7, 9]]]
        >>> model = sp.OpenPopulation("trend")
        >>> fit = model.fit(counts, abundance=8, growth=1, detection="~ year")
        >>> fit.plot_effect("detection", "year").get_ylabel()
        'detection'
        """
        from spomlib.plots import effect

        predictor, _ = self.solution.predictor(parameter)
        if covariate not in predictor.formula.variables:
            raise ValueError(
                f"{parameter} does not depend on {covariate}: {predictor.formula.text}"
            )
        seen = prediction.survey_rows(self.solution, predictor)[predictor.formula.variables]
        values = np.unique(seen[covariate])
        measured = values.dtype.kind == "f" and covariate not in predictor.formula.factors
        if measured and len(values) > 2:
            values = np.linspace(values[0], values[-1], 100)
        typical = {
            name: x.quantile(0.5, interpolation="lower") if x.dtype.kind in "if" else x.mode()[0]
            for name, x in seen.items()
        }
        rows = pd.DataFrame(typical | {covariate: values})
        table = prediction.at_rows(self.solution, parameter, rows, level)
        return effect(table, parameter, covariate, ax)

    def __repr__(self) -> str:
        return printed(self)

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self.heading()))
        notes = "".join(f"<p><b>{kind}:</b> {html.escape(x)}</p>" for kind, x in _remarks(self))
        return f"<div><p>{heading}</p>{notes}{self.shown().to_html(border=0)}</div>"

    def title(self) -> list[str]:
        """What was fitted to what."""
        survey = repr(self.solution.counts).splitlines()[0].removeprefix("Counts: ")
        return [repr(self._likelihood.model), survey]

    def heading(self) -> list[str]:
        """The lines above the table of estimates."""
        held = ", ".join(
            f"{name} = {rate.item():g}" if rate.size == 1 else name
            for name, rate in self._likelihood.held.items()
        )
        state = "converged" if self.converged else "not converged"
        figures = f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, {state}"
        figures += f", method {self.method}" * (self.method != "exact")
        notes = {"held fixed": held, "priors": self._likelihood.priors}
        return [*self.title(), figures, *(f"{name}: {x}" for name, x in notes.items() if x)]

    def shown(self) -> pd.DataFrame:
        """The summary as text, narrow enough for a terminal."""
        rows = [
            (
                f"{row.estimate:.4g}" if not row.note else "-",
                f"{row.se:.3g}" if not row.note else "-",
                f"{row.natural:.4g}" if not row.note else f"{round(row.natural, 2):.2g}",
                row.note or f"{row.natural_lower:.4g} to {row.natural_upper:.4g}",
            )
            for row in self._summary().to_records().view(np.recarray)
        ]
        kind = "credible" if self._likelihood.priors else "confidence"
        columns = ["link scale", "se", "natural scale", f"95% {kind} interval"]
        return pd.DataFrame(rows, self._index, columns)

    @property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_tuples(self._likelihood.names, names=["parameter", "term"])

    def _with_natural(self, lower: Array, upper: Array, rows: Any) -> pd.DataFrame:
        link = np.array([self._mle.beta[rows], lower, upper]).T
        natural = np.empty_like(link)
        for i, row in enumerate(rows):
            name, term = self._likelihood.names[row]
            predictor, _ = self.solution.predictor(name)
            is_rate = term in predictor.formula.absolute
            natural[i] = (predictor.inverse if is_rate else LINKS["log"][1])(link[i])
        columns = ["estimate", "lower", "upper", "natural", "natural_lower", "natural_upper"]
        return pd.DataFrame(np.hstack([link, natural]), self._index[rows], columns)


def _remarks(fit: Estimates) -> list[tuple[str, str]]:
    notes = [("Note", text) for text in far_intercepts(fit.solution)]
    return notes + [("Warning", text) for text in fit.warnings]


def printed(fit: Estimates, reword: Callable[[str], str] = str) -> str:
    """A fit as text. The command line rewords its remarks, so that they name flags."""
    table = fit.shown()
    lines = [*fit.heading(), ""] + [table.to_string()] * (len(table) > 0)
    remarks = [
        textwrap.fill(f"{kind}: {reword(text)}", 88, subsequent_indent="  ", break_on_hyphens=False)
        for kind, text in _remarks(fit)
    ]
    return "\n".join([*lines, "", *remarks]).rstrip()
