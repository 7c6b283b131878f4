"""A permutation p-value equal to the level rejects, however a device divides."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.dependence import significance

LEVELS = ["0.001", "0.01", "0.025", "0.0499", "0.05", "0.07", "0.1", "0.29", "0.58"]


@pytest.mark.parametrize("total", [10, 100, 200, 1000, 10_000, 200_000])
def test_the_counts_that_reject_are_those_of_exact_fractions(total, precision):
    exact = (np.arange(1, total + 1) / total).astype(precision)
    rounded = np.stack([np.nextafter(exact, 0), exact, np.nextafter(exact, 2)])[None]
    levels = np.array(LEVELS, float)[:, None, None]
    rejected = jax.jit(significance.rejects, static_argnums=2)(rounded, levels, total - 1)
    expected = [[math.floor(Fraction(level) * total)] * 3 for level in LEVELS]
    assert np.sum(np.asarray(rejected), axis=-1).tolist() == expected


@pytest.mark.parametrize("total", [20, 200, 1000])
def test_a_p_value_is_the_nearest_float_to_its_fraction(total, precision):
    shares = jax.jit(lambda counts: significance._share(counts, total))(np.arange(total + 1))
    assert shares.tolist() == np.array([k / total for k in range(total + 1)], precision).tolist()


def test_power_and_studies_survive_a_division_that_rounds_up(monkeypatch):
    def rounded_up(count, total):
        return jnp.nextafter(count.astype(float) / total, 2.0)

    monkeypatch.setattr(significance, "_share", rounded_up)
    # No shuffle matches dependence this strong, so every p-value is 1/20. The shape is one
    # that no other test compiles.
    model, shape = inma.INMA([[1.0, 1.0, 1.0, 1.0]], inma.Poisson(2.0)), (3, 67)
    rates = inma.power(
        jax.random.key(0), model, shape, ["acf"], 8, [0.0499, 0.05], lag=(0, 1), permutations=19
    )
    assert rates.rejections.tolist() == [[0], [8]]
    study = {
        "seed": 1,
        "replicates": 8,
        "shapes": [shape],
        "tests": [{"statistic": "acf", "lag": [0, 1], "permutations": 19}],
        "models": [{"beta": model.beta, "innovations": {"law": "poisson", "mean": 2}}],
    }
    assert inma.run_study(study).rows[0]["rejections"] == 8
