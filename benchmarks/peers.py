"""The same jobs in NumPy, Numba, plain jax.random and SciPy.

Each peer skips the draw for a coefficient of 0 or 1, as the library does.
"""

import functools

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import optimize

CHUNK_CELLS = 2**16  # NumPy is fastest on arrays that stay in the cache.


def numpy_fields(rng, beta, innovations, thinning, shape, replicates):
    """`innovations(rng, size)` draws them, and `thinning` is a coupling's name."""
    (rows, columns), (q1, q2) = shape, np.subtract(beta.shape, 1)
    fields = np.zeros((replicates, rows, columns), np.int32)
    positions = sorted(np.ndenumerate(beta), key=lambda item: -item[1])
    step = max(CHUNK_CELLS // (rows * columns), 1)
    for first in range(0, replicates, step):
        part = fields[first : first + step]
        pool, mass = innovations(rng, (len(part), rows + q1, columns + q2)), 1.0
        for (a, b), p in positions:
            seen = np.s_[:, q1 - a : q1 - a + rows, q2 - b : q2 - b + columns]
            if p == 0:
                break
            if thinning == "Independence" or p == 1:
                part += pool[seen] if p == 1 else rng.binomial(pool[seen], p)
                continue
            drawn = rng.binomial(pool, min(p / mass, 1))
            part += drawn[seen]
            pool, mass = (drawn, p) if thinning == "Nested" else (pool - drawn, mass - p)
    return fields


def numpy_thinned(rng, beta, innovations, keep, replicates, sparse):
    """A `Thinned` field under independence; if `sparse`, with no draws for innovations of 0."""
    if not sparse:
        fields = numpy_fields(rng, beta, innovations, "Independence", keep.shape, replicates)
        return rng.binomial(fields, keep)
    (rows, columns), (q1, q2) = keep.shape, np.subtract(beta.shape, 1)
    fields = np.zeros((replicates, rows, columns), np.int32)
    step = max(CHUNK_CELLS // keep.size, 1)
    for first in range(0, replicates, step):
        part = fields[first : first + step]
        pool = innovations(rng, (len(part), rows + q1, columns + q2))
        occupied = pool > 0
        for (a, b), p in np.ndenumerate(beta):
            seen = np.s_[:, q1 - a : q1 - a + rows, q2 - b : q2 - b + columns]
            at = np.flatnonzero(occupied[seen])
            trials = pool[seen].ravel()[at]
            part.ravel()[at] += trials if p == 1 else rng.binomial(trials, p)
    return rng.binomial(fields, keep)


@numba.njit(parallel=True)
def numba_fields(beta, mean, rows, columns, replicates):
    q1, q2 = beta.shape[0] - 1, beta.shape[1] - 1
    fields = np.zeros((replicates, rows, columns), np.int32)
    for r in numba.prange(replicates):
        innovations = np.empty((rows + q1, columns + q2), np.int64)
        for s in range(rows + q1):
            for t in range(columns + q2):
                innovations[s, t] = np.random.poisson(mean)
        for a in range(q1 + 1):
            for b in range(q2 + 1):
                p = beta[a, b]
                for s in range(rows if p > 0 else 0):
                    for t in range(columns):
                        n = innovations[s + q1 - a, t + q2 - b]
                        fields[r, s, t] += n if p == 1 or n == 0 else np.random.binomial(n, p)
    return fields


def numpy_models(rng, beta, means, sizes, shape):
    """One field for each model: negative binomial, or Poisson if `sizes` is empty."""
    (rows, columns), (q1, q2) = shape, np.subtract(beta.shape[1:], 1)
    fields, step = np.zeros((len(beta), *shape), np.int32), CHUNK_CELLS // (rows * columns)
    for part in (slice(first, first + step) for first in range(0, len(beta), step)):
        m, k = means[part, None, None], sizes[part, None, None]
        size = len(m), rows + q1, columns + q2
        pool = rng.negative_binomial(k, k / (k + m), size) if len(sizes) else rng.poisson(m, size)
        for a, b in np.ndindex(beta.shape[1:]):
            seen = pool[:, q1 - a : q1 - a + rows, q2 - b : q2 - b + columns]
            fields[part] += rng.binomial(seen, beta[part, a, b, None, None])
    return fields


@numba.njit(parallel=True)
def numba_models(beta, means, sizes, rows, columns):
    q1, q2 = beta.shape[1] - 1, beta.shape[2] - 1
    fields = np.zeros((len(beta), rows, columns), np.int32)
    for m in numba.prange(len(beta)):
        innovations = np.empty((rows + q1, columns + q2), np.int64)
        for s in range(rows + q1):
            for t in range(columns + q2):
                factor = np.random.gamma(sizes[m], 1 / sizes[m]) if len(sizes) else 1.0
                innovations[s, t] = np.random.poisson(means[m] * factor)
        for position in range((q1 + 1) * (q2 + 1)):
            a, b = position // (q2 + 1), position % (q2 + 1)
            p = beta[m, a, b]
            for s in range(rows):
                for t in range(columns):
                    n = innovations[s + q1 - a, t + q2 - b]
                    fields[m, s, t] += np.random.binomial(n, p) if n else 0
    return fields


def numpy_moran(rng, grids, permutations):
    """The two-sided p-value of Moran's I for each grid, with all its shuffles in one array."""
    p_values = []
    for x in grids:
        z = (x - x.mean()).astype(np.float32)
        orders = rng.permuted(np.broadcast_to(z.ravel(), (permutations + 1, z.size)), axis=1)
        orders = orders.reshape(-1, *z.shape)
        orders[0] = z
        products = np.einsum("rst,rst->r", orders[:, 1:], orders[:, :-1])
        products += np.einsum("rst,rst->r", orders[:, :, 1:], orders[:, :, :-1])
        pairs = 2 * z.size - sum(z.shape)
        distances = abs(z.size / pairs * products / np.sum(z**2) + 1 / (z.size - 1))
        p_values.append(np.mean(distances >= distances[0]))
    return np.array(p_values)


@functools.partial(jax.jit, static_argnums=(1, 3, 4))
def plain_jax_fields(key, beta, mean, shape, replicates):
    """`beta` is a tuple of tuples."""
    (rows, columns), q1, q2 = shape, len(beta) - 1, len(beta[0]) - 1

    def one(key):
        first, rest = jax.random.split(key)
        pool = jax.random.poisson(first, mean, (rows + q1, columns + q2))
        views = {
            (a, b): pool[q1 - a : q1 - a + rows, q2 - b : q2 - b + columns]
            for a, b in np.ndindex(q1 + 1, q2 + 1)
        }
        random = [(a, b) for a, b in views if 0 < beta[a][b] < 1]
        trials = jnp.stack([views[position] for position in random])
        probs = jnp.array([beta[a][b] for a, b in random])[:, None, None]
        certain = sum(view for (a, b), view in views.items() if beta[a][b] == 1)
        return certain + jax.random.binomial(rest, trials, probs).sum(axis=0).astype(jnp.int32)

    return jax.vmap(one)(jax.random.split(key, replicates))


def scipy_fits(fields):
    """Yule–Walker at order (1, 1), with an exact Jacobian: (β01, β10, β11), mean, mismatch."""
    z = fields - fields.mean(axis=(1, 2), keepdims=True)
    pairs = [(z[:, :, 1:], z[:, :, :-1]), (z[:, 1:], z[:, :-1]), (z[:, 1:, 1:], z[:, :-1, :-1])]
    products = np.stack([np.einsum("rst,rst->r", *pair) for pair in pairs], axis=1)
    acfs = products / np.einsum("rst,rst->r", z, z)[:, None]

    def acf(b):
        return np.array([b[0] + b[1] * b[2], b[1] + b[0] * b[2], b[2]]) / (1 + b.sum())

    def jacobian(b, _):
        top = np.array([[1, b[2], b[1]], [b[2], 1, b[0]], [0, 0, 1]])
        return (top - acf(b)[:, None]) / (1 + b.sum())

    runs = [
        optimize.least_squares(
            lambda b, target: acf(b) - target,
            np.clip(1.5 * target, 0.02, 0.7),
            jacobian,
            bounds=(0, 1),
            args=(target,),
        )
        for target in acfs
    ]
    beta = np.array([run.x for run in runs])
    mismatch = np.array([np.abs(run.fun).max() for run in runs])
    return beta, fields.mean(axis=(1, 2)) / (1 + beta.sum(axis=1)), mismatch
