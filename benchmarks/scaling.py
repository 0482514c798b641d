"""What ten times the years, or ten times the counts, cost in processor time."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from scipy import stats

import spomlib as sp

from .timing import Row, seconds


class Calls(sp.Observation):
    """An observation model of the user's own, whose sums the library must work out."""

    def log_pmf(self, y: Any, n: Any, *rates: Any) -> Any:
        return stats.poisson.logpmf(y, rates[0] * n)

    def draw(self, n: Any, rng: Any, *rates: Any) -> Any:
        return rng.poisson(rates[0] * n)


def steady(size: float, **more: float) -> dict[str, Any]:
    return dict(abundance=size, survival=0.7, recruitment=0.3 * size, detection=0.5, **more)


def calls(model: Any, rates: dict[str, Any], sites: int, years: int) -> dict[str, Callable]:
    """The calls on a simulated survey of two visits, and on a fit of its first rate."""
    counts = model.simulate(sites=sites, periods=years, visits=2, rng=1, **rates).counts
    fit = model.fit(counts, **dict(list(rates.items())[1:]))
    return {
        "gradient": lambda: model.gradient(counts, **rates),
        "filtered": lambda: model.posterior(counts, filtered=True, **rates).interval(),
        "residuals": fit.residuals,
        "quantile residuals": fit.quantile_residuals,
        "forecast": lambda: fit.forecast(5, draws=2, rng=1),
    }


def cost(call: Callable[[], Any]) -> float:
    """The least of three times."""
    times = []
    for _ in range(3):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return min(times)


PLAIN, OWN = sp.OpenPopulation(), sp.OpenPopulation(observation=Calls())
VARIED = sp.OpenPopulation(observation="beta_binomial")
LIFE = dict(abundance_juvenile=2, abundance_adult=3, survival_juvenile=0.5, maturing=0.5)
LIFE |= dict(survival_adult=0.6, births=0.2, immigration_adult=1, detection=[0.5, 0.5])

#: The arguments of `calls`, for a factor of 1 or of 10.
SURVEYS: dict[str, Callable[[int], tuple]] = {
    "years, 100 sites of 5 animals": lambda k: (PLAIN, steady(5), 100, 10 * k),
    "years, one site of 10⁵": lambda k: (PLAIN, steady(1e5), 1, 10 * k),
    "years, two stages at 2 sites": lambda k: (
        sp.StagePopulation.juvenile_adult(),
        LIFE,
        2,
        10 * k,
    ),
    "counts, from 100 animals": lambda k: (PLAIN, steady(100 * k), 2, 10),
    "counts, from 10⁵ animals": lambda k: (PLAIN, steady(1e5 * k), 2, 10),
    "counts, beta-binomial, from 50": lambda k: (
        VARIED,
        steady(50 * k, detection_dispersion=20),
        2,
        10,
    ),
    "counts, your own `Observation`, from 500": lambda k: (OWN, steady(500 * k), 2, 5),
}


def times(survey: str) -> dict[str, tuple[float, float]]:
    few, many = (calls(*SURVEYS[survey](factor)) for factor in (1, 10))
    return {name: (cost(few[name]), cost(many[name])) for name in few}


def rows() -> Iterator[Row]:
    for survey in SURVEYS:
        for name, (few, many) in times(survey).items():
            work = f"{name}, ten times the {survey}"
            yield Row(work, seconds(many), seconds(few), many / few, 25, at_least=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.FitWarning)
    for i, survey in enumerate(SURVEYS):
        found = times(survey)
        if not i:
            print("| ten times the", *found, sep=" | ", end=" |\n" + "|---" * 6 + "|\n")
        cells = (f"{many / few:.1f} ({seconds(few)})" for few, many in found.values())
        print(f"| {survey}", *cells, sep=" | ", end=" |\n", flush=True)
