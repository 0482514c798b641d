"""What the options that the warnings advise cost, against the plain fit with the same dynamics."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import spomlib as sp

from .field import peak_memory
from .timing import Row, seconds, timed

#: Each is an option of the model with its value, or a rate with the grouping of its effect.
OPTIONS = [
    *((rate, "site") for rate in ("abundance", "growth", "detection")),
    *((rate, "year") for rate in ("growth", "detection")),
    ("initial", "negative_binomial"),
    ("arrivals", "negative_binomial"),
    ("observation", "beta_binomial"),
]

_HABITAT = "~ scale(elevation) + I(scale(elevation)**2) + scale(forest)"


def fitted(counts: sp.Counts, dynamics: str, plain: dict[str, str], *options: Any) -> sp.Fit:
    parts, formulas = {}, dict(plain)
    for name, value in options:
        if value in ("site", "year"):
            formulas[name] = f"{formulas.get(name, '~ 1')} + (1|{value})"
        else:
            parts[name] = value
    return sp.OpenPopulation(dynamics, **parts).fit(counts, **formulas)


def rows(tits: Path | None, slow: bool) -> Iterator[Row | str]:
    """Each option alone; then the pairs with an effect on abundance, or with `slow` all."""
    surveys = {"woodpeckers": (sp.datasets.woodpeckers(), {"immigration": "~ 1"})}
    if tits:
        surveys["crested tits"] = sp.read_counts(tits), {"abundance": _HABITAT}
    pairs = [pair for pair in combinations(OPTIONS, 2) if slow or pair[0] == OPTIONS[0]]
    for name, (counts, formulas) in surveys.items():
        for dynamics in "trend", "ricker":
            work = partial(fitted, counts, dynamics, formulas)
            base, fit = timed(work)
            against = f"plain fit: {seconds(base)}"
            checks = timed(lambda fit=fit: replace(fit.solution).checks)[0]  # type: ignore[misc]
            title = f"{name}, `{dynamics}`"
            yield Row(f"{title}: diagnostics", seconds(checks), against, checks / base, 0.25, False)
            for options in [*((option,) for option in OPTIONS), *pairs]:
                title = f"{name}, `{dynamics}`, {' and '.join(map(_label, options))}"
                try:
                    took, fit = timed(partial(work, *options), repeats=1)
                except sp.LimitError:
                    yield f"| {title} | refused | {against} | | |"
                    continue
                found = f"{seconds(took)} ({fit.log_likelihood:.3f})"
                yield Row(
                    title, found, against, took / base, 10 if len(options) == 1 else 30, False
                )
                if options == (OPTIONS[0], OPTIONS[6]):
                    yield from _profiles(title, fit, took)
    if tits:
        model = "sp.OpenPopulation('trend', arrivals='negative_binomial')"
        formula = f"{_HABITAT} + (1|site)"
        peak = peak_memory(f"{model}.fit(sp.read_counts({str(tits)!r}), abundance={formula!r})")
        yield Row(
            "crested tits, whole process", f"{peak:.0f} MB", "1,000 MB", peak / 1000, 1, False
        )


def _profiles(title: str, fit: sp.Fit, base: float) -> Iterator[Row]:
    for rate in "growth", "detection":
        took = timed(partial(fit.intervals, rate, method="profile"), repeats=1)[0]
        against = f"its fit: {seconds(base)}"
        yield Row(f"{title}: profile of {rate}", seconds(took), against, took / base, 10, False)


def _label(option: tuple[str, str]) -> str:
    name, value = option
    return (
        f"{name} by {value}" if value in ("site", "year") else f"{value.replace('_', ' ')} {name}"
    )
