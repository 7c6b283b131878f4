"""The type that holds a grid, and the size of its counts, change no result."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import inma_jax as inma
from inma_jax.data.grids import as_grid, as_pooled_grids
from inma_jax.fitting.sample import sample_of

KEY, LAGS, LIMIT = jax.random.key(0), np.array([(0, 1), (1, -1)]), 2**31 - 1
NOISE = np.random.default_rng(4).poisson(2.0, (13, 18))
X = NOISE[1:, 1:] + NOISE[1:, :-1] // 2 + NOISE[:-1, 1:] // 3
HOLES = np.random.default_rng(5).random(X.shape) < 0.1
HOLES[0, 0] = True
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
FLOATS = ["float16", "bfloat16", "float32", "float64"]


def plain_acf(x):
    z = np.nan_to_num(x - np.nanmean(x))
    return np.array([np.sum(z[:, 1:] * z[:, :-1]), np.sum(z[1:, :-1] * z[:-1, 1:])]) / np.sum(z**2)


def moments_of(grids):
    return sample_of(grids, LAGS).moments


def with_holes(x):
    return np.where(HOLES, np.nan, x)


def assert_acf(x, expected):
    np.testing.assert_allclose(inma.sample_acf(x, LAGS), expected, atol=2e-6)
    test = inma.dependence_test(KEY, x, "acf", (0, 1))
    np.testing.assert_allclose(test.statistic, expected[0], atol=2e-6)


@pytest.mark.parametrize("name", ["bool", *INTEGERS, *FLOATS])
def test_every_type_becomes_the_same_counts(name, precision):
    dtype = jnp.dtype(name)
    x = X > 2 if name == "bool" else X + (127 if name == "int8" else 255) - X.max()
    host = x.astype(dtype)
    complete = [host, jnp.asarray(host.astype(jax.dtypes.canonicalize_dtype(dtype)))]
    holed = [np.ma.array(host, mask=HOLES)]
    if name in FLOATS:
        holed += [with_holes(x).astype(dtype), jnp.asarray(with_holes(x), complete[1].dtype)]
    for arrays, observed in ((complete, np.ones_like(HOLES)), (holed, ~HOLES)):
        for array in arrays:
            grid = as_grid(array, counts=True)
            np.testing.assert_array_equal(grid.values, np.int32(x * observed), strict=True)
            np.testing.assert_array_equal(grid.mask, observed)
            if isinstance(array, jax.Array):
                traced = jax.jit(lambda x: as_grid(x, counts=True))(array)
                assert traced.values.dtype == (precision if name in FLOATS else "int32")
                np.testing.assert_array_equal(traced.values, grid.values)
                np.testing.assert_array_equal(traced.mask, observed)


@pytest.mark.parametrize("shift", [10**8, 10**9, LIMIT - X.max(), -(2**31), 10**15])
def test_a_shift_changes_no_correlation(shift):
    x = X + shift
    for complete in (x, x.astype(float), x + 0.5, x.tolist(), pd.DataFrame(x)):
        assert_acf(complete, plain_acf(X))
    nullable = pd.DataFrame(x).astype("Int64").mask(HOLES)
    for holed in (with_holes(x), np.ma.array(x, mask=HOLES), nullable):
        assert_acf(holed, plain_acf(with_holes(X)))


def test_integers_may_span_their_whole_type():
    traced = jax.jit(lambda x: inma.sample_acf(x, LAGS))
    for dtype in (np.int32, np.uint32, np.int64, np.uint64):
        least, most = (dtype(end) for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
        cases = (np.where(X > 2, most, least), X > 2), (most - X.astype(dtype), X)
        for x, like in cases:
            assert_acf(x, plain_acf(like))
            if x.itemsize == 4:
                np.testing.assert_allclose(traced(x), plain_acf(like), atol=2e-6)
    for scale in (1e-30, 1e30):
        np.testing.assert_allclose(traced(X * scale), plain_acf(X), atol=2e-6)


def test_pooled_grids_keep_large_counts_exact():
    def moments(shift):
        x = X + shift
        grids = [with_holes(x), x[:9].astype(np.uint32), np.ma.array(x, mask=HOLES)[:, 3:]]
        return jax.jit(moments_of)(as_pooled_grids(grids, pool=True))

    small, large = moments(0), moments(2 * 10**9)
    np.testing.assert_allclose(large.acf, small.acf, rtol=1e-6)
    assert large.variance == pytest.approx(float(small.variance), rel=1e-6)


def test_counts_beyond_int32_are_refused_or_flagged():
    x = X.astype(np.uint32)
    x[2, 5] = 2**31
    for array in (x, x.astype(np.float32), x.astype(np.int64), jnp.asarray(x)):
        with pytest.raises(ValueError, match=r"at most 2,147,483,647.* at index \[2, 5\]"):
            inma.fit(array)
    moments = jax.jit(lambda x: moments_of(as_pooled_grids(x, pool=True)))
    assert np.isnan(moments(x).mean)
    x[2, 5] = LIMIT
    assert moments(x).mean == pytest.approx(x.mean())


def test_parameters_and_counts_may_be_bfloat16():
    half = jnp.bfloat16
    model = inma.INMA(jnp.array([[1, 0.5]], half), inma.Poisson(jnp.array(2, half)))
    assert model == inma.INMA([[1, 0.5]], inma.Poisson(2))
    mean, _ = inma.conditional_moments(model, (0, 1), jnp.array([0, 3, 6], half))
    np.testing.assert_allclose(mean, [2, 3, 4], rtol=1e-6)


def test_a_constant_or_empty_grid_leaves_a_shared_gradient_alone():
    def total(step, grids):
        def one(x):
            x += step * X
            moments = moments_of(as_pooled_grids(x, pool=True))
            parts = moments.mean, moments.variance, moments.acf, inma.sample_acf(x, LAGS)
            return sum(jnp.nansum(part) for part in parts)

        return jax.vmap(one)(grids).sum()

    slope = jax.jit(jax.grad(total))
    good = with_holes(X)
    alone = slope(0.0, np.stack([good] * 3)) / 3
    assert abs(alone) > 1
    assert slope(0.0, np.stack([good, 0 * X + 3, X * np.nan])) == pytest.approx(
        float(alone), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["yule_walker", "whittle", "pairwise"])
def test_narrow_types_give_the_same_fit(method):
    def beta(x):
        with warnings.catch_warnings(action="ignore"):
            return inma.fit(x, (0, 1), method=method, max_count=23).model.beta

    # A pair's index in the table, x * 24 + y, overflows each of these types.
    x = X + NOISE[:-1, :-1]
    expected = beta(x)
    assert 0 < expected[0, 1] < 1
    for dtype in (jnp.uint8, jnp.int8, jnp.bfloat16):
        np.testing.assert_array_equal(beta(jnp.asarray(x, dtype)), expected)
    for dtype in (jnp.uint8, jnp.bfloat16):
        np.testing.assert_allclose(jax.jit(beta)(jnp.asarray(x, dtype)), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["moran", "tau_hat"])
def test_traced_types_give_the_same_test(name):
    def p_value(x):
        return inma.dependence_test(KEY, x, name, permutations=99)[:2]

    x = X + 250 - X.max()
    cases = [(x, dtype) for dtype in (jnp.uint8, jnp.uint32, jnp.float16)]
    for values, dtype in [*cases, (with_holes(x), jnp.bfloat16)]:
        traced = jax.jit(p_value)(jnp.asarray(values, dtype))
        np.testing.assert_allclose(traced, p_value(values + 10**9), rtol=1e-5)
