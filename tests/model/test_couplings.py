import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import inma_jax as inma


@pytest.mark.parametrize("name", brute_force.COUPLINGS)
def test_every_method_describes_the_enumerated_law(name, x64):
    coupling, beta = brute_force.COUPLINGS[name]
    vectors, chances = map(np.array, zip(*brute_force.indicator_law(coupling, beta), strict=True))
    a, b = np.nonzero(1 - np.eye(6))
    u = np.array([0.3, -0.7, 1.2, 0.5, 0.0, 0.9])

    @jax.jit
    def described(beta):
        # The base class's methods go through `patterns`, and the overrides do not.
        return [
            (owner.pair_probability(coupling, beta, a, b), owner.pgf(coupling, beta, u))
            for owner in (type(coupling), inma.Coupling)
        ]

    np.testing.assert_allclose(chances @ vectors, np.ravel(beta), atol=1e-15)
    for pairs, pgf in described(np.ravel(beta)):
        np.testing.assert_allclose(pairs, chances @ (vectors[:, a] * vectors[:, b]), atol=1e-15)
        assert pgf == pytest.approx(chances @ np.prod(u**vectors, axis=1), abs=1e-15)


def test_a_users_coupling_is_checked_against_beta():
    class Half(inma.Coupling):
        def patterns(self, beta):
            return [[0, 0], [1, 1]], jnp.array([0.5, 0.5])

    law = inma.Poisson(1.0)
    inma.INMA([[0.5, 0.5]], law, Half())
    with pytest.raises(ValueError, match=r"Half\(\).patterns"):
        inma.INMA([[0.5, 0.4]], law, Half())
    with pytest.raises(ValueError, match=r"Twins\(\).patterns"):
        inma.INMA([[0.5, 0.05]], law, brute_force.Twins())
    with pytest.raises(NotImplementedError, match="must define patterns"):
        inma.INMA([[0.5, 0.5]], law, inma.Coupling())
