"""Likelihoods and conditional laws by recursion and by enumeration, in NumPy and SciPy alone."""

import itertools

import numpy as np
from scipy import stats


def cell_law(seen, chances, top):
    """``P(cell = 0..top)`` on a new last axis, for arrays of innovations at each position."""
    counts = np.arange(top + 1)
    law = np.broadcast_to(counts == 0, (*np.broadcast(*seen, 0).shape, top + 1)).astype(float)
    for innovations, chance in zip(seen, chances, strict=True):
        part = stats.binom.pmf(counts, np.asarray(innovations)[..., None], chance)
        law = np.stack([np.sum(law[..., : n + 1] * part[..., n::-1], -1) for n in counts], -1)
    return law


class Row:
    """One row of order (0, 1) as a hidden Markov chain; `pmf` is the innovations' law."""

    def __init__(self, beta, pmf, x, keep=None, top=None):
        self.pmf, self.x = np.asarray(pmf), np.ravel(x)
        keep = np.ones(len(self.x)) if keep is None else np.ravel(keep)
        counts, top = np.arange(len(pmf)), top or int(np.nanmax(x))
        seen = counts[None], counts[:, None]
        laws = {k: cell_law(seen, k * np.ravel(beta), top) for k in set(keep)}
        self.laws = [laws[k] for k in keep]
        self.steps = [
            self.pmf[None] * (np.ones(law.shape[:2]) if np.isnan(n) else law[..., int(n)])
            for law, n in zip(self.laws, self.x, strict=True)
        ]
        self.forward, self.log_likelihood = [self.pmf], 0.0
        for step in self.steps:
            joint = self.forward[-1] @ step
            self.log_likelihood += np.log(joint.sum())
            self.forward.append(joint / joint.sum())

    def conditional_laws(self):
        """Of each innovation, and of each missing cell by its index."""
        backward = [np.ones_like(self.pmf)]
        for step in self.steps[::-1]:
            backward.insert(0, step @ backward[0] / np.sum(step @ backward[0]))
        sites, cells = np.multiply(self.forward, backward), {}
        for t in np.flatnonzero(np.isnan(self.x)):
            pair = self.forward[t][:, None] * self.steps[t] * backward[t + 1][None]
            cells[t] = np.einsum("ij,ijn->n", pair / pair.sum(), self.laws[t])
        return sites / sites.sum(axis=1, keepdims=True), cells


def enumerated(beta, pmf, x, keep=None):
    """The likelihood, and the laws of the innovations and of the missing cells, on a tiny grid."""
    beta, pmf, x = np.asarray(beta), np.asarray(pmf), np.asarray(x, float)
    (h, w), keep = beta.shape, np.ones(x.shape) if keep is None else np.asarray(keep)
    shape, support = (x.shape[0] + h - 1, x.shape[1] + w - 1), np.flatnonzero(pmf)
    top = beta.size * support.max()
    choices = np.array(list(itertools.product(range(len(support)), repeat=beta.size)))
    # Sites are added one at a time, and states that a finished cell rules out are dropped.
    states, weights, laws = np.zeros((1, 0), np.int8), np.ones(1), {}

    def rows_of(s, t):
        sites = [(s + h - 1 - a) * shape[1] + t + w - 1 - b for a, b in np.ndindex(h, w)]
        return np.ravel_multi_index(states[:, sites].T, (len(support),) * beta.size)

    for i, j in np.ndindex(shape):
        new = np.tile(np.arange(len(support), dtype=np.int8), len(states))
        states = np.column_stack([np.repeat(states, len(support), axis=0), new])
        weights = np.repeat(weights, len(support)) * pmf[support[new]]
        if min(cell := (i - h + 1, j - w + 1)) >= 0:
            laws[cell] = cell_law(support[choices].T, keep[cell] * beta.ravel(), top)
            if not np.isnan(x[cell]):
                weights = weights * laws[cell][rows_of(*cell), int(x[cell])]
                states, weights = states[weights > 0], weights[weights > 0]
    shares = weights / weights.sum()
    sites = [np.bincount(support[column], shares, len(pmf)) for column in states.T]
    cells = {
        np.ravel_multi_index(cell, x.shape): np.bincount(rows_of(*cell), shares, len(law)) @ law
        for cell, law in laws.items()
        if np.isnan(x[cell])
    }
    return weights.sum(), np.array(sites), cells


def drawn(seed, beta, innovations, shape, keep=1.0):
    """A field from NumPy's generator; `innovations(random, shape)` draws them."""
    random, (h, w) = np.random.default_rng(seed), np.shape(beta)
    sites = innovations(random, (shape[0] + h - 1, shape[1] + w - 1))
    return sum(
        random.binomial(sites[h - 1 - a :, w - 1 - b :][: shape[0], : shape[1]], p * keep)
        for (a, b), p in np.ndenumerate(beta)
    ).astype(float)


def log_likelihood_of_three(beta, pmf, x):
    """For a whole row under a window of three coefficients."""
    x, counts = np.ravel(x).astype(int), np.arange(len(pmf))
    newest, middle, oldest = np.meshgrid(counts, counts, counts, indexing="ij")
    laws = cell_law([newest, middle, oldest], np.ravel(beta), x.max())
    ahead, total = np.outer(pmf, pmf), 0.0
    for count in x:
        ahead = pmf[:, None] * np.sum(laws[..., count] * ahead[None], axis=2)
        total, ahead = total + np.log(ahead.sum()), ahead / ahead.sum()
    return total
