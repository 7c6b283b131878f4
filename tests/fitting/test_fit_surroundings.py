"""A fit among other things: failed neighbours, pickles, optimisers, meshes and devices."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import inma_jax as inma

KEY = jax.random.key(0)
_RNG = np.random.default_rng(0)
_BIRTHS = _RNG.poisson(1.0, (4, 13, 16))
X = _BIRTHS[:, 1:, 1:] + sum(
    _RNG.binomial(births, beta)
    for births, beta in zip(
        (_BIRTHS[:, 1:, :-1], _BIRTHS[:, :-1, 1:], _BIRTHS[:, :-1, :-1]),
        (0.5, 0.3, 0.3),
        strict=True,
    )
)
METHODS = [
    "yule_walker",
    pytest.param("whittle", marks=pytest.mark.slow),
    pytest.param("pairwise", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("method", METHODS)
def test_failed_members_add_nothing_to_a_shared_gradient(method):
    def total(held, x):
        model = inma.fit(x, method=method, fixed={"beta11": held}, max_count=7).model
        return model.beta[0].sum() + model.innovations.mean[0]

    slope, clean = jax.jit(jax.grad(total)), X.astype(np.float32)
    spoilt = clean.copy()
    spoilt[1], spoilt[2], spoilt[3, 0, 0] = 3, np.nan, -1
    assert abs(slope(0.3, clean)) > 0.01
    assert slope(0.3, spoilt) == pytest.approx(float(slope(0.3, clean)), rel=1e-4)


@pytest.mark.slow
def test_a_fit_made_with_an_optimiser_survives_a_pickle():
    fit = inma.fit(X[0], (0, 1), optimizer=optax.adam(0.02))
    loaded = pickle.loads(pickle.dumps(fit))
    assert (repr(loaded), loaded.message) == (repr(fit), fit.message)
    errors = [
        inma.bootstrap(KEY, one, 20).standard_error.beta for one in (loaded, inma.fit(X[0], (0, 1)))
    ]
    np.testing.assert_allclose(*errors, atol=5e-3)


def test_accumulated_steps_find_the_same_model():
    fit = inma.fit(X[0], (0, 1), optimizer=optax.MultiSteps(optax.adam(0.02), 3))
    rho = float(inma.sample_acf(X[0], (0, 1)))
    assert fit.model.beta[0, 1] == pytest.approx(rho / (1 - rho), abs=1e-4)


@pytest.mark.parametrize(
    "make",
    [lambda: optax.lookahead(optax.adam(0.02), 5, 0.5), lambda: optax.contrib.sophia(0.02)],
    ids=["lookahead", "sophia"],
)
def test_an_optimiser_that_needs_more_is_refused(make):
    with pytest.raises(ValueError, match="optimizer must work on one vector of parameters"):
        inma.fit(X[0], optimizer=make())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_strict_promotion_and_a_mesh_change_no_fit(method):
    def beta(x):
        return inma.fit(x, (0, 1), method=method, max_count=7).model.beta

    # The pairwise likelihood is flat enough that rounding moves where a search stops by 1e-4.
    atol = 2e-4 if method == "pairwise" else 1e-5
    mesh, x = jax.make_mesh((1,), ("d",)), jnp.asarray(X)
    with jax.numpy_dtype_promotion("strict"):
        strict = beta(x)
    expected = np.asarray(beta(x))
    np.testing.assert_allclose(strict, expected, atol=atol)
    split = jax.device_put(X, NamedSharding(mesh, P("d")))
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(beta(split), expected, atol=atol)
        mapped = jax.jit(jax.shard_map(beta, out_specs=P("d")))
        np.testing.assert_allclose(mapped(split), expected, atol=atol)


def everything():
    fit = inma.fit(X[0], (1, 2), innovations=inma.NegativeBinomial)
    near = inma.approximate(inma.INAR(0.2, 0.1, 0.2, inma.Poisson(1.0)), (0, 1))
    return [
        near.model.beta,
        inma.bootstrap(KEY, fit, 9).upper.beta,
        np.array(inma.diagnose(KEY, fit, X[0], 199).p_values),
        inma.select(KEY, X[0], (0, 1), innovations=inma.Poisson).model.beta,
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::inma_jax.FitWarning")
def test_strict_promotion_and_a_mesh_change_no_check():
    with jax.numpy_dtype_promotion("strict"):
        strict = everything()
    with jax.set_mesh(jax.make_mesh((1,), ("d",))):
        meshed = everything()
    for expected, *others in zip(everything(), strict, meshed, strict=True):
        np.testing.assert_allclose(others, [expected] * 2, atol=1e-3)


TWO_DEVICES = """
import jax, numpy as np, inma_jax as inma
from jax.sharding import PartitionSpec as P
births = np.random.default_rng(0).poisson(1.0, (4, 12, 17))
x = births[..., 1:] + np.random.default_rng(1).binomial(births[..., :-1], 0.4)
beta = lambda x, held=1.0: inma.fit(x, (0, 2), fixed={"beta00": held}).model.beta
expected, slope = np.asarray(beta(x)), jax.grad(lambda held: beta(x, held).sum())(0.9)

with jax.default_device(second := jax.devices()[1]):
    assert beta(x).devices() == {second}
    np.testing.assert_allclose(beta(x), expected, atol=1e-5)

with jax.set_mesh(jax.make_mesh((2,), ("d",))):
    for spec in (P(None, "d"), P("d")):
        split = jax.device_put(x, spec)
        np.testing.assert_allclose(beta(split), expected, atol=1e-5)
    mapped = jax.jit(jax.shard_map(beta, in_specs=(P("d"), P()), out_specs=P("d")))
    np.testing.assert_allclose(mapped(split, 1.0), expected, atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda h: mapped(split, h).sum())(0.9), slope, rtol=1e-4)
"""


@pytest.mark.slow
def test_two_devices_give_the_fits_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", TWO_DEVICES], env=environment, check=True, timeout=500)
