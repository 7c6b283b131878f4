"""Estimator studies, against fits made one batch at a time and summed by NumPy."""

from pathlib import Path

import numpy as np
import pytest

import inma_jax as inma
from inma_jax.experiments import comparison, results
from inma_jax.experiments.study_file import read_study

BETA = [[1, 0.5], [0.2, 0.3]]
STUDY = {
    "seed": 1,
    "replicates": 200,
    "shapes": [[10, 13]],
    "estimators": ["yule_walker"],
    "models": [{"beta": BETA, "innovations": {"law": "poisson", "mean": "mu"}}],
    "sweep": {"mu": [2, 0.005, 0]},
}


def test_errors_and_failures_match_direct_fits(tmp_path):
    result = inma.run_study(STUDY, tmp_path)
    assert result.paths["picture"].exists()
    for job in read_study(STUDY).jobs[:2]:
        setting = job.setting
        fits = inma.fit(inma.simulate(setting.key(1), setting.model, (10, 13), 200))
        good = np.asarray(fits.status != inma.Status.BAD_DATA)
        errors = np.asarray(fits.model.beta, float)[good, 1, 0] - 0.2
        own = [row for row in result.rows if row["mu"] == setting.point["mu"]]
        (row,) = (row for row in own if row["parameter"] == "beta[1,0]")
        assert (row["truth"], row["used"], row["bad_data"]) == (0.2, good.sum(), 200 - good.sum())
        assert row["converged"] == np.sum(fits.status == inma.Status.CONVERGED)
        assert row["bias"] == pytest.approx(errors.mean(), abs=1e-4)
        assert row["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-4)
    assert 0 < row["bad_data"] < 200
    assert [result.rows[-1][name] for name in ("bad_data", "used", "rmse")] == [200, 0, None]
    ax = results.error_curves(result, where={"parameter": "beta[1,0]"}, measure="bias")
    assert "100% of fits failed" in ax.texts[0].get_text()
    assert ax.containers[0].lines[0].get_ydata()[1] == row["bias"]


@pytest.mark.slow
def test_a_study_of_the_likelihood_recovers_its_model():
    models = [{"beta": [[1, 0.6]], "innovations": {"law": "poisson", "mean": 0.5}}]
    likelihood = {"method": "likelihood", "intervals": "likelihood", "label": "likelihood"}
    changes = {"estimators": ["whittle", likelihood], "replicates": 16, "shapes": [[10, 13]]}
    rows = inma.run_study(STUDY | changes | {"models": models, "sweep": {}}).rows
    whittle, own = (row for row in rows if row["parameter"] == "beta[0,1]")
    assert (own["estimator"], own["used"]) == ("likelihood", 16)
    assert abs(own["bias"]) < 4 * own["bias_se"]
    assert own["rmse"] < whittle["rmse"]
    assert (whittle["coverage"], own["intervals"], own["level"]) == (None, 16, 0.95)
    assert own["coverage"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 16)
    # A Wald interval is 3.92 standard deviations wide, and 16 fits give that to within 18%.
    assert own["width"] == pytest.approx(3.92 * own["sd"], rel=3 * 0.18)


def test_an_inar_truth_is_compared_by_its_moments():
    law = {"law": "poisson", "mean": 1}
    models = [{"alpha10": 0.3, "alpha01": 0.1, "alpha11": 0.2, "innovations": law}]
    rows = inma.run_study(STUDY | {"models": models, "sweep": {}}).rows
    rows = {row["parameter"]: row for row in rows}
    assert rows["acf[1,0]"]["truth"] == pytest.approx(0.344131, abs=1e-5)
    assert abs(rows["mean"]["bias"]) < 4 * rows["mean"]["bias_se"]


def test_summary_matches_numpy():
    errors = np.random.default_rng(0).normal(0.3, 2, 500)
    figures = comparison._error_summary(comparison._error_sums(np.append(errors, np.nan)))
    rmse, sd = np.sqrt(np.mean(errors**2)), errors.std(ddof=1)
    rmse_se = np.std(errors**2, ddof=1) / np.sqrt(500) / (2 * rmse)
    expected = [500, errors.mean(), sd / np.sqrt(500), sd, rmse, rmse_se]
    assert [figures[name] for name in comparison._ERROR_COLUMNS] == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("whitle", "did you mean 'whittle'"),
        ({"method": "whittle", "ordre": [1, 1]}, "did you mean 'order'"),
        ({"method": "yule_walker", "origin": [2, 0]}, "origin must lie in the window"),
        ({"method": "yule_walker", "innovations": "tabulated"}, "Tabulated"),
    ],
)
def test_a_fault_is_named_before_any_work(tmp_path, entry, message):
    with pytest.raises(ValueError, match=rf"estimators\[0\].*{message}"):
        inma.run_study(STUDY | {"estimators": [entry]}, tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_example_estimator_study_is_valid():
    study = read_study(Path(__file__).parents[2] / "examples" / "estimator_study.toml")
    assert study.job_type.kind == "estimation"
