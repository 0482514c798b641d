"""The command's flags, and the library's messages in terms of them."""

import argparse
import ast
import json
import re
import shlex
from contextlib import suppress
from typing import Any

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
OCCUPANCY_RATES = {
    "occupancy": "the probability of being occupied in the first year",
    "colonization": "the probability of colonization that does not depend on other patches",
    "beta": "a patch's weight as a target of colonists",
    "emission": "a patch's weight as a source of colonists",
    "distance": "the scale of the dispersal kernel",
}

#: The options of `OpenPopulation`, each with its choices. The first is the default.
COMPONENTS = {
    "dynamics": ["constant", "notrend", "autoreg", "trend", "ricker", "gompertz"],
    "initial": ["poisson", "negative_binomial", "zero_inflated"],
    "arrivals": ["poisson", "negative_binomial"],
    "observation": ["binomial", "beta_binomial", "removal", "presence"],
}


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


_LIST = {"nargs": "+", "action": "extend"}

#: The arguments of `read_counts`, each with its help and with what else argparse needs.
READING: dict[str, tuple[str, dict[str, Any]]] = {
    "site": ("the column of sites", {}),
    "year": ("the column of years", {}),
    "visit": ("the column of visits", {}),
    "stage": ("the column of stages, or one column of counts for each stage", _LIST),
    "count": ("the column of counts, or those of a wide table", _LIST),
    "visits": (
        "visits a year, in a wide table whose names hold no year",
        {"type": int, "metavar": "N"},
    ),
    "first_year": ("the first year of such a table", {"type": int, "metavar": "YEAR"}),
    "covariates": ("the covariates to keep (default: all)", {"nargs": "*"}),
    "site_covariates": ("the covariates that may not change within a site", {"nargs": "*"}),
    "text": ("covariates to keep as text", _LIST),
    "missing": ("further marks for a missing value", _LIST | {"metavar": "MARK"}),
    "sheet": ("the sheet of a workbook", {}),
    "encoding": ("such as cp1250", {}),
    "decimal": ("the decimal mark, . or ,", {"metavar": "MARK"}),
    "attributes": ("a second table, with covariates of the sites", {"metavar": "FILE"}),
    "where": (
        "keep only these rows, such as species=wren; repeat it for more",
        {"action": "append", "type": pair, "metavar": "NAME=VALUE"},
    ),
}

#: The flags that take no value, each with the argument that it sets, and its help.
SWITCHES = {
    "--no-header": ("header", False, "the file has no header: its columns are V1, V2, ..."),
    "--header": ("header", True, "the first row is the header, though it looks like counts"),
    "--sites-across": ("sites_across", True, "each column of counts is a site"),
    "--visits-across": ("sites_across", False, "the columns of counts are visits to one site"),
    "--day-first": ("day_first", True, "01/02/2015 is in February"),
    "--month-first": ("day_first", False, "01/02/2015 is in January"),
    "--fill-zeros": ("fill_zeros", True, "a survey without a row is a count of 0"),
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
    name, value = pair(text)
    return name.strip(), rate(value)


def prior(text: str) -> Any:
    """Either "weak", or a coefficient with the name and the arguments of its distribution."""
    if text == "weak":
        return text
    # A term may hold any mark, so the distribution is found from the end.
    form = r"([^:]+?)(?::(.+))?=\s*(?:stats\.)?(\w+)\s*\(([^()]*)\)\s*"
    with suppress(ValueError):
        if match := re.fullmatch(form, text):
            name, term, family, inside = match.groups("Intercept")
            given = [x.replace(" ", "").rpartition("=") for x in inside.split(",") if inside]
            arguments = [float(x) for key, _, x in given if not key]
            keywords = {key: float(x) for key, _, x in given if key}
            if len(arguments) + len(keywords) == len(given):
                return (name.strip(), term.strip()), (family, arguments, keywords)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not weak, nor of the form 'detection=norm(0, 1)' or "
        "'abundance:forest=norm(0, 0.1)', with numbers in the brackets"
    )


def _coefficient(literal: str) -> str:
    name = ast.literal_eval(literal)
    return name if isinstance(name, str) else ":".join(name)


def _prior_flags(match: re.Match[str]) -> str:
    given = re.findall(rf"({_COEFFICIENT}): stats\.(\w+\([^()]*\))", match[0])
    return " ".join(f"--prior {shlex.quote(f'{_coefficient(name)}={x}')}" for name, x in given)


def _where_flag(match: re.Match[str]) -> str:
    ((name, value),) = json.loads(match[1]).items()
    return f"--where {shlex.quote(f'{name}={value}')}"


def _model_flag(match: re.Match[str]) -> str:
    name, _, value = match.groups()
    if name in (*RATES, *OCCUPANCY_RATES, *COMPONENTS, "method", "unclassified", "priors"):
        return f"{flag(name)} {shlex.quote(value)}"
    return f"--rate {shlex.quote(f'{name}={value}')}" if value.startswith("~") else match[0]


_QUOTED = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_COEFFICIENT = rf"{_QUOTED}|\({_QUOTED}, {_QUOTED}\)"

#: What a message of the library may say, and what takes its place. They apply in this order.
_REWRITES: dict[str, Any] = {
    r"\bpriors=\{.+?\)\}": _prior_flags,
    rf"(^priors names |: write (?=\(['\"]))({_COEFFICIENT})": (
        lambda match: match[1].replace("priors", "--prior") + repr(_coefficient(match[2]))
    ),
    r"\bstart=(?=[.\s]|$)|^start(?= has| gives)": "--start",
    r"profile \w+ intervals?": r"\g<0> (in Python, after --save)",
    ": use those of summary": "",
    "degrees=True": "--degrees",
    "degrees=False": "--no-degrees",
    r'\bwhere=(\{"(?:[^"\\]|\\.)*": "(?:[^"\\]|\\.)*"\})': _where_flag,
    rf"(?<![\w'-])({'|'.join(READING)})=(?:(\d+|'[^']*')|(?=[\s.,:;)]|$))": (
        lambda match: f"{flag(match[1])} {match[2] or ''}".strip()
    ),
    r"""\b(\w+)=(["'])(.+?)\2""": _model_flag,
    r"covariates=\{'(.+?)': \.\.\.\}": lambda match: f"--future {shlex.quote(match[1])} VALUE",
    "it as a column of patches, or (?=its)": "",
    "give it as a column of patches": "only a --scenario with that column has a capacity",
    "take fewer paths": "forecast fewer years",
    ", or take the estimates as known with draws=0": "",
    "OpenPopulation with (?=--)": "",
    r"or PatchOccupancy\b": "or --phases simultaneous",
    r"(--[\w-]+)( \S+)? \(\1( \S+)?\)": r"\1\2",  # The message gave the flag itself.
}


def as_flags(text: str) -> str:
    """A message of the library, with its arguments written as they are typed here."""
    for switch, (name, value, _) in SWITCHES.items():
        text = text.replace(f"{name}={value}", switch)
    for pattern, typed in _REWRITES.items():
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
    model.add_argument(
        "--priors", "--prior", type=prior, action="append", default=[], metavar="PRIOR",
        help="weak, which keeps every estimate off its boundary; or a distribution of scipy.stats "
        "on the link scale, as in 'detection=norm(0, 1)' for an intercept and "
        "'abundance:forest=norm(0, 0.1)' for another term; repeat it for more",
    )  # fmt: skip
    model.add_argument("--start", metavar="FIT.json", help="also search from a fit that was saved")
    add = fit.add_argument_group("forecast", "For any model. The seed is fixed.").add_argument
    add("--forecast", type=int, metavar="YEARS", help="a population viability analysis")
    future = "a covariate that varies over the years: one value, or one for each year's step"
    add("--future", nargs="+", action="append", metavar=("NAME", "VALUE"), help=future)
    _add_occupancy(fit)
    _add_reading(fit)

    about = "write a simulated survey, in the form that fit reads"
    simulate = commands.add_parser("simulate", help=about, description=about, allow_abbrev=False)
    simulate.add_argument(
        "file", metavar="FILE", nargs="?", help="a CSV file (default: standard output)"
    )
    for name, default in (("sites", 50), ("years", 8), ("visits", 3)):
        simulate.add_argument(
            flag(name), type=int, default=default, metavar="N", help=f"default: {default}"
        )
    simulate.add_argument("--seed", type=int, metavar="N", help="for the same survey every time")
    _add_model(simulate, "Numbers. Any not given take plausible values, which are printed.")
    return top


def _add_model(command: argparse.ArgumentParser, about_rates: str) -> Any:
    model = command.add_argument_group("model")
    for name, choices in COMPONENTS.items():
        model.add_argument(flag(name), choices=choices, help=f"default: {choices[0]}")
    stages = ["juvenile_adult", "salamander"]
    model.add_argument("--life-cycle", choices=stages, help="a model with stages instead")
    unclassified = "with stages, the class of the animals whose stage was not told"
    model.add_argument("--unclassified", metavar="NAME", help=unclassified)
    breeding = "with stages, who breeds in a year: all that begin it (default), or its survivors"
    model.add_argument("--breeders", choices=["all", "survivors"], help=breeding)
    rates = command.add_argument_group("rates", about_rates)
    for name, meaning in RATES.items():
        rates.add_argument(flag(name), type=rate, metavar="RATE", help=meaning)
    rates.add_argument(
        "--rate", type=named_rate, action="append", default=[], metavar="NAME=RATE",
        help="any rate by name, such as survival_adult=0.7",
    )  # fmt: skip
    return model


def _add_occupancy(command: argparse.ArgumentParser) -> None:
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
    for name, meaning in OCCUPANCY_RATES.items():
        add(f"--{name}", type=rate, metavar="RATE", help=meaning)
    add("--scenario", metavar="FILE", help="the attributes with patches removed, added or changed")


def _add_reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading", "The usual column names need none of these.")
    for name, (text, more) in READING.items():
        group.add_argument(flag(name), help=text, **{"metavar": "NAME", **more})
    for switch, (name, value, text) in SWITCHES.items():
        group.add_argument(switch, dest=name, action="store_const", const=value, help=text)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
