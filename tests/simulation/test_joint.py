"""The law that joint tables really give, counted word by word, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import inma_jax as inma
from inma_jax.samplers.joint_tables import Pass, StageLaws, build_into, lay_out, most_entries
from inma_jax.samplers.tables import COUNTS, as_float64

BOUND = 1e-6
WINDOWS = [
    [[1, 0.383, 0], [0.41, 0.783, 0]],
    [[1e-6, 0.02, 0.383], [0.5, 0.56, 0.9999]],
    [[0.5, 1, 0.5], [1, 0.5, 0.25]],
    [[0.03, 0.001, 0], [0.01, 0.97, 0.04]],
]
LAWS = [
    *((inma.Poisson(m), stats.poisson(m)) for m in (2**-10, 0.25, 2, 2.875, 10.5, 62, 100, 165)),
    (inma.NegativeBinomial(1, 0.25), stats.nbinom(0.25, 0.2)),
    (inma.NegativeBinomial(10, 2), stats.nbinom(2, 1 / 6)),
    (inma.Binomial(13, 0.875), stats.binom(13, 0.875)),
    (inma.Binomial(1, 0.25), stats.binom(1, 0.25)),
    (inma.Binomial(90, 1.0), stats.binom(90, 1.0)),
]


def tables_of(model):
    return jax.device_get(model.sampler().tables)


def drawn_by(tables, number):
    """For each pool and outcome that a pass can give: the pool, the counts and the words' share."""
    this = Pass.read(tables.layout[number])
    aliases, packed = entries_of(*tables[:2])[number].astype(np.int64).T
    own = aliases >> this.bits
    row = np.arange(len(own)) >> this.bits
    outcomes = np.concatenate([row << 16 | packed & 0xFFFF, row << 16 | packed >> 16])
    outcomes, index = np.unique(outcomes, return_inverse=True)
    shares = np.bincount(index, np.concatenate([own, (2**32 >> int(this.bits)) - own])) / 2**32
    outcomes = outcomes[shares > 0]
    counts = [outcomes >> k * this.digit & (1 << this.digit) - 1 for k in range(this.length)]
    return outcomes >> 16, counts, shares[shares > 0]


def distances(model, reference):
    """Of each pass's joint law with its pool from the true one, in total variation."""
    tables, beta = tables_of(model), np.asarray(model.beta, float).ravel()
    # The chance that an individual is still in the pool.
    pools, left, seen = np.arange(COUNTS + 200), 1.0, []
    for number in np.flatnonzero(Pass.read(tables.layout).length):
        pool, counts, shares = drawn_by(tables, number)
        positions = list(Pass.read(tables.layout[number]).positions[: len(counts)])
        seen += positions
        if number == 0:
            pool, _ = counts.pop(0), positions.pop(0)
            exact = reference.pmf(pool)
        else:
            exact = (stats.binom.pmf(pools[:, None], pools, left) @ reference.pmf(pools))[pool]
            shares = shares * exact
        for count, position in zip(counts, positions, strict=True):
            assert np.all(count <= pool)
            exact = exact * stats.binom.pmf(count, pool, min(beta[position] / left, 1))
            if model.thinning == inma.Nested():
                pool, left = count, beta[position]
            elif model.thinning == inma.Spread():
                pool, left = pool - count, max(left - beta[position], 0)
        yield (np.abs(shares - exact).sum() + 2 - exact.sum() - shares.sum()) / 2
    everywhere = sorted(position for position in [*seen, *tables.certain] if position >= 0)
    assert everywhere == list(np.flatnonzero(beta))


@pytest.mark.parametrize("coupling", [inma.Independence(), inma.Spread(), inma.Nested()], ids=repr)
@pytest.mark.parametrize(("law", "reference"), LAWS, ids=[repr(law) for law, _ in LAWS])
def test_every_draw_is_within_the_bound(law, reference, coupling):
    for beta in map(np.array, WINDOWS):
        beta = beta / (1.01 * beta.sum()) if coupling == inma.Spread() else beta
        assert max(distances(inma.INMA(beta, law, coupling), reference)) < BOUND


@pytest.mark.parametrize(("mean", "words"), [(2.0, 1), (5.0, 2), (100.0, 3)])
def test_the_papers_first_order_model_takes_few_words_a_cell(mean, words):
    tables = tables_of(inma.INMA(WINDOWS[0], inma.Poisson(mean)))
    assert np.count_nonzero(Pass.read(tables.layout).length) == words


@jax.jit
def traced_tables(*models):
    with jax.enable_x64(True):
        laws = jax.vmap(StageLaws.of)(as_float64(jax.tree.map(lambda *x: jnp.stack(x), *models)))
        empty = jnp.zeros((most_entries(6), 2), jnp.uint32)
        layouts = jax.vmap(lay_out)(laws.top, laws.used, laws.widths, laws.positions)
        return build_into(empty, laws, layouts, models[0].thinning, 2**13)


def entries_of(entries, layout):
    return [entries[this.offset :][: this.rows << this.bits] for this in map(Pass.read, layout)]


COEFFICIENTS = st.sampled_from([0.0, 1.0, 0.5]) | st.floats(2**-20, 1, width=32)


@pytest.mark.parametrize("coupling", [inma.Independence(), inma.Nested()], ids=repr)
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(beta=st.lists(COEFFICIENTS, min_size=6, max_size=6), power=st.floats(-6, 7.3))
@example(beta=[1, 0.383, 0.5, 0.02, 0.783, 0], power=6.6)
def test_a_traced_model_gets_the_same_tables(coupling, beta, power):
    model = inma.INMA(np.reshape(beta, (2, 3)), inma.Poisson(2**power), coupling)
    models = inma.INMA(WINDOWS[1], inma.Poisson(1.0), coupling), model
    entries, layouts = jax.device_get(traced_tables(*models))
    for tables, layout in zip(map(tables_of, models), layouts, strict=True):
        np.testing.assert_array_equal(layout[:, 1:], tables.layout[:, 1:])
        np.testing.assert_equal(entries_of(entries, layout), entries_of(*tables[:2]))


@pytest.mark.parametrize("mean", [0.4, 6.0, 40.0])
def test_a_window_of_ones_gives_plain_sums(mean):
    ones = functools.partial(inma.INMA, innovations=inma.Poisson(mean), thinning=inma.Nested())
    alone, spread = (
        np.asarray(inma.simulate(jax.random.key(1), ones(beta), (5, 9), 3))
        for beta in ([[1.0, 0, 0], [0, 0, 0]], [[1.0, 0, 1], [0, 1, 0]])
    )
    expected = alone[:, 1:, 2:] + alone[:, 1:, :-2] + alone[:, :-1, 1:-1]
    np.testing.assert_array_equal(spread[:, 1:, 2:], expected)
