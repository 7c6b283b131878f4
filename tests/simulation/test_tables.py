"""The law that the tables really give, counted word by word, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import inma_jax as inma
from inma_jax.samplers.alias import build_rows, look_up
from inma_jax.samplers.tables import Method, as_float64, source_for
from inma_jax.samplers.wide_window import Digit
from inma_jax.samplers.words import philox

BOUND = 1e-6
BETA = [[1e-6, 0.02, 0.383], [0.5, 0.56, 0.9999]]


def row_law(entries):
    """The share of the 2**32 words that gives each column."""
    entries, width = np.asarray(entries, np.int64), len(entries)
    kept = entries // width
    return (kept + np.bincount(entries % width, 2**32 // width - kept, width)) / 2**32


def distance(first, law, reference):
    exact = reference.pmf(first + np.arange(len(law)))
    return (np.abs(law - exact).sum() + 1 - exact.sum()) / 2


@functools.partial(jax.jit, static_argnums=1)
def tables_of(model, method):
    """The model is traced here, as it is in the sampler."""
    bounds = model.sampler().count_bounds()
    with jax.enable_x64(True):
        exact = as_float64(model)
        source = source_for(method, exact.innovations, exact.beta.ravel(), jnp.int32(6), bounds)
    return source, bounds


def restored(model):
    method = model.sampler().method
    source, source.bounds = tables_of(model, method)
    return method, source


def thinning_row(source, binomials, stage, row):
    start = int(binomials.start(stage, row))
    entries = np.asarray(source.table)[start : start + 2 ** int(binomials.bits)]
    return int(binomials.lowest(jnp.int32(row), source.rates[stage])), row_law(entries)


def test_philox_gives_the_published_words():
    seed = jnp.array([0xA4093822, 0x299F31D0], jnp.uint32)
    counter = np.array([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], np.uint32)
    words = [int(word) for word in philox(seed, *counter)]
    assert words == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]


def test_look_up_splits_the_words_where_row_law_says():
    weights = np.random.default_rng(0).dirichlet(np.full(16, 0.3))
    with jax.enable_x64(True):
        table = build_rows(jnp.asarray(weights), 4)
    np.testing.assert_allclose(row_law(table), weights, atol=2**-32)
    entries, columns = np.asarray(table), np.arange(16, dtype=np.uint32)
    first_aliased = entries // 16 * 16 + columns
    np.testing.assert_array_equal(look_up(table, 0, 4, first_aliased), entries % 16)
    keeps = entries >= 16
    np.testing.assert_array_equal(look_up(table, 0, 4, first_aliased - 16)[keeps], columns[keeps])


def negative_binomial(mean, size):
    return inma.NegativeBinomial(mean, size), stats.nbinom(size, size / (size + mean))


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        *((inma.Poisson(m), stats.poisson(m)) for m in (0.001, 1.75, 10.5, 62, 165, 300, 1e4, 1e6)),
        *(negative_binomial(*p) for p in ((10, 2), (10, 1 / 64), (1000, 1 / 16), (2**19, 2**12))),
    ],
    ids=lambda value: repr(value) if isinstance(value, inma.Innovations) else "",
)
def test_every_draw_is_within_the_bound(law, reference):
    model = inma.INMA(BETA, law)
    method, source = restored(model)
    beta, low, high = np.asarray(model.beta, float).ravel(), *map(int, source.bounds[1:3])
    if method == Method.TABLE:
        assert distance(0, row_law(source.table[:256]), reference) < BOUND
        rows = [n for n in range(low, high + 1) if n > high - 3 or (n - low) % 9 == 0]
        for stage, n in np.ndindex(6, len(rows)):
            first, drawn = thinning_row(source, source.binomials, stage, rows[n])
            assert distance(first, drawn, stats.binom(rows[n], beta[stage])) < BOUND
        return
    blocks = row_law(source.table[2**20 :][:1024])[: (high - low) // 1024 + 1]
    within = np.asarray(source.table[: 2**20]).reshape(1024, 1024)
    counts = np.concatenate([share * row_law(within[i]) for i, share in enumerate(blocks)])
    assert distance(low, counts, reference) < BOUND
    for stage, n in ((s, n) for s in range(6) for n in (low, high // 32 * 32 - 1, high)):
        first, drawn = 0, np.ones(1)
        for place in range(int(source.places)):
            shift, digit = thinning_row(source, source.binomials(place), stage, n >> 5 * place & 31)
            first, drawn = first + shift, signal.fftconvolve(drawn, digit)
        assert distance(first, drawn, stats.binom(n, beta[stage])) < BOUND


@jax.jit
def digit_tables(model):
    bounds = model.sampler().count_bounds()
    with jax.enable_x64(True):
        rates = bounds.groups.rates(as_float64(model).beta.ravel())
        return bounds, bounds.digits.build(rates, 2**21)


@pytest.mark.parametrize("mean", [0.001, 1.75, 17, 62, 3000, 255_000])
def test_every_group_of_a_wide_window_is_within_the_bound(mean):
    beta = np.repeat(np.append(BETA, [1, 0]), [4, 4, 1, 2, 3, 5, 1, 29]).astype(np.float32)
    bounds, table = jax.device_get(digit_tables(inma.INMA(beta.reshape(7, 7), inma.Poisson(mean))))
    members, most = bounds.groups.members[: bounds.groups.used], int(bounds.counts.most_thinned)
    assert sorted(members[members >= 0]) == list(range(20))
    assert len(members) == 8
    assert stats.poisson(4 * mean).sf(most) < 1e-8
    digits = [Digit(*parts) for parts in bounds.digits.tables[: bounds.digits.used]]
    for group, positions in enumerate(members):
        (rate,) = set(beta[positions[positions >= 0]].tolist())
        for n in (0, 1, most // 3, max(most // 64 * 64 - 1, 0), most):
            first, drawn = 0, np.ones(1)
            for digit in (digit for digit in digits if digit.group == group):
                start = digit.start(row := digit.row(n))
                first += int(digit.lowest(row))
                drawn = signal.fftconvolve(drawn, row_law(table[start : start + 2**digit.bits]))
            assert distance(first, drawn, stats.binom(n, rate)) < BOUND
