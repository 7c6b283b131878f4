"""Convolutions and lagged sums over grids, by the FFT."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array


def quick_shape(shape: tuple[int, ...], reach: tuple[int, ...]) -> tuple[int, ...]:
    """A shape with only the factors 2, 3 and 5, on which lags up to `reach` do not wrap."""

    def is_smooth(n: int) -> bool:
        return 30 ** n.bit_length() % n == 0

    least = (int(n + r) for n, r in zip(shape, reach, strict=True))
    return tuple(next(filter(is_smooth, itertools.count(n))) for n in least)


def kernel_spectrum(kernel: Array, shape: tuple[int, ...]) -> Array:
    """The real transform on `shape` of a centred kernel that equals its own half turn."""
    padded = jnp.pad(kernel, [(0, n - m) for n, m in zip(shape, kernel.shape, strict=True)])
    return jnp.fft.rfft2(jnp.roll(padded, [-(n // 2) for n in kernel.shape], (0, 1))).real


def filtered(x: Array, spectrum: Array, shape: tuple[int, ...]) -> Array:
    """The grids `x`, padded to `shape`, multiplied by `spectrum` and cut back."""
    transform = jnp.fft.rfft2(x, shape)
    product = transform * jnp.broadcast_to(spectrum, transform.shape)
    return jnp.fft.irfft2(product, shape)[..., : x.shape[-2], : x.shape[-1]]


def lagged_sums(x: Array, lags: np.ndarray) -> Array:
    """``Σ x[s,t] x[s-k,t-l]`` over all leading axes, for each of the lags ``(n, 2)``."""
    extent = np.array(x.shape[-2:])
    inside = np.asarray((abs(lags) < extent).all(axis=-1))
    lags = lags * inside[:, None]
    shape = quick_shape(x.shape[-2:], abs(lags).max(axis=0))
    transform = jnp.fft.rfft2(x, shape)
    power = jnp.sum(transform.real**2 + transform.imag**2, axis=range(x.ndim - 2))
    return jnp.where(inside, jnp.fft.irfft2(power, shape)[*(lags % np.array(shape)).T], 0)
