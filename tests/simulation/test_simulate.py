import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_of_draws import chi_square_score, mean_score, quantile_bins_score

import inma_jax as inma

KEY = jax.random.key(7)
BETA = np.array([[1.0, 0.35, 0.0], [0.6, 0.15, 0.8]])
MODEL = inma.INMA(BETA, inma.Poisson(1.7))


@pytest.mark.parametrize("coupling", brute_force.COUPLINGS)
@pytest.mark.parametrize("law", brute_force.LAWS)
def test_neighbours_have_the_enumerated_joint_law(law, coupling):
    model, top = brute_force.example(law, coupling), 14
    fields = np.asarray(inma.simulate(KEY, model, (2, 3), 100_000))
    for cells in ([(0, 0), (0, 1), (1, 0)], [(0, 0), (1, 2)]):
        counts = np.stack([fields[:, s, t] for s, t in cells])
        outcomes = np.ravel_multi_index(counts, (top + 1,) * len(cells), mode="clip")
        outcomes[counts.max(axis=0) > top] = 10**6
        assert chi_square_score(outcomes, brute_force.joint_pmf(model, cells, top, 45)) < 4.5


@pytest.mark.parametrize("mean", [0.01, 100.0, 1e4, 1e6, 1e8])
def test_poisson_fields_are_right_at_every_scale(mean):
    model = inma.INMA(BETA, inma.Poisson(mean))
    fields = np.asarray(inma.simulate(KEY, model, (2, 3), 100_000 if mean < 1e8 else 5000), float)
    total = float(np.asarray(model.beta, float).sum() * float(model.innovations.mean))
    assert quantile_bins_score(fields[:, 0, 0], stats.poisson(total), bins=200) < 4.5
    products = (fields[:, :1, :1] - total) * (fields - total)
    assert mean_score(products, inma.acvf(model, inma.lag_grid(1, 2)[1:, 2:])).max() < 4.5


@pytest.mark.parametrize("trials", [0, 200, 1_000_000])
def test_certain_innovations_give_a_constant_field(trials):
    model = inma.INMA([[1.0, 0.0, 1.0]], inma.Binomial(trials, 1.0))
    assert np.all(inma.simulate(KEY, model, (3, 5)) == 2 * trials)


def test_a_replicate_depends_on_nothing_but_its_number(precision):
    model = inma.INMA(BETA.astype(np.float32), inma.Poisson(1.75))
    many = inma.simulate(KEY, model, (45, 70), 101)
    assert many.dtype == jnp.int32
    np.testing.assert_array_equal(inma.simulate(KEY, model, (45, 70)), many[0])
    last = inma.monte_carlo(KEY, model, (45, 70), lambda _, x: x, 2, first=99)
    np.testing.assert_array_equal(last, many[99:])
    assert len({field.tobytes() for field in np.asarray(many)}) == 101


def test_tracing_changes_no_draw_and_marks_bad_models():
    def fields(key, mean):
        return inma.simulate(key, inma.INMA(BETA, inma.Poisson(mean)), (2, 3), 200)

    means = [1.7, 1e4, 1e7, -1.0, np.nan, 1e9]
    keys = jax.random.split(KEY)
    by_key = jax.vmap(fields, (0, None))
    traced = jax.jit(jax.vmap(by_key, (None, 0)))(keys, jnp.array(means))
    for mean, result in zip(means[:3], traced, strict=False):
        np.testing.assert_array_equal(result[1], fields(keys[1], mean))
    assert np.all(traced[3:] == -1)


def test_a_constant_model_works_under_jit_and_vmap():
    keys = jax.random.split(KEY, 3)
    mapped = jax.jit(jax.vmap(lambda key: inma.simulate(key, MODEL, (45, 70))))(keys)
    np.testing.assert_array_equal(mapped[2], inma.simulate(keys[2], MODEL, (45, 70)))


def test_a_gradient_treats_the_draws_as_constants():
    def total(mean):
        return inma.simulate(KEY, inma.INMA(BETA, inma.Poisson(mean)), (3, 4)).sum()

    assert jax.grad(lambda mean: mean**2 * total(mean))(2.0) == 4 * total(2.0) > 0


@pytest.mark.parametrize("shape", [(9, 14), (14, 9)])
def test_inar_fields_are_stationary_from_the_first_cell(shape):
    model = inma.INAR(0.3, 0.1, 0.2, inma.Poisson(1.5))
    fields = np.asarray(inma.simulate(KEY, model, shape, 4000), float)
    mean = float(inma.mean(model))
    assert mean_score(fields, mean).max() < 4.5
    products = (fields[:, 1:2, 2:3] - mean) * (fields[:, :3, :5] - mean)
    assert mean_score(products, inma.acvf(model, inma.lag_grid(1, 2))).max() < 4.5


def test_inar_burn_in_can_be_set_and_is_the_same_when_traced():
    model = inma.INAR(0.3, 0.1, 0.2, inma.Poisson(1.5))
    cold = inma.simulate(KEY, model, (1, 2), 5000, burn_in=0)
    assert mean_score(cold[:, 0], [1.5, 1.5 * 1.1]).max() < 4
    traced = jax.jit(lambda model: inma.simulate(KEY, model, (3, 4)))
    np.testing.assert_array_equal(traced(model), inma.simulate(KEY, model, (3, 4)))
    assert np.all(traced(inma.INAR(0.4, 0.4, 0.19, inma.Poisson(1.5))) == -1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, MODEL, (3, 3)), "key must be one random key"),
        ((KEY, "model", (3, 3)), "model must be an INMA or an INAR"),
        ((KEY, MODEL, (3, 0)), r"shape\[1\] must be an integer of at least 1"),
        ((KEY, MODEL, 5), "shape must be a pair"),
        ((KEY, MODEL, (3, 3), 2.5), "replicates must be an integer"),
        ((KEY, MODEL, (10**6, 10**6)), "monte_carlo.*simulate_to_file"),
        ((KEY, inma.INMA(BETA, inma.Poisson(1e9)), (3, 3)), "overflow int32"),
        ((KEY, inma.INMA(BETA, inma.NegativeBinomial(1e6, 1e-3)), (3, 3)), "overflow int32"),
        ((KEY, inma.INMA(BETA, brute_force.Geometric(0.99999)), (3, 3)), "needs a draw method"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        inma.simulate(*arguments)
