import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import inma_jax as inma

COUNTS = np.random.default_rng(0).poisson(3, (5, 8))
HOLED = np.where(np.random.default_rng(1).random((5, 8)) < 0.2, np.nan, COUNTS)


def by_definition(x, k, l):
    centred = x - np.nanmean(x)
    products = [
        centred[s, t] * centred[s - k, t - l]
        for s, t in np.ndindex(x.shape)
        if 0 <= s - k < x.shape[0] and 0 <= t - l < x.shape[1]
    ]
    return np.nansum(products) / np.nansum(centred**2)


@pytest.mark.parametrize("x", [COUNTS, HOLED], ids=["complete", "holed"])
@pytest.mark.parametrize("lags", [inma.lag_grid(6, 2), np.array([[[1, -2], [-7, 0], [0, 9]]])])
def test_sample_acf_follows_its_definition(x, lags):
    expected = [[by_definition(x, *lag) for lag in row] for row in lags]
    np.testing.assert_allclose(inma.sample_acf(x, lags), expected, atol=1e-6)
    batch = jax.jit(inma.sample_acf)(np.stack([x[::-1], x]), lags)
    np.testing.assert_allclose(batch[1], expected, atol=1e-6)


def test_every_container_gives_the_same_answer():
    masked = np.ma.array(COUNTS, mask=np.isnan(HOLED))
    nullable = pd.DataFrame(HOLED).astype("Int64")
    for x in (masked, masked.tolist(), pd.DataFrame(HOLED), nullable, xr.DataArray(HOLED)):
        assert inma.sample_acf(x, (1, -1)) == pytest.approx(by_definition(HOLED, 1, -1), abs=1e-6)


def test_a_constant_grid_has_no_acf():
    assert np.isnan(inma.sample_acf(np.full((7, 9), 0.1), (0, 1)))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1, 2, 3], "a time series is one row"),
        ([[1, 2], [3]], "regular array"),
        ([[1, np.inf]], "must be finite"),
        (pd.DataFrame({"Row": [1, 2], "Col": [1, 1], "n": [4, 5]}), "look like coordinates"),
        (pd.DataFrame({"Unnamed: 0": [1, 2], "a": [1, 1]}), "looks like row names"),
    ],
)
def test_bad_grids_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        inma.sample_acf(x, (0, 1))
