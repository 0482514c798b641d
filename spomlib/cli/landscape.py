"""What `spomlib fit` tells of a landscape of patches."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from spomlib.fitting.messages import interval_name
from spomlib.surveys.options import Options
from spomlib.surveys.reading import read_sites

from .findings import Findings


def findings(fit: Any, options: argparse.Namespace) -> Findings:
    found = Findings()
    caption = f"The probability that each patch was occupied in {fit.counts.periods[-1]}."
    found.figures[caption] = fit.plot_map
    unit = "km" if fit.model.degrees else f"the units of {' and '.join(options.coordinates)}"
    found.lines.append(f"The distance of dispersal is in {unit}.")
    if fit.method == "mean_field":
        found.lines.append(
            "The likelihood is approximate (mean_field). Its diagnostics raise more false alarms "
            "than an exact fit's: in simulations, up to 1 right model in 5 failed one."
        )
    if np.any(fit.rates["colonization"]):
        found.lines.append(
            "This fit has colonists from off the map (colonization). The metapopulation capacity "
            "leaves them out. A forecast has them arrive whatever is lost, which lowers its risk "
            "of extinction. If there are none, give --colonization 0."
        )
    _describe(found, "as surveyed", fit, None, options)
    if options.scenario:
        now = fit.patches
        text = tuple(name for name in now if now[name].dtype.kind != "f")
        marks = {"decimal": options.decimal, "missing": tuple(options.missing or ())}
        how = Options(text=text, encoding=options.encoding, **marks)
        plan = read_sites(options.scenario, fit.counts.sites, options.site, how)
        kept = now.index.intersection(plan.index)
        before, after = (x.loc[kept].reindex(columns=plan.columns) for x in (now, plan))
        found.lines.append(
            f"Patches in the scenario: {len(now) - len(kept):,} removed, {len(plan) - len(kept):,} "
            f"added, {(before.ne(after) & before.notna()).any(axis=1).sum():,} changed."
        )
        with found.listening(fit):
            _describe(found, "in the scenario", fit, plan, options)
    return found


def _describe(
    found: Findings, label: str, fit: Any, patches: Any, options: argparse.Namespace
) -> None:
    data = found.data[label.split()[-1]] = {}
    try:
        estimate, lower, upper = capacity = fit.capacity(patches)
        data["capacity"] = capacity.to_dict()
        interval = interval_name(fit.solution.likelihood.priors)
        found.lines.append(
            f"Metapopulation capacity {label}: {estimate:.3g} (95% {interval} {lower:.3g} "
            f"to {upper:.3g}). Below 1, a rare species declines unless it comes from outside."
        )
        values = fit.patch_values(patches)
        data["patch_values"] = values.to_dict()
        best = ", ".join(f"{name} ({x / estimate:.1%})" for name, x in values.nlargest(5).items())
        found.lines.append(f"The patches whose loss would lower it most: {best}.")
        caption = f"The metapopulation capacity that would be lost without each patch, {label}."
        found.figures[caption] = partial(fit.plot_map, values, patches=patches)
    except ValueError as error:  # The estimates are still worth having.
        found.lines.append(f"Left out of the landscape {label}: {error}.")
    if options.forecast and (forecast := found.add_forecast(fit, options, label, patches=patches)):
        year, mean, _, lower, upper = forecast.abundance(total=True).iloc[-1]
        risk = forecast.extinction(total=True)["probability"].iloc[-1]
        data["forecast"] = dict(year=int(year), mean=mean, lower=lower, upper=upper, extinct=risk)
        last = forecast.abundance().groupby("site")["mean"].last()
        shown = last.rename(f"probability of occupancy in {year:.0f}")
        caption = f"The probability that each patch will be occupied in {year:.0f}, {label}."
        found.figures[caption] = partial(fit.plot_map, shown, patches=patches)
