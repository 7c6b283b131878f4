"""A user's function in a study, and the coverage of intervals, against plain loops and theory."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import inma_jax as inma
from inma_jax.experiments import results
from inma_jax.experiments.study_file import read_study

LAW = {"law": "poisson", "mean": 2}
STUDY = {
    "seed": 1,
    "replicates": 200,
    "shapes": [[10, 13]],
    "models": [{"beta": [[1, 0.5], [0.2, 0.3]], "innovations": LAW}],
}


def run(*estimators, out=None, **changes):
    return inma.run_study(STUDY | {"estimators": estimators} | changes, out, picture=False)


def replicates_of(count):
    """The keys and the fields that an estimator of `STUDY` gets."""
    setting = read_study(STUDY | {"estimators": [sample_mean]}).jobs[0].setting
    return setting.monte_carlo(setting.key(1), lambda key, x: (key, x), 0, count)


def sample_mean(key, x):
    return {"mean": x.mean()}


def test_coverage_width_and_failures_match_a_plain_loop():
    def patchy(key, x):
        mean = jnp.where(x[0, 0] > 6, jnp.nan, x.mean())
        lower = jnp.where(x[0, 1] > 6, jnp.nan, x.mean() - 0.1 * x.std())
        upper = jnp.where(x[0, 2] > 6, jnp.inf, x.mean() + 0.3)
        return {"mean": mean, "variance": x.var()}, {"mean": lower}, {"mean": upper}

    errors, widths, covered, unbounded = [], [], 0, 0
    for x in np.asarray(replicates_of(200)[1]):
        if x[0, 0] > 6:
            continue
        errors.append(x.mean() - 4)
        if x[0, 1] <= 6:
            lower, upper = x.mean() - 0.1 * x.std(), np.inf if x[0, 2] > 6 else x.mean() + 0.3
            covered += lower <= 4 <= upper
            unbounded += upper == np.inf
            widths += [upper - lower] * bool(upper < np.inf)
    result = run({"function": patchy, "level": 0.9})
    mean, variance = result.rows
    assert 0 < unbounded < len(widths) + unbounded < len(errors) < 200
    expected = {
        "used": len(errors),
        "non_finite": 200 - len(errors),
        "bias": np.mean(errors),
        "intervals": len(widths) + unbounded,
        "unbounded": unbounded,
        "coverage": covered / 200,
        "coverage_se": np.sqrt(covered * (200 - covered) / 200**3),
        "width": np.mean(widths),
    }
    assert {name: mean[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert (mean["estimator"], mean["method"], mean["level"]) == ("patchy", "function", 0.9)
    assert (variance["used"], variance["non_finite"], variance["coverage"]) == (200, 0, None)
    ax = results.error_curves(result, where={"parameter": "mean"}, measure="coverage")
    assert ax.containers[0].lines[0].get_ydata()[0] == covered / 200


def test_an_interval_of_known_coverage_has_it():
    def about_the_mean(key, x):
        return tuple({"innovations": {"mean": (x.sum() + d) / 130}} for d in (0, -10.5, 20.5))

    models = [{"beta": [[1]], "innovations": LAW}]
    (row,) = run(about_the_mean, models=models, replicates=4000).rows
    exact = stats.poisson(260).cdf(270) - stats.poisson(260).cdf(239)
    assert abs(row["coverage"] - exact) < 4 * row["coverage_se"] < 0.031
    assert row["width"] == pytest.approx(31 / 130, abs=1e-6)


def test_a_fit_a_model_and_a_dict_give_the_rows_of_the_method():
    def by_name(key, x):
        model = inma.fit(x).model
        return {"beta": model.beta, "innovations.mean": model.innovations.mean}

    rows = run(
        "yule_walker",
        {"function": lambda key, x: inma.fit(x), "label": "fit"},
        lambda key, x: inma.fit(x).model,
        by_name,
    ).rows
    assert [row["estimator"] for row in rows[::4]] == ["yule_walker", "fit", "lambda", "by_name"]
    assert "coverage" not in rows[0]
    for built_in, own in zip(rows[:4] * 3, rows[4:], strict=True):
        assert (own["parameter"], own["truth"]) == (built_in["parameter"], built_in["truth"])
        assert own["rmse"] == pytest.approx(built_in["rmse"], rel=1e-4)
    assert rows[4]["constrained"] == rows[0]["constrained"] > 0


def test_a_model_is_laid_origin_on_origin():
    model = inma.INMA([[0.25, 1.0, 0.75]], inma.Poisson(2.0), origin=(0, 1))
    limits = {"beta": [[0.1, 1, 0.5]]}, {"beta": [[0.3, 1, 0.8]]}
    rows = run(lambda key, x: (model, *limits)).rows
    assert [(r["parameter"], r["truth"], r["bias"], r["coverage"]) for r in rows] == [
        ("beta[0,0]", 0, 0.25, 0),
        ("beta[0,2]", 0.5, 0.25, 1),
        ("innovations.mean", 2, 0, None),
    ]


def test_only_the_same_program_resumes(tmp_path):
    weights = np.ones((10, 13), np.float32)

    def weighted(key, x):
        mean = jnp.mean(weights * x)
        return {"mean": mean}, {"mean": mean - 0.3}, {"mean": mean + 0.3}

    run(weighted, out=tmp_path, replicates=100)
    resumed = run({"function": lambda key, x: weighted(key, x), "label": "weighted"}, out=tmp_path)
    assert (resumed.computed, resumed.rows) == (100, run(weighted).rows)
    stored = json.loads(resumed.paths["metadata"].read_text())
    assert stored["study"]["estimators"] == [{"function": "lambda", "label": "weighted"}]

    weights = weights.copy()
    weights[5, 6] = 131
    with pytest.raises(ValueError, match=r"different study.*weighted \(the function when"):
        run(weighted, out=tmp_path)
    assert run(weighted).rows[0]["bias"] > 3  # Nor does it meet its old compiled program.


def test_a_function_that_calls_python_runs_but_never_resumes(tmp_path):
    def on_host(key, x):
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        mean = lambda x: np.mean(np.asarray(x), axis=(-2, -1), dtype=np.float32)  # noqa: E731
        return {"mean": jax.pure_callback(mean, shape, x, vmap_method="expand_dims")}

    own, plain = run(on_host, sample_mean, out=tmp_path).rows
    assert own["rmse"] == pytest.approx(plain["rmse"], rel=1e-5)
    with pytest.raises(ValueError, match="on_host calls back into Python"):
        run(on_host, sample_mean, out=tmp_path)


ONE = {"mean": 1.0}


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda x: ONE, r"function of \(key, field\).*takes \(x\)"),
        (lambda key, x: {"mean": np.asarray(x).mean()}, "cannot be traced .TracerArrayConv"),
        (lambda key, x: x.mean(), r"must return a Fit.*an array of shape \(\)"),
        (lambda key, x: (ONE, ONE), "a tuple of 2"),
        (lambda key, x: {}, "none of the parameters beta"),
        (lambda key, x: {"maen": 1.0}, "unknown parameter 'maen'.*'mean'"),
        (lambda key, x: {"mean": "one"}, "mean must hold numbers"),
        (lambda key, x: {"mean": x[0]}, r"mean must be one number, but has shape \(13,\)"),
        (lambda key, x: {"beta": jnp.ones(3)}, r"beta must have shape \(2, 2\)"),
        (lambda key, x: {"beta": jnp.ones((2, 2)), "beta[0,1]": 0}, "given twice"),
        (lambda key, x: inma.INMA(jnp.ones((3, 2, 2)), inma.Poisson(1.0)), "one model"),
        (lambda key, x: (ONE, ONE, {}), "mean has only one limit"),
        (lambda key, x: (ONE, 0.0, 2.0), "its limits: expected a dict"),
        (lambda key, x: (ONE, {"variance": 0}, ONE), "its limits: unknown parameter 'variance'"),
        ({"function": "sample_mean"}, "a study file cannot hold one"),
        ({"function": sample_mean, "level": 0.9}, "returns no limits"),
        ({"method": "whittle", "intervals": "likelihood"}, "needs that method"),
        ({"method": "whittle", "intervals": "botstrap"}, "did you mean 'bootstrap'"),
        ({"method": "whittle", "level": 0.9}, "level needs intervals"),
        ({"method": "whittle", "refits": 9}, "refits needs intervals"),
        ({"method": "whittle", "intervals": "bootstrap", "level": 95}, "level must be"),
    ],
)
def test_a_fault_is_named_before_any_work(tmp_path, entry, message):
    with pytest.raises(ValueError, match=rf"estimators\[0\].*{message}"):
        run(entry, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_crossed_limits_are_refused():
    with pytest.raises(ValueError, match="lambda on model 1: the lower limit of mean is above"):
        run(lambda key, x: (ONE, {"mean": x.mean()}, {"mean": 4.0}))


@pytest.mark.slow
def test_bootstrap_intervals_from_a_file_match_a_loop(tmp_path):
    (tmp_path / "study.toml").write_text("""
        seed = 1
        replicates = 20
        shapes = [[10, 13]]
        estimators = [{method = "yule_walker", intervals = "bootstrap", refits = 39, level = 0.6}]
        models = [{beta = [[1, 0.5], [0.2, 0.3]], innovations = {law = "poisson", mean = 2}}]
    """)
    row = inma.run_study(tmp_path / "study.toml", picture=False).rows[0]

    @jax.jit
    def limits(key, x):
        found = inma.bootstrap(jax.random.fold_in(key, 1), inma.fit(x), 39, level=0.6)
        return found.lower.beta[0, 1], found.upper.beta[0, 1]

    lower, upper = np.transpose([limits(*one) for one in zip(*replicates_of(20), strict=True)])
    assert (row["parameter"], row["level"], row["intervals"]) == ("beta[0,1]", 0.6, 20)
    assert 0 < row["coverage"] == np.mean((lower <= 0.5) & (upper >= 0.5)) < 1
    assert row["width"] == pytest.approx(np.mean(upper - lower), rel=1e-3)
