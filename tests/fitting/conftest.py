from dataclasses import replace

import numpy as np
import pytest

import spomlib as sp


@pytest.fixture(scope="session")
def survey():
    """Abundance falls with elevation, survival rises with rain, and wind hides animals."""
    rng, shape = np.random.default_rng(1), (60, 6, 2)
    elevation, rain, wind = rng.uniform(300, 2500, 60), rng.normal(size=6), rng.normal(size=shape)
    counts = sp.OpenPopulation().simulate(
        sites=60, periods=6, visits=2, rng=rng,
        abundance=np.exp(2.5 - elevation / 1500), recruitment=1.2,
        survival=1 / (1 + np.exp(-0.7 - 0.6 * rain[:-1])), detection=1 / (1 + np.exp(0.5 * wind)),
    ).counts  # fmt: skip
    missed = rng.random(shape) < 0.1
    missed[0, :3] = True
    covariates = {
        "elevation": elevation,
        "habitat": np.array(["bog", "fen", "heath"] * 20),
        "rain": rain[None],
        "wind": np.where(missed, np.nan, wind),
    }
    values = np.where(missed, np.nan, counts.values)
    return replace(counts, values=values, periods=tuple(range(2001, 2007)), covariates=covariates)


@pytest.fixture(scope="session")
def fit(survey):
    return sp.OpenPopulation().fit(
        survey, abundance="~ elevation + habitat", survival="~ rain", detection="~ wind"
    )
