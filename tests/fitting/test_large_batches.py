"""Large batches return under a user's default settings, where batched LAPACK calls deadlock."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import inma_jax as inma

PRELUDE = """
import jax, jax.numpy as jnp, numpy as np, inma_jax as inma

def fields(shape):
    rng = np.random.default_rng(0)
    births = rng.poisson(0.4, (1000, shape[0] + 1, shape[1] + 2))
    return births[:, 1:, 2:] + rng.binomial(births[:, 1:, 1:-1], 0.6) + rng.binomial(
        births[:, :-1, :-2], 0.3
    )

def check(fits):
    assert fits.status.shape == (1000,)
    assert np.mean(fits.status <= inma.Status.CONSTRAINED) > 0.98, fits.message

def check_slope(total, at):
    (_, fits), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(at)
    check(fits)
    assert np.isfinite(slope).all() and np.any(slope), slope
"""


def run_as_a_user(script):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run(
        [sys.executable, "-c", PRELUDE + script], env=environment, check=True, timeout=500
    )


def test_a_thousand_fits_return():
    run_as_a_user("""
x = fields((8, 9))
check(fits := inma.fit(x, (1, 2)))
beta, rate = jax.device_get((fits.model.beta, fits.model.innovations.mean))
np.testing.assert_allclose(rate * beta.sum(axis=(1, 2)), x.mean(axis=(1, 2)), rtol=1e-5)
""")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "order"), [("yule_walker", (2, 2)), ("whittle", (1, 2)), ("pairwise", (1, 2))]
)
def test_a_thousand_fits_and_their_gradient_return(method, order):
    run_as_a_user(f"""
x = np.minimum(fields((8, 9)), 3)
def total(held):
    fits = inma.fit(x, {order}, method={method!r}, fixed={{"beta00": held}}, max_count=3)
    return jnp.nansum(fits.model.beta[:, :, 1:]), fits
check_slope(total, 0.9)
""")


@pytest.mark.slow
@pytest.mark.parametrize(("match", "order"), [("quadrant", (1, 2)), ("all", (2, 2))])
def test_a_thousand_approximations_and_their_gradient_return(match, order):
    run_as_a_user(f"""
def total(alphas):
    targets = jax.vmap(lambda a: inma.INAR(a, 0.15, 0.1, inma.Poisson(1.0)))(alphas)
    fits = inma.approximate(targets, {order}, match={match!r})
    return fits.model.beta.sum(), fits
alphas = jnp.linspace(0.05, 0.3, 1000)
check_slope(total, alphas)
""")


def fitted(method):
    def total(held, x):
        fits = inma.fit(x, (1, 2), method=method, fixed={"beta01": held}, max_count=3)
        return fits.model.beta.sum()

    return jax.value_and_grad(total), 0.3, np.ones((4, 5, 6), np.int32)


def approximated():
    def total(table):
        return inma.approximate(table, (2, 2), match="all").model.beta.sum()

    return jax.value_and_grad(total), np.zeros((4, 5, 5), np.float32)


def checked():
    def checks(key, x):
        fit = inma.fit(x, (1, 2))
        return inma.bootstrap(key, fit, 9).upper, inma.diagnose(key, fit, x, max_count=3).p_values

    return checks, jax.random.key(0), np.ones((5, 6), np.int32)


def outside_calls(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    return re.findall(r"custom_call @(\w*(?:lapack|blas)\w*)|(cholesky|triangular_solve)", text)


def test_the_search_for_lapack_finds_it():
    assert outside_calls(jax.numpy.linalg.solve, np.eye(3), np.ones(3))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(fitted("yule_walker"), id="yule_walker"),
        pytest.param(fitted("whittle"), id="whittle"),
        pytest.param(approximated(), id="approximate"),
        pytest.param(fitted("pairwise"), id="pairwise", marks=pytest.mark.slow),
        pytest.param(checked(), id="checks", marks=pytest.mark.slow),
    ],
)
def test_no_fit_or_gradient_calls_lapack(case):
    assert not outside_calls(*case)
