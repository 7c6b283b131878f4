"""Every order of the observed cells is as likely as any other."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statistics_of_draws import chi_square_score

import inma_jax as inma
from inma_jax.data.grids import Grid
from inma_jax.dependence.scores import arrange, shuffles

SEED = np.array([3, 4], np.uint32)
X = np.array([[1.0, 2.0, 4.0], [8.0, 16.0, 32.0]], np.float32)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("missing", [False, True])
def test_all_orders_come_equally_often(missing, backend, monkeypatch):
    observed = X != 2 if missing else np.ones(X.shape, bool)
    field = arrange(SEED, Grid(X * observed, observed if missing else None), X)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    drawn = np.asarray(jax.jit(lambda: shuffles(SEED, jnp.arange(30_000), field))())
    own = np.asarray(field.deviations)[observed]
    assert not drawn[:, ~observed].any()
    np.testing.assert_array_equal(np.sort(drawn[:, observed]), np.tile(own, (30_000, 1)))
    number = {order: i for i, order in enumerate(itertools.permutations(own))}
    outcomes = [number[tuple(row)] for row in drawn[:, observed]]
    assert abs(chi_square_score(outcomes, np.full(len(number), 1 / len(number)))) < 4.5


def test_the_cores_share_the_permutations_without_changing_the_result():
    x = np.random.default_rng(0).poisson(3.0, (3, 23, 31))

    def p_values(x):
        return inma.dependence_test(jax.random.key(0), x, "moran", permutations=1501).p_value

    np.testing.assert_array_equal(p_values(x), jax.jit(p_values)(x))
