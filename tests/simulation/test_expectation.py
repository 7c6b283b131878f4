"""`expectation` and its gradients, against `jax.grad` of the exact formulas."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from statistics_of_draws import mean_score

import inma_jax as inma
from inma_jax.model.base import Stationary

KEY, SHAPE, REPLICATES = jax.random.key(5), (3, 4), 2000
KEYS = jax.random.split(KEY, 32)
BETA = np.array([[1.0, 0.4, 0.0], [0.25, 0.7, 0.55]], np.float32)
SMALL = np.array([[0.3, 0.1, 0.05], [0.25, 0.02, 0.15]], np.float32)
MODEL = inma.INMA(BETA, inma.Poisson(0.6))
slow = pytest.mark.slow


def statistic(key, x):
    """The last cell, and its neighbours at the lags (0, 1) and (1, -1)."""
    return {
        "moments": jnp.stack([x[2, 2], x[2, 2] ** 2, x[2, 2] * x[2, 1], x[2, 2] * x[1, 3]]),
        "zero": x[2, 2] == 0,
    }


def exact(model):
    mean, variance, zero = inma.mean(model), inma.variance(model), inma.zero_probability(model)
    covariances, partners = inma.acvf(model, [(0, 1), (1, -1)]), mean
    if isinstance(model, inma.Thinned):
        partners = jnp.stack([mean[2, 1], mean[1, 3]])
        mean, variance, zero, covariances = (x[2, 2] for x in (mean, variance, zero, covariances))
    products = covariances + mean * partners
    return jnp.concatenate([jnp.stack([mean, variance + mean**2]), products, zero[None]])


def estimate(key, model, replicates=REPLICATES):
    return ravel_pytree(inma.expectation(key, model, SHAPE, statistic, replicates).value)[0]


def with_jacobian(function, model, transform=jax.jacrev):
    """The value in the first column, and then one for each parameter."""
    slopes, value = transform(lambda model: (function(model),) * 2, has_aux=True)(model)
    return jnp.hstack([x.reshape(len(value), -1) for x in (value, *jax.tree.leaves(slopes))])


@jax.jit
def estimates(model):
    return jax.vmap(lambda key: with_jacobian(lambda m: estimate(key, m), model))(KEYS)


truth = jax.jit(lambda model: with_jacobian(exact, model))


def assert_unbiased(found, expected, undefined=()):
    """`undefined` lists the parameters whose slopes must be NaN; no others may be."""
    found, columns = np.asarray(found), np.arange(expected.shape[-1])
    defined = ~np.isin(columns - 1, undefined)
    assert np.isnan(found[..., ~defined]).all()
    found, expected = found[..., defined], np.asarray(expected)[..., defined]
    error = found.std(axis=0, ddof=1) / np.sqrt(len(found))
    assert np.all(np.abs(found.mean(axis=0) - expected) <= 5.5 * error + 1e-5)
    # The test has power: an error is small beside the largest entry of its row.
    assert np.all(np.median(error, axis=-1) < 0.1 * np.abs(expected).max(axis=-1))


@pytest.mark.parametrize(
    "beta", [BETA, np.sign(BETA), np.clip(BETA, 1e-7, 1 - 1e-7)], ids=["at", "all at", "near"]
)
def test_slopes_inside_at_and_near_the_edges(beta):
    model = inma.INMA(beta, inma.Poisson(0.6))
    assert_unbiased(estimates(model), truth(model))


@pytest.mark.parametrize("mean", [0.0, 1e-9])
def test_a_law_at_its_edge_has_a_slope_of_nan_and_the_others_stand(mean):
    found = np.asarray(estimates(inma.INMA(BETA, inma.Poisson(mean))))
    assert np.isnan(found[..., -1]).all()
    assert (found[..., 1:-1] == 0).all()


@pytest.mark.parametrize(
    ("beta", "mean"), [(BETA * 1.5, 1.0), (BETA * np.nan, 1.0), (BETA, -1.0), (BETA, 3e6)]
)
def test_a_bad_traced_model_gives_nan(beta, mean):
    model = jax.tree.unflatten(jax.tree.structure(MODEL), [jnp.asarray(beta), jnp.float32(mean)])
    assert np.isnan(estimates(model)).all()


def test_second_derivatives_are_refused():
    def value(b):
        return estimate(KEY, inma.INMA(BETA * b, inma.Poisson(0.6)))[0]

    def in_a_loop(b):
        return jax.lax.scan(lambda total, _: (total + value(b), None), 0.0, length=2)[0]

    for second in (jax.hessian(value), jax.grad(jax.grad(in_a_loop))):
        with pytest.raises(ValueError, match="no second derivative"):
            jax.eval_shape(second, 0.5)


class Opaque(Stationary):
    """A model that tells nothing of its thinnings."""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": inma.INAR(0.1, 0.2, 0.3, inma.Poisson(1.0))}, "not an INAR one"),
        ({"model": Opaque.unchecked()}, "not an Opaque one; use monte_carlo"),
        ({"model": jax.tree.map(lambda x: x[None], MODEL)}, "batch"),
        ({"model": inma.INMA(BETA, inma.Poisson(3e6))}, "below 1,048,576"),
        ({"model": inma.Thinned(MODEL, np.ones((2, 2)))}, r"shape must be \(2, 2\)"),
        ({"statistic": "acf"}, "must be a function"),
        ({"statistic": lambda key, x: None}, "at least one array"),
        ({"statistic": lambda key, x: x * 1j}, "real numbers"),
        ({"statistic": lambda key, x: key}, "real numbers"),
        ({"replicates": 0}, "replicates"),
        ({"shape": (10**6, 10**6)}, "GiB"),
        ({"key": 3}, "key"),
        ({"statistic": lambda x: x.mean()}, r"function of \(key, field\).*takes \(x\)"),
    ],
)
def test_bad_input_is_refused(changes, message):
    good = {"key": KEY, "model": MODEL, "shape": SHAPE, "statistic": statistic, "replicates": 5}
    with pytest.raises(ValueError, match=message):
        inma.expectation(**good | changes)


class Together(inma.Coupling):
    """The first two positions are nested, and the third is apart from both."""

    def patterns(self, beta):
        first, second, third = beta
        weights = [second, first - second, third, 1 - first - third]
        return [[1, 1, 0], [1, 0, 0], [0, 0, 1], [0, 0, 0]], jnp.stack(weights)


def changed(beta, at, value):
    beta = beta.copy()
    beta[at] = value
    return beta


WHOLE = np.array([[0.5, 0.125, 0.0], [0.25, 0.0625, 0.0625]], np.float32)
KEEP = np.array([[1, 0.5, 1, 1], [0.2, 1, 0.7, 0.6], [1, 0.3, 0.8, 0]], np.float32)
# With over 32 positions, each that is neither 0 nor 1 builds its own tables, so few are.
WIDE = np.pad(np.linspace(0.3, 0.7, 6).reshape(2, 3), [(1, 0), (8, 0)])
ZIP, COMPOUND = inma.ZeroInflatedPoisson, inma.CompoundPoisson
# Models in one row share a compilation. Each comes with the parameters that have no slope.
CASES = {
    "spread": [
        (inma.INMA(SMALL, inma.NegativeBinomial(1.5, 2.0), inma.Spread(), (1, 1)), []),
        (inma.INMA(WHOLE, inma.NegativeBinomial(1.5, 2.0), inma.Spread(), (1, 1)), []),
        (inma.INMA(BETA // 1, inma.NegativeBinomial(0.5, 0.7), inma.Spread(), (1, 1)), []),
    ],
    "nested": [
        (inma.INMA(BETA, ZIP(1.2, 0.3), inma.Nested()), []),
        (inma.INMA(SMALL, ZIP(0.8, 0.0), inma.Nested()), []),
        (inma.INMA(changed(BETA, (1, 1), 0.4), ZIP(1.2, 0.3), inma.Nested()), [1, 4]),
        (inma.INMA(changed(BETA, (1, 1), 1.0), ZIP(1.2, 0.3), inma.Nested()), [0, 4]),
    ],
    "own coupling": [
        (inma.INMA([[0.5, 0.2, 0.3]], COMPOUND(0.7, [0.5, 0.2, 0.3]), Together()), []),
        (inma.INMA([[0.5, 0.0, 0.5]], COMPOUND(0.7, [0.0, 0.7, 0.3]), Together()), [4]),
    ],
    "thinned": [
        (inma.Thinned(inma.INMA(BETA, inma.Binomial(3, 0.25)), KEEP), [6]),
        (inma.Thinned(inma.INMA(BETA, inma.Binomial(3, 0.25)), np.ones(SHAPE)), [6]),
        (inma.Thinned(inma.INMA(BETA, inma.Binomial(3, 0.25)), changed(KEEP, (2, 2), 0)), [6]),
        (inma.Thinned(inma.INMA(BETA, inma.Binomial(1, 1.0)), KEEP), [6, 7]),
    ],
    "wide": [
        (inma.INMA(changed(WIDE, (1, 4), 1), inma.Tabulated([0.9, 0, 0.06, 0.04, 0])), [34, 37])
    ],
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_slopes_for_each_coupling_and_law(name):
    for model, undefined in CASES[name]:
        assert_unbiased(estimates(model), truth(model), undefined)


@slow
def test_a_traced_keep_out_of_range_gives_nan():
    model = CASES["thinned"][0][0]
    assert np.isnan(estimates(model._replace(keep=model.keep * 1.5))).all()


@slow
def test_forward_mode_follows_tied_coefficients_and_a_closure_in_double_precision(x64):
    def model_at(b):
        beta = jnp.array([[1, b, b], [b, 0.2, b / 2]])
        return inma.INMA(beta, inma.Binomial(4, b / 2), inma.Nested())

    def found(key, point):
        def weighted(key, x):
            return point[1] ** 2 * x[2, 2] * x[2, 1] + jax.random.uniform(key) * point[0]

        return inma.expectation(key, model_at(point[0]), SHAPE, weighted, REPLICATES).value[None]

    def expected(point):
        return (point[1] ** 2 * exact(model_at(point[0]))[2] + point[0] / 2)[None]

    point = jnp.array([0.6, 1.5])
    each = jax.vmap(lambda key: with_jacobian(lambda p: found(key, p), point, jax.jacfwd))
    assert_unbiased(jax.jit(each)(KEYS), jax.jit(lambda p: with_jacobian(expected, p))(point))


@slow
def test_the_baseline_adds_no_bias_to_two_replicates_and_ignores_an_offset():
    def outputs(key, x):
        return x[0, 0], x[0, 0] + 10_000, jnp.log(x[0, 0] - 1.0)

    def slopes(key, b):
        def part(b, index):
            model = inma.INMA(jnp.array([[1.0, 0.0]]) + b * np.eye(1, 2, 1), inma.Poisson(2.0))
            return jnp.stack(inma.expectation(key, model, (1, 1), outputs, 2).value)[index]

        return jax.vmap(jax.grad(part), (None, 0))(b, jnp.arange(2))

    # With the mean of both replicates as a baseline, the slope would be 1.
    found = np.asarray(jax.jit(jax.vmap(slopes, (0, None)))(jax.random.split(KEY, 800), 0.5))
    assert mean_score(found[:, 0], 2.0) < 4 < mean_score(found[:, 0], 1.0)
    np.testing.assert_allclose(found[:, 1], found[:, 0], atol=0.02)


@slow
def test_a_run_of_many_chunks_has_the_right_error_and_its_memory_does_not_grow():
    def total(key, x):
        return x.sum() + 1_000_000

    def run(model, scale, replicates):
        result = inma.expectation(KEY, model, (20, 30), lambda *a: scale * total(*a), replicates)
        return result.value, result

    # Large counts, so that the table of scores is built in several steps.
    model, n = inma.INMA([[0.5]], inma.NegativeBinomial(300.0, 2.0)), 5001
    gradient = jax.jit(jax.grad(run, (0, 1), has_aux=True), static_argnums=2)
    few, many = (gradient.lower(model, 1.0, r) for r in (n, 999_999_937))
    # The programs differ in that one constant, and so have the same buffers.
    same = many.as_text().replace("<999999937>", f"<{n}>") == few.as_text()
    assert same
    (slopes, in_scale), result = jax.device_get(few.compile()(model, 1.0))
    error = np.sqrt(600 * float(inma.variance(model)) / n)
    assert result.standard_error == pytest.approx(error, rel=0.05)
    assert abs(result.value - 1_090_000) < 4 * error
    assert in_scale == pytest.approx(result.value, rel=1e-5)
    # The total is nearly linear in this score, so the slope's relative error is √(2 / n).
    assert slopes.innovations.mean == pytest.approx(300, rel=4 * np.sqrt(2 / n))


@slow
def test_jit_and_vmap_over_models_change_nothing_and_the_error_has_no_slope():
    def run(model):
        return inma.expectation(KEY, model, SHAPE, statistic, REPLICATES)

    other = dataclasses.replace(MODEL, beta=SMALL)
    with jax.numpy_dtype_promotion("strict"):
        alone = jax.device_get(run(other))
        both = jax.vmap(run)(jax.tree.map(lambda *x: jnp.stack(x), MODEL, other))
    for one, member in zip(jax.tree.leaves(alone), jax.tree.leaves(both), strict=True):
        np.testing.assert_allclose(member[1], one, rtol=1e-5)
    p = alone.value["zero"]
    assert alone.standard_error["zero"] ** 2 == pytest.approx(p * (1 - p) / (REPLICATES - 1), 1e-4)
    differentiated, slopes = jax.device_get(jax.jvp(run, [other], [other]))
    assert differentiated.value["zero"] == pytest.approx(p)
    assert np.isnan(slopes.standard_error["zero"]) and np.isfinite(slopes.value["zero"])
