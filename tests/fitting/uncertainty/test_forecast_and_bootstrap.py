from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest

import spomlib as sp

model = sp.OpenPopulation()


def test_extinction_against_the_branching_process():
    fit = sp.OpenPopulation("autoreg").fit(
        [[[3], [2]]], abundance=3, survival=0.5, recruitment=0.45, detection=1
    )
    forecast = fit.forecast(6, draws=0, paths=40_000, rng=1)
    exact = [sp.Branching(s=0.5, m=0.9).extinction_probability(2, by=t) for t in range(7)]
    assert forecast.extinction()["probability"].to_numpy() == pytest.approx(exact, abs=0.012)
    assert forecast.abundance(total=True)["mean"].to_numpy() == pytest.approx(
        2 * 0.95 ** np.arange(7), rel=0.04
    )


def test_the_error_of_the_estimates_widens_a_forecast(survey):
    fit = model.fit(survey)
    known, unknown = (fit.forecast(8, draws=d, paths=400 // max(d, 1), rng=1) for d in (0, 40))
    assert unknown.paths.sum(axis=1)[:, -1].var() > 1.5 * known.paths.sum(axis=1)[:, -1].var()
    assert len(unknown.plot().lines) == 2


def test_future_covariates(fit):
    wet, dry = (fit.forecast(3, covariates={"rain": x}, draws=0, rng=1) for x in ([2, 2, 2], -2))
    assert wet.paths[..., -1].mean() > 1.5 * dry.paths[..., -1].mean()
    with pytest.raises(ValueError, match="give its future as covariates"):
        fit.forecast(3)
    with pytest.raises(ValueError, match=r"rain has shape \(1, 2\)"):
        fit.forecast(3, covariates={"rain": [1, 2]})
    with pytest.raises(ValueError, match="do not depend on snow"):
        fit.forecast(3, covariates={"rain": 0, "snow": 1})


def test_goodness_of_fit_tells_the_right_model_from_a_wrong_one(survey, fit):
    assert fit.goodness_of_fit(60, rng=1, progress=False).summary["p_value"].min() > 0.04
    uneven = replace(
        survey, values=survey.values * (1 + 2 * (np.arange(60) % 4 == 0))[:, None, None]
    )
    summary = model.fit(uneven).goodness_of_fit(60, rng=1, progress=False).summary
    assert summary.loc["chi_square", "p_value"] < 0.04 and summary.loc["chi_square", "ratio"] > 1.5


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_curvature(fit, capsys, monkeypatch):
    monkeypatch.delenv("SPOMLIB_QUIET")
    result = fit.bootstrap(250, rng=1)
    assert result.summary["se"].to_numpy() == pytest.approx(fit.summary()["se"], rel=0.35)
    assert result.failures == 0 and "/250" in capsys.readouterr().err


def test_replicates_that_fail_are_counted(survey):
    rare = replace(survey, covariates={"soil": ["peat"] + ["clay"] * 59})
    with pytest.warns(sp.FitWarning, match="could not be fitted"):
        result = model.fit(rare, recruitment="~ soil").bootstrap(10, rng=1, progress=False)
    assert 0 < result.failures == 10 - len(result.samples)


def test_the_seed_alone_decides_whatever_the_workers(fit):
    distributed = pytest.importorskip("distributed")

    def run(**options):
        methods = fit.goodness_of_fit, fit.bootstrap
        return [method(6, rng=7, progress=False, **options).samples for method in methods]

    alone, processes = run(), run(n_jobs=2)
    options = dict(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
        distributed.get_task_stream() as tasks,
    ):
        on_cluster = run()
    assert tasks.data
    for other in (processes, on_cluster):
        for first, second in zip(alone, other, strict=True):
            pd.testing.assert_frame_equal(first, second, check_exact=True)
