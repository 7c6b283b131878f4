import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import inma_jax as inma

BETA = np.array([[0.9, 0.1, 0.35], [0.25, 0.6, 0.05]])
BOTH = {"independence": np.multiply, "nested": np.minimum, "spread": lambda a, b: 0.0}


@pytest.mark.parametrize("thinning", [inma.Independence(), inma.Nested(), inma.Spread()], ids=repr)
def test_acvf_is_the_sum_over_shared_innovations(thinning, precision):
    beta, mean, variance = BETA / 2.5, 2.0, 2.0 + 4.0 / 1.5
    both = BOTH[type(thinning).__name__.lower()]
    expected = np.zeros((5, 7))
    for a in np.ndindex(beta.shape):
        for b in np.ndindex(beta.shape):
            shared = beta[a] if a == b else both(beta[a], beta[b])
            second_moment = (variance + mean**2 - mean) * beta[a] * beta[b] + mean * shared
            expected[2 + a[0] - b[0], 3 + a[1] - b[1]] += (
                second_moment - mean**2 * beta[a] * beta[b]
            )
    model = inma.INMA(beta, inma.NegativeBinomial(mean, 1.5), thinning)
    tolerance = 50 * np.finfo(precision).eps
    np.testing.assert_allclose(inma.acvf(model, inma.lag_grid(2, 3)), expected, atol=tolerance)
    np.testing.assert_allclose(inma.variance(model), expected[2, 3], atol=tolerance)
    np.testing.assert_allclose(inma.mean(model), mean * beta.sum(), atol=tolerance)


@pytest.mark.parametrize("alphas", [(0.3, 0.1, 0.2), (0.0, 0.5, 0.0), (0.05, 0.4, 0.45)])
def test_inar_moments_match_the_spectral_density(alphas, x64):
    a, b, c = alphas
    z = np.exp(2j * np.pi * np.arange(512) / 512)
    gain = np.fft.ifft2(1 / np.abs(1 - a * z[:, None] - b * z - c * z[:, None] * z) ** 2).real
    noise = 2.0 + 2.0 / (1 - sum(alphas)) * sum(alpha * (1 - alpha) for alpha in alphas)
    lags = inma.lag_grid(3, 4)
    model = inma.INAR(a, b, c, inma.Poisson(2.0))
    expected = noise * gain[lags[..., 0], lags[..., 1]]
    np.testing.assert_allclose(inma.acvf(model, lags), expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(inma.acvf)(model, lags), expected, atol=1e-9)


def test_gradients_match_finite_differences(x64):
    lags = inma.lag_grid(2, 2)
    moving_average = inma.INMA(BETA, inma.NegativeBinomial(2.0, 3.0))
    for model in (moving_average, inma.INAR(0.3, 0.1, 0.2, inma.Poisson(1.0))):
        check_grads(lambda model: inma.acf(model, lags), (model,), order=1, eps=1e-6)


def test_gradients_at_the_bounds_match_one_sided_differences(x64):
    lags = inma.lag_grid(2, 2)
    cases = [
        (lambda h: inma.INMA([[1 - h, h], [2 * h, 1.0]], inma.Poisson(2.0))),
        (lambda h: inma.INAR(h, 2 * h, 3 * h, inma.Poisson(2.0))),
    ]
    for build in cases:
        slope = jax.jacrev(lambda h, build=build: inma.acf(build(h), lags))(0.0)
        difference = (inma.acf(build(1e-7), lags) - inma.acf(build(0.0), lags)) / 1e-7
        np.testing.assert_allclose(slope, difference, atol=1e-5)


def test_a_batch_of_models_puts_its_axes_first():
    batch = inma.INMA(np.stack([BETA, BETA / 2]), inma.Poisson(np.array([1.0, 3.0])))
    second = inma.INMA(BETA / 2, inma.Poisson(3.0))
    lags = [(0, 1), (1, -1), (1, 2)]
    np.testing.assert_allclose(inma.acvf(batch, lags)[1], inma.acvf(second, lags), rtol=1e-6)


def test_a_traced_bad_model_gives_nan_and_leaves_its_neighbours():
    def mean(beta):
        return inma.mean(inma.INMA([[1.0, beta]], inma.Poisson(2.0)))

    values, slopes = jax.vmap(jax.value_and_grad(mean))(jnp.array([0.5, 1.5]))
    np.testing.assert_array_equal(values, [3.0, np.nan])
    np.testing.assert_array_equal(slopes, [2.0, np.nan])


@pytest.mark.parametrize("lags", [[1, 2, 3], [(0.5, 1)], 1])
def test_bad_lags_are_refused(lags):
    with pytest.raises(ValueError, match="lags must"):
        inma.acf(inma.INMA(BETA, inma.Poisson(1.0)), lags)
