"""What `spomlib fit` tells beyond the estimates: the trend and its kin, and any forecast."""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from spomlib.common.limits import MAX_STEPS, refuse_over

#: The methods of a fit whose results a monitoring scheme reports, each with its name in words.
ANSWERS = {
    "index": "population index",
    "trend": "trend",
    "projected": "projected occupancy",
    "turnover": "turnover",
}


def check_flags(options: argparse.Namespace) -> None:
    if options.forecast is not None and options.forecast < 1:
        raise ValueError(f"--forecast must be at least 1, not {options.forecast}")
    refuse_over(MAX_STEPS, options.forecast or 0, "--forecast")
    for name, *values in options.future or ():
        if not options.forecast:
            raise ValueError("--future needs --forecast")
        if len(values) not in (1, options.forecast):
            raise ValueError(
                f"--future {name} takes one value, or one for each of the {options.forecast} "
                f"years, and has {len(values)}"
            )


@dataclass
class Findings:
    lines: list[str] = field(default_factory=list)
    #: For the JSON.
    data: dict[str, Any] = field(default_factory=dict)
    #: By its caption, what draws each figure on `ax`.
    figures: dict[str, Callable[..., Any]] = field(default_factory=dict)
    #: By its title, each forecast's table.
    forecasts: dict[str, Any] = field(default_factory=dict)
    #: The one of those that is no scenario's, for `forecast` in the JSON.
    surveyed: Any = None
    warnings: list[str] = field(default_factory=list)
    #: Why a forecast could not be made. The command ends with this error.
    failure: str = ""

    @contextmanager
    def listening(self, fit: Any) -> Iterator[None]:
        """Keep each new warning, so that every form of the output carries it."""
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
        new = (str(x.message) for x in caught if str(x.message) not in fit.warnings)
        self.warnings = [*dict.fromkeys(self.warnings + [f"{x.rstrip('.')}." for x in new])]

    def add_answer(self, fit: Any, name: str, compute: Callable[[], Any]) -> Any:
        """Keep a result, or warn of why there is none: the rest is still worth having."""
        try:
            with self.listening(fit):
                self.data[name] = compute()
        except (ValueError, OverflowError) as error:
            self.warnings.append(f"there is no {ANSWERS.get(name, name)}: {error}.")
        return self.data.get(name)

    def add_forecast(
        self,
        fit: Any,
        options: argparse.Namespace,
        label: str = "at the surveyed sites",
        **scenario: Any,
    ) -> Any:
        """Simulate and describe a forecast. It is returned, unless none can be made."""
        years, future = options.forecast, {name: x for name, *x in options.future or ()}
        try:
            with self.listening(fit):
                forecast = fit.forecast(years, covariates=future, paths=10, rng=0, **scenario)
            table = forecast.abundance(total=True)
        except (ValueError, OverflowError) as error:  # The estimates are still worth having.
            hint = ". To forecast, use (1|year) for C(year)" * ("year has the level" in str(error))
            self.failure = f"there is no forecast {label}: {error}{hint}"
            self.warnings.append(f"{self.failure}.")
            return None
        risk = forecast.extinction(total=True).rename(columns={"probability": "extinct"})
        self.forecasts[f"Forecast {label}, by year"] = table = table.merge(risk, on="year")
        if scenario.get("patches") is None:
            self.surveyed = table
        patches, last = fit.model.ceiling == 1, table.query("year == year.max()")
        units = "patches occupied" if patches else "animals"
        totals = ", and ".join(
            f"{row.mean:,.0f} {units}{f' of stage {row.stage}' if 'stage' in last else ''} in "
            f"{row.year} (95% prediction interval {row.lower:,} to {row.upper:,})"
            for row in last.itertuples()
        )
        self.lines.append(
            f"Forecast {label}: {totals}. All{'' if patches else ' sites'} have been empty at once "
            f"by then in {last['extinct'].max():.1%} of {len(forecast.paths):,} simulated "
            "trajectories."
        )
        total = "Occupied patches" if patches else "Total abundance"
        caption = f"{total} {label}, with 95% credible and then prediction intervals."
        self.figures[caption] = forecast.plot
        return forecast


def answers(fit: Any, *, by_year: bool) -> Findings:
    """The trend or, of one season, the total. With `by_year`, also the other `ANSWERS`."""
    found, years = Findings(), fit.counts.periods
    for name in ANSWERS if by_year else ["trend"]:
        if hasattr(fit, name) and (len(years) > 1 or name == "projected"):
            found.add_answer(fit, name, getattr(fit, name))
    patches = fit.model.ceiling == 1
    total = "the number of occupied patches" if patches else "total abundance at the surveyed sites"
    if (trend := found.data.get("trend")) is not None:
        estimate, lower, upper = (f"{x - 1:+z.1%}" if x < 1e3 else "no limit" for x in trend)
        found.lines.append(
            f"Trend in {total}, years {years[0]} to {years[-1]}: {estimate} a year (95% credible "
            f"interval {lower} to {upper})."
        )
    elif len(years) == 1:
        table = found.add_answer(fit, "total", lambda: fit.abundance(total=True))
        doubted = any("Do not report the total" in text for text in fit.warnings)
        for row in () if table is None else table.itertuples():
            what = total + (f" of stage {row.stage}" if "stage" in table else "")
            value = (
                f"was {row.mean:,.0f} (95% credible interval {row.lower:,} to {row.upper:,.0f})"
                if row.sd < math.inf
                else f"was at least {row.lower:,}. The counts cannot tell how many more"
            )
            caution = " Do not report this: see the warning above." * doubted
            found.lines.append(f"In this one season, {what} {value}.{caution}")
    return found
