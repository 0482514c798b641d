"""`spomlib fit` for patch occupancy: its flags, and what it tells of a landscape."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from .findings import Findings

RATES = {
    "occupancy": "the probability of being occupied in the first year",
    "colonization": "the probability of colonization that does not depend on other patches",
    "beta": "a patch's weight as a target of colonists",
    "emission": "a patch's weight as a source of colonists",
    "distance": "the scale of the dispersal kernel",
}


def add_flags(command: argparse.ArgumentParser, rate: Callable[[str], Any]) -> None:
    about = "For records of 0 and 1. Either of --coordinates and --phases chooses this model."
    add = command.add_argument_group("patch occupancy", about).add_argument
    add("--coordinates", nargs=2, metavar=("X", "Y"), help="the columns of the patches' positions")
    phases = (
        "CE (default): colonization, then extinction; simultaneous: both at once, as in the "
        "dynamic occupancy model; rescue: with a rescue effect"
    )
    add("--phases", choices=["CE", "simultaneous", "rescue"], help=phases)
    add("--kernel", choices=["exponential", "gaussian"], help="of dispersal; default: exponential")
    degrees = "whether X and Y are longitude and latitude, where their names do not tell"
    add("--degrees", action=argparse.BooleanOptionalAction, help=degrees)
    for name, meaning in RATES.items():
        add(f"--{name}", type=rate, metavar="RATE", help=meaning)
    add("--scenario", metavar="FILE", help="the attributes with patches removed, added or changed")


def model(options: argparse.Namespace) -> Any:
    """The model that the flags ask for, or None if they ask for one of counts."""
    from spomlib.models.occupancy.patch_occupancy import PatchOccupancy

    given = {name: value for name, value in vars(options).items() if value is not None}
    for name in ("kernel", "degrees", "scenario"):
        if name in given and "coordinates" not in given:
            raise ValueError(f"--{name} needs --coordinates")
    if not given.keys() & {"coordinates", "phases"}:
        return None
    of_stages = "life_cycle", "unclassified", "breeders"
    for name in ("dynamics", "initial", "arrivals", "observation", *of_stages):
        if name in given:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to patch occupancy")
    names = given.keys() & {"coordinates", "phases", "kernel", "degrees", "method"}
    return PatchOccupancy(**{name: given[name] for name in names})


def findings(fit: Any, options: argparse.Namespace) -> Findings:
    import numpy as np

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
        from spomlib.surveys.options import Options
        from spomlib.surveys.reading import read_sites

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
        found.lines.append(
            f"Metapopulation capacity {label}: {estimate:.3g} (95% confidence interval {lower:.3g} "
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
