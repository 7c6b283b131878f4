"""The fit with covariates and an exponential window, in NumPy and SciPy.

It has the library's objective, bounds and start values. What does not depend on the window is
computed once, and the autocovariance and the spectrum are each one FFT.
"""

import itertools

import numpy as np
from scipy import fft, optimize, signal


def poisson_effects(x, design):
    effects = np.append(np.log(x.mean()), np.zeros(design.shape[1] - 1))
    for _ in range(50):
        means = np.exp(design @ effects)
        step = np.linalg.solve(design.T @ (design * means[:, None]), design.T @ (x - means))
        effects += step
        if abs(step).max() < 1e-6:
            break
    return effects


def fit_smooth(x, covariates, reach):
    """The effects, the height and the scales, for a complete grid and an overdispersed law."""
    design = np.column_stack([np.ones(x.size), *(z.ravel() for z in covariates)])
    effects = poisson_effects(x.ravel(), design)
    means = np.exp(design @ effects).reshape(x.shape)
    level, keep = means.max(), means / means.max()
    residuals, own = (x - means) / np.sqrt(keep), level * np.sum(1 - keep)
    variance = (np.sum(residuals**2) * x.size / (x.size - len(effects)) - own) / keep.sum()

    periodogram = abs(fft.rfft2(residuals)).ravel()[1:] ** 2
    mirrored = 2 * np.arange(x.shape[1] // 2 + 1) % x.shape[1] != 0
    shares = np.tile(1 + mirrored, x.shape[0])[1:] / (x.size - 1)
    k, l = np.mgrid[-2 * reach : 2 * reach + 1, -2 * reach : 2 * reach + 1]
    pairs = signal.correlate(np.sqrt(keep), np.sqrt(keep))[k + x.shape[0] - 1, l + x.shape[1] - 1]
    folded = (k % x.shape[0] * x.shape[1] + l % x.shape[1]).ravel()
    squares, padded = (
        np.arange(-reach, reach + 1.0) ** 2,
        [fft.next_fast_len(4 * reach + 1, True)] * 2,
    )

    def loss(params):
        down, across = squares[None] * np.exp(-2 * params[1:, None])
        beta = params[0] * np.exp(-np.sqrt(down[:, None] + across))
        beta[reach, reach] = 1
        products = fft.irfft2(abs(fft.rfft2(beta, padded)) ** 2, padded)[k, l]
        excess = max(variance - level, 0) / np.sum(beta**2)
        acvf = (level / beta.sum() + excess) * products
        acvf[2 * reach, 2 * reach] = max(variance, level)
        tapered = np.bincount(folded, (acvf * pairs).ravel(), x.size).reshape(x.shape)
        spectrum = fft.rfft2(tapered).real.ravel()[1:] + own
        return np.log(shares @ (periodogram / spectrum)) + shares @ np.log(spectrum)

    scales = np.log(np.maximum([0.1 * reach, 0.5 * reach], 0.7))
    start = min(map(np.array, itertools.product((0.02, 0.15, 0.7), scales, scales)), key=loss)
    bounds = [(0, 1), *[np.log([0.2, 1.5 * reach])] * 2]
    best = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, tol=1e-9).x
    return effects, best[0], np.exp(best[1:])
