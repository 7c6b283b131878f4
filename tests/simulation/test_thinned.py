"""`Thinned` fields and wide windows against their exact laws, and however the work is cut."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import signal, stats
from statistics_of_draws import chi_square_score, mean_score, quantile_bins_score

import inma_jax as inma
from inma_jax.io import simulated
from inma_jax.samplers.tables import Method

KEY = jax.random.key(11)
KEEP = np.array([[1, 0.3, 0.0, 0.8, 0.5], [0.02, 0.97, 0.6, 1e-7, 0.45]], np.float32)
NARROW = np.array([[1.0, 0.35, 0.0], [0.6, 0.15, 0.8]], np.float32)
REPLICATES, FEWER = 30_000, 2000


def wide_window():
    """Equal coefficients in fours, twos and a seven, lone ones, two of 1 and one of 0."""
    i, j = np.mgrid[-3:4, -4:5]
    beta = 0.7 * np.exp(-np.hypot(i / 1.2, j / 2.1))
    beta[:, 0], beta[3, 4], beta[1, 2], beta[2, 7], beta[5, 5] = 0.11, 1, 1, 0, 0.96
    return beta.astype(np.float32)


WIDE = wide_window()


def thinned(beta, mean, size=None, keep=KEEP):
    law = inma.Poisson(mean) if size is None else inma.NegativeBinomial(mean, size)
    return inma.Thinned(inma.INMA(beta, law), keep)


def assert_moments(fields, beta, mean, variance):
    """Every cell's mean, and the covariance of every pair of cells."""
    beta, keep = beta.astype(float), KEEP.astype(float).ravel()
    means = keep * mean * beta.sum()
    s, t = np.indices(KEEP.shape).reshape(2, -1)
    overlaps = np.pad(signal.correlate2d(beta, beta), 5)
    overlaps = overlaps[s[:, None] - s + len(beta) + 4, t[:, None] - t + beta.shape[1] + 4]
    covariances = variance * overlaps * np.outer(keep, keep)
    np.fill_diagonal(covariances, means + (variance - mean) * np.sum(beta**2) * keep**2)
    # A cell that is hardly ever above 0 shows no standard error.
    seen = means * len(fields) > 100
    z = (np.asarray(fields, float).reshape(len(fields), -1) - means)[:, seen]
    assert mean_score(z, 0).max() < 4.5
    assert mean_score(z[:, None] * z[:, :, None], covariances[np.ix_(seen, seen)]).max() < 4.5


def cell_pmf(beta, mean, size, keep, length=2**16):
    """From the generating function on the unit circle."""
    step = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length) - 1
    logs = sum(np.log1p(-mean / size * float(b) * float(keep) * step) for b in beta.ravel())
    return np.fft.irfft(np.exp(-size * logs))


@pytest.mark.parametrize(
    ("beta", "mean"),
    [
        *((WIDE, mean) for mean in (0.2, 7.0, 900.0)),
        *(pytest.param(WIDE, mean, marks=pytest.mark.slow) for mean in (2e5, 1e8)),
        *(pytest.param(NARROW, mean, marks=pytest.mark.slow) for mean in (1.5, 30.0, 7e8)),
    ],
    ids=lambda value: str(np.shape(value) or value),
)
def test_poisson_innovations_give_poisson_cells(beta, mean):
    replicates = REPLICATES if mean < 1e6 else FEWER
    fields = np.asarray(inma.simulate(KEY, thinned(beta, mean), replicates=replicates))
    assert_moments(fields, beta, mean, mean)
    for cell, keep in np.ndenumerate(KEEP.astype(float)):
        expected = keep * mean * beta.astype(float).sum()
        if expected > 0.01:
            assert quantile_bins_score(fields[:, *cell], stats.poisson(expected)) < 4.5
    assert not fields[:, 0, 2].any()


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "size"), [(0.05, 0.03), (2.0, 5.0), (4.0, 0.1), (50.0, 0.02)])
def test_overdispersed_innovations_give_the_exact_cells(mean, size):
    fields = np.asarray(inma.simulate(KEY, thinned(WIDE, mean, size), replicates=REPLICATES))
    for cell in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        cdf = np.cumsum(cell_pmf(WIDE, mean, size, KEEP[cell]))
        edges = np.unique(np.searchsorted(cdf, np.linspace(0.002, 0.998, 60)))
        bins = np.searchsorted(edges, fields[:, *cell])
        assert chi_square_score(bins, np.diff(cdf[edges], prepend=0, append=1)) < 4.5
    if size > 0.05:  # With heavier tails, the sample's products are far from normal.
        assert_moments(fields, WIDE, mean, mean + mean**2 / size)


def test_models_with_nothing_random_give_their_one_field():
    def fields(beta, mean):
        return np.asarray(inma.simulate(KEY, thinned(beta, mean), replicates=REPLICATES))

    assert not fields(WIDE, 0.0).any()
    assert not fields(0 * WIDE, 3.0).any()


@pytest.mark.slow
def test_the_last_thinning_reaches_the_limit_of_int32():
    model = inma.Thinned(inma.INMA([[1.0]], inma.Binomial(2**31 - 2**20, 1.0)), KEEP)
    fields = np.asarray(inma.simulate(KEY, model, replicates=FEWER))
    assert np.all(fields[:, 0, 0] == 2**31 - 2**20)
    for cell in [(0, 1), (1, 1), (1, 3)]:
        law = stats.binom(2**31 - 2**20, float(KEEP[cell]))
        assert quantile_bins_score(fields[:, *cell], law) < 4.5


@pytest.mark.slow
def test_a_replicate_depends_on_nothing_but_its_number(precision):
    model = thinned(WIDE, 7.0)
    many = inma.simulate(KEY, model, replicates=REPLICATES)
    last = inma.monte_carlo(KEY, model, KEEP.shape, lambda _, x: x, 3, first=REPLICATES - 3)
    np.testing.assert_array_equal(last, many[-3:], strict=True)


@pytest.mark.slow
def test_tiles_and_blocks_leave_no_seams(tmp_path, monkeypatch):
    keep = np.random.default_rng(0).uniform(size=(37, 2303))
    model = thinned(WIDE, 9.0, 2.0, keep)
    monkeypatch.setattr(simulated, "_TILE_CELLS", 9000)
    inma.simulate_to_file(KEY, model, keep.shape, tmp_path / "x.npy", 2)
    fields = inma.simulate(KEY, model, replicates=2)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), fields, strict=True)
    assert np.corrcoef(np.ravel(fields[1]), keep.ravel())[0, 1] > 0.8


@pytest.mark.slow
def test_tracing_changes_no_draw_and_marks_bad_models():
    def fields(key, mean, keep):
        return inma.simulate(key, thinned(WIDE, mean, keep=keep), replicates=FEWER)

    means = np.array([7.0, 1e8, -1.0, np.nan, 1e9, 7.0, 7.0], np.float32)
    keeps = np.stack([KEEP] * len(means))
    keeps[-2:, 1, 2] = 1.5, np.nan
    keys = jax.random.split(KEY, len(means))
    traced = jax.jit(jax.vmap(fields))(keys, means, keeps)
    for i, method in enumerate([Method.TABLE, Method.REJECTION]):
        assert thinned(WIDE, means[i]).sampler().field.method == method
        np.testing.assert_array_equal(traced[i], fields(keys[i], means[i], KEEP))
    assert np.all(traced[2:] == -1)


WORKER = """
import sys, jax, numpy as np, inma_jax as inma
with np.load(sys.argv[1]) as given:
    model = inma.Thinned(inma.INMA(given["beta"], inma.Poisson(7.0)), given["keep"])
    fields = inma.simulate(jax.random.key(11), model, replicates=6)
    assert len(fields.sharding.device_set) == 2
    np.testing.assert_array_equal(fields, given["fields"])
"""


@pytest.mark.slow
def test_two_devices_equal_one(tmp_path):
    fields = inma.simulate(KEY, thinned(WIDE, 7.0), replicates=REPLICATES)[:6]
    np.savez(path := tmp_path / "given.npz", beta=WIDE, keep=KEEP, fields=fields)
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", WORKER, path], env=environment, check=True, timeout=600)


def test_power_counts_the_same_fields():
    model = thinned(WIDE, 7.0)
    result = inma.power(KEY, model, KEEP.shape, lambda _, x: x[0, 1] > 20, REPLICATES)
    fields = inma.simulate(KEY, model, replicates=REPLICATES)
    assert 0 < result.rejections == np.sum(fields[:, 0, 1] > 20) < REPLICATES


@pytest.mark.parametrize(
    "run",
    [
        inma.simulate,
        lambda *given: inma.monte_carlo(*given, lambda _, x: x, 3),
        lambda *given: inma.power(*given, "acf", 3),
        lambda *given: inma.simulate_to_file(*given, "unwritten.npy"),
    ],
    ids=["simulate", "monte_carlo", "power", "simulate_to_file"],
)
def test_another_shape_is_refused(run):
    with pytest.raises(ValueError, match=r"shape must be \(2, 5\).*grid, but is \(5, 2\)"):
        run(KEY, thinned(WIDE, 1.0), (5, 2))


def test_only_a_thinned_model_has_a_shape_of_its_own():
    with pytest.raises(ValueError, match="shape must be a pair"):
        inma.simulate(KEY, thinned(WIDE, 1.0).field)
