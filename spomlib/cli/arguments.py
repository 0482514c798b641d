"""The command's flags."""

import argparse
import re
import shlex
from typing import Any

from . import findings, landscape, reading

RATES = {
    "abundance": "the mean number of animals at a site in the first year",
    "dispersion": "of a negative binomial start; the lower, the more the sites differ",
    "zero_inflation": "the probability that a site starts empty, whatever its abundance",
    "survival": "the probability that an animal, or a patch's population, lasts the year",
    "recruitment": "the mean number of recruits a year; with autoreg, for each animal",
    "growth": "with trend, the yearly factor; with ricker or gompertz, its logarithm when rare",
    "capacity": "the carrying capacity",
    "immigration": "the mean number of immigrants a year",
    "detection": "the probability that a visit records an animal, or an occupied patch",
    "arrival_dispersion": "of negative binomial arrivals; the lower, the more overdispersed",
    "detection_dispersion": "of beta-binomial visits; the lower, the more overdispersed",
}

#: The options of `OpenPopulation`, each with its choices. The first is the default.
COMPONENTS = {
    "dynamics": ["constant", "notrend", "autoreg", "trend", "ricker", "gompertz"],
    "initial": ["poisson", "negative_binomial", "zero_inflated"],
    "arrivals": ["poisson", "negative_binomial"],
    "observation": ["binomial", "beta_binomial", "removal", "presence"],
}

#: The library's advice that is no keyword with a value, and what takes its place.
_ADVICE: dict[str, Any] = {
    r"covariates=\{'(.+?)': \.\.\.\}": lambda match: f"--future {shlex.quote(match[1])} VALUE",
    "it as a column of patches, or (?=its)": "",
    "give it as a column of patches": "only a --scenario with that column has a capacity",
    "take fewer paths": "forecast fewer years",
    ", or take the estimates as known with draws=0": "",
    "OpenPopulation with (?=--)": "",
    r"or PatchOccupancy\b": "or --phases simultaneous",
    r"(--[\w-]+)( \S+)? \(\1( \S+)?\)": r"\1\2",  # The message gave the flag itself.
}


def rate(text: str) -> str | float:
    if text.lstrip().startswith("~"):
        return text
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor a formula such as '~ elevation'"
        ) from None


def named_rate(text: str) -> tuple[str, str | float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), rate(value)


def as_flags(text: str) -> str:
    """A message of the library, with its arguments written as they are typed here."""

    def flag(match: re.Match[str]) -> str:
        name, _, value = match.groups()
        if name in (*RATES, *landscape.RATES, *COMPONENTS, "method", "unclassified"):
            return f"{_flag(name)} {shlex.quote(value)}"
        return f"--rate {shlex.quote(f'{name}={value}')}" if value.startswith("~") else match[0]

    text = re.sub(r"""\b(\w+)=(["'])(.+?)\2""", flag, reading.with_flags(text))
    for pattern, typed in _ADVICE.items():
        text = re.sub(pattern, typed, text)
    return text


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="spomlib",
        description="Fit open N-mixture and dynamic occupancy models, with no truncation bound.",
    )
    commands = top.add_subparsers(dest="command", required=True)

    about = "estimate abundance or occupancy, and its dynamics, from a table of counts"
    fit = commands.add_parser("fit", help=about, description=about, allow_abbrev=False)
    fit.add_argument(
        "file", metavar="FILE", help="CSV, TSV or xlsx, long or wide; - for standard input"
    )
    fit.add_argument("--json", action="store_true", help="print JSON instead of a table")
    fit.add_argument("--report", metavar="FILE.html", help="write one self-contained page")
    fit.add_argument("--save", metavar="FILE.json", help="save the fit, for spomlib.load_fit")
    fit.add_argument(
        "--sensitivity", action="store_true",
        help="fit again with environmental stochasticity, heterogeneity and overdispersion in turn",
    )  # fmt: skip
    model = _add_model(
        fit,
        "A formula such as '~ elevation + (1|site)' is estimated, and a number is held fixed. A "
        "rate that is not given is estimated as a constant, but immigration is 0.",
    )
    model.add_argument(
        "--method",
        help="with stages, exact (default) or saddlepoint; with patches, auto, exact or mean_field",
    )
    findings.add_flags(fit)
    landscape.add_flags(fit, rate)
    reading.add_flags(fit)

    about = "write a simulated survey, in the form that fit reads"
    simulate = commands.add_parser("simulate", help=about, description=about, allow_abbrev=False)
    simulate.add_argument(
        "file", metavar="FILE", nargs="?", help="a CSV file (default: standard output)"
    )
    for name, default in (("sites", 50), ("years", 8), ("visits", 3)):
        simulate.add_argument(
            _flag(name), type=int, default=default, metavar="N", help=f"default: {default}"
        )
    simulate.add_argument("--seed", type=int, metavar="N", help="for the same survey every time")
    _add_model(simulate, "Numbers. Any not given take plausible values, which are printed.")
    return top


def _add_model(command: argparse.ArgumentParser, about_rates: str) -> Any:
    model = command.add_argument_group("model")
    for name, choices in COMPONENTS.items():
        model.add_argument(_flag(name), choices=choices, help=f"default: {choices[0]}")
    stages = ["juvenile_adult", "salamander"]
    model.add_argument("--life-cycle", choices=stages, help="a model with stages instead")
    unclassified = "with stages, the class of the animals whose stage was not told"
    model.add_argument("--unclassified", metavar="NAME", help=unclassified)
    breeding = "with stages, who breeds in a year: all that begin it (default), or its survivors"
    model.add_argument("--breeders", choices=["all", "survivors"], help=breeding)
    rates = command.add_argument_group("rates", about_rates)
    for name, meaning in RATES.items():
        rates.add_argument(_flag(name), type=rate, metavar="RATE", help=meaning)
    rates.add_argument(
        "--rate", type=named_rate, action="append", default=[], metavar="NAME=RATE",
        help="any rate by name, such as survival_adult=0.7",
    )  # fmt: skip
    return model


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
