"""A different model for every field, and the streams of each sampler."""

import brute_force
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statistics_of_draws import chi_square_score, mean_score, quantile_bins_score

import inma_jax as inma
from inma_jax._core import compilation
from inma_jax.samplers.words import seed_from

KEY, SHAPE = jax.random.key(11), (2, 3)
BETA = np.array([[1.0, 0.35, 0.0], [0.6, 0.15, 0.8]], np.float32)
MODEL = inma.INMA(BETA, inma.Poisson(1.75))
MEANS = np.array([[0.01, 3.0, 40.0], [80.0, 90.0, 20_000.0]], np.float32)
NEAR_THE_ENDS = np.array([[1 - 2**-24, 1e-7, 0.5], [1, 0, 0.999]], np.float32)


def batch_of(*models):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)


def assert_enumerated_law(fields, model, top=14):
    for cells in ([(0, 0), (0, 1), (1, 0)], [(0, 0), (1, 2)]):
        counts = np.stack([fields[:, s, t] for s, t in cells])
        outcomes = np.ravel_multi_index(counts, (top + 1,) * len(cells), mode="clip")
        outcomes[counts.max(axis=0) > top] = 10**6
        assert chi_square_score(outcomes, brute_force.joint_pmf(model, cells, top, 45)) < 4.5


@pytest.mark.parametrize(
    ("law", "coupling"),
    [
        *((law, next(iter(brute_force.COUPLINGS))) for law in brute_force.LAWS),
        *((list(brute_force.LAWS)[1], coupling) for coupling in list(brute_force.COUPLINGS)[1:]),
    ],
)
def test_each_member_has_its_own_enumerated_law(law, coupling):
    model = brute_force.example(law, coupling)
    other = inma.INMA(
        model.beta[:, [1, 0, 2]] * 0.8, model.innovations, model.thinning, model.origin
    )
    fields = np.asarray(inma.simulate(KEY, batch_of(model, other), SHAPE, 30_000))
    assert_enumerated_law(fields[0], model)
    assert_enumerated_law(fields[1], other)


def test_means_from_a_hundredth_to_twenty_thousand_mix_in_one_batch():
    betas = np.stack([BETA, NEAR_THE_ENDS])[:, None, None]
    models = inma.INMA(betas, inma.Poisson(MEANS))
    fields = np.asarray(inma.simulate(KEY, models, SHAPE, 5000), float)
    assert fields.shape == (2, 2, 3, 5000, *SHAPE)
    covariances = np.asarray(inma.acvf(models, inma.lag_grid(1, 2)[1:, 2:]))
    for index in np.ndindex(2, 2, 3):
        total = betas[index[0]].sum(dtype=float) * MEANS[index[1:]]
        own = fields[index]
        assert quantile_bins_score(own[:, 0, 0], stats.poisson(total), bins=200) < 4.5
        if total > 1:
            assert (
                mean_score((own[:, :1, :1] - total) * (own - total), covariances[index]).max() < 4.5
            )


def test_members_with_one_model_are_independent():
    fields = inma.simulate(KEY, inma.INMA(BETA, inma.Poisson(np.full(3, 1.75))), SHAPE, 30_000)
    gaps = np.asarray(fields, float) - 1.75 * 2.9
    for a, b in ((0, 1), (1, 2)):
        assert mean_score(gaps[a] * gaps[b], 0).max() < 4.5


def test_a_members_replicate_depends_on_nothing_but_its_place(tmp_path):
    means = np.linspace(0.5, 30, 70, dtype=np.float32)
    models = inma.INMA(BETA, inma.Poisson(means))
    many = np.asarray(inma.simulate(KEY, models, SHAPE, 5))
    np.testing.assert_array_equal(inma.simulate(KEY, models, SHAPE), many[:, 0])
    others = inma.INMA(BETA, inma.Poisson([means[0], 9.0, means[2]]))
    np.testing.assert_array_equal(inma.simulate(KEY, others, SHAPE, 5)[::2], many[:3:2])

    def noted(key, field):
        return field, jax.random.key_data(key)

    fields, keys = inma.monte_carlo(KEY, models, SHAPE, noted, 5)
    later_fields, later_keys = inma.monte_carlo(KEY, models, SHAPE, noted, 2, first=3)
    np.testing.assert_array_equal(fields, many)
    np.testing.assert_array_equal(later_fields, many[:, 3:])
    np.testing.assert_array_equal(later_keys, keys[:, 3:])
    assert len(np.unique(np.reshape(keys, (-1, 2)), axis=0)) == 70 * 5
    inma.simulate_to_file(KEY, models, SHAPE, tmp_path / "x.npy", 5)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), many)


BAD = np.array([1.75, -1, 900, np.nan, 1e9, 3], np.float32)
GOOD = np.where((BAD > 0) & (BAD < 1e9), BAD, 1)


def test_a_bad_member_spoils_only_its_own_traced_fields():
    def draw(means):
        return inma.simulate(KEY, inma.INMA(BETA, inma.Poisson(means)), SHAPE, 4)

    expected = np.where((BAD == GOOD)[:, None, None, None], draw(GOOD), -1)
    np.testing.assert_array_equal(jax.jit(draw)(BAD), expected)


@pytest.mark.parametrize("backend", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_the_callers_own_vmap_gives_each_model_its_draws(backend, monkeypatch):
    """An accelerator's way, with the models side by side, can run on a CPU too."""

    def member(key, mean):
        return inma.simulate(key, inma.INMA(BETA, inma.Poisson(mean)), SHAPE, 7, sampler="direct")

    keys = jax.random.split(KEY, len(BAD))
    alone = np.stack([member(key, mean) for key, mean in zip(keys, GOOD, strict=True)])
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(compilation, "_programs", {})  # Each was traced for one backend.
    mapped = jax.jit(jax.vmap(member))(keys, BAD)
    np.testing.assert_array_equal(mapped, np.where((BAD == GOOD)[:, None, None, None], alone, -1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: inma.INMA(BETA, inma.Poisson(BAD)), r"mean must be .* at index \[1\]"),
        (lambda: inma.INMA(BETA, inma.Poisson([[1, 2], [1e9, 3]])), r"overflow.*index \[1, 0\]"),
        (lambda: inma.INMA([BETA, 2 * BETA], inma.Poisson(1)), r"beta must .* index \[1, 0, 0\]"),
        (lambda: inma.INAR([0.1, 0.4999], 0.25, 0.25, inma.Poisson(1)), r"index \[1\] is so close"),
        (lambda: inma.INMA([BETA] * 3, inma.Poisson([1, 2])), "the two must agree, or broadcast"),
        (lambda: inma.INMA(BETA, inma.NegativeBinomial([1, 2], [1, 2, 3])), "shapes broadcast"),
        (lambda: inma.INMA(BETA, inma.Poisson([])), "empty batch"),
    ],
)
def test_a_bad_concrete_member_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        inma.simulate(KEY, build(), SHAPE)


def test_a_sampler_that_cannot_be_used_is_refused():
    with pytest.raises(ValueError, match=r"unknown sampler 'drect'.*direct"):
        inma.simulate(KEY, MODEL, SHAPE, sampler="drect")
    with pytest.raises(ValueError, match="a batch of models is drawn with no tables"):
        inma.simulate(KEY, batch_of(MODEL, MODEL), SHAPE, sampler="tables")


def test_the_first_small_fields_are_direct_whatever_is_asked_for():
    shape, leading = (12, 15), 2048 // 180
    drawn = {
        n: inma.simulate(KEY, MODEL, shape, 40, sampler=n) for n in ("direct", "tables", "auto")
    }
    np.testing.assert_array_equal(drawn["auto"][:leading], drawn["direct"][:leading])
    np.testing.assert_array_equal(drawn["auto"][leading:], drawn["tables"][leading:])
    assert np.mean(drawn["direct"] != drawn["tables"]) > 0.5
    np.testing.assert_array_equal(inma.simulate(KEY, MODEL, shape, 4), drawn["auto"][:4])
    across = inma.monte_carlo(KEY, MODEL, shape, lambda _, x: x, 6, first=8)
    np.testing.assert_array_equal(across, drawn["auto"][8:14])
    traced = jax.jit(lambda key: inma.monte_carlo(key, MODEL, shape, lambda _, x: x, 6, first=8))
    np.testing.assert_array_equal(traced(KEY), across)


def test_direct_tiles_leave_no_seams():
    """The cores' tiles cut this field by rows, and its blocks by columns too."""
    whole = inma.simulate(KEY, MODEL, (70, 2500), sampler="direct")
    corner = inma.simulate(KEY, MODEL, (65, 301), sampler="direct")
    np.testing.assert_array_equal(whole[:65, :301], corner)


def test_a_batch_of_thinned_models_has_each_ones_moments():
    keep = np.random.default_rng(0).random((2, *SHAPE))
    field = inma.INMA(BETA, inma.Poisson([2.0, 30.0]))
    models = inma.Thinned(field, keep, inma.NegativeBinomial(1 - keep, 2.0))
    fields = np.asarray(inma.simulate(KEY, models, replicates=4000), float).swapaxes(0, 1)
    means = keep * 2.9 * np.array([2.0, 30.0])[:, None, None] + 1 - keep
    assert mean_score(fields, means).max() < 4.5
    assert mean_score((fields - means) ** 2, inma.variance(models)).max() < 4.5


@pytest.mark.slow
def test_a_batch_of_inar_models_has_each_ones_moments():
    models = inma.INAR([0.3, 0.05], [0.1, 0.4], 0.1, inma.Poisson(1.5))
    fields = np.asarray(inma.simulate(KEY, models, SHAPE, 1000), float).swapaxes(0, 1)
    gaps = fields - (1.5 / np.array([0.5, 0.45]))[:, None, None]
    assert mean_score(gaps, 0).max() < 4.5
    covariances = inma.acvf(models, inma.lag_grid(1, 2)[1:, 2:])
    assert mean_score(gaps[..., :1, :1] * gaps, covariances).max() < 4.5


def test_one_call_gives_a_power_curve():
    def is_large(key, field):
        return field[0, 0] > 5

    means = np.array([0.5, 2.0, 3.0])
    found = inma.power(KEY, inma.INMA(BETA, inma.Poisson(means)), SHAPE, is_large, 4000)
    exact = stats.poisson(2.9 * means).sf(5)
    assert np.all(abs(found.power - exact) < 4.5 * np.sqrt(exact * (1 - exact) / 4000))


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_seed_is_two_of_the_keys_own_words(partitionable):
    with jax.threefry_partitionable(partitionable):
        for key in (KEY, jax.random.fold_in(KEY, 5)):
            np.testing.assert_array_equal(seed_from(key), jax.random.bits(key, (2,), jnp.uint32))


def test_a_constant_key_and_model_work_inside_jit():
    def draws():
        few, many = (inma.simulate(KEY, MODEL, (12, 15), count) for count in (4, 40))
        return few, many, inma.simulate(KEY, batch_of(MODEL, MODEL), SHAPE)

    jax.tree.map(np.testing.assert_array_equal, jax.jit(draws)(), draws())
