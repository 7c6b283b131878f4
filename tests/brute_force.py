"""The law of a few cells, enumerated from the model's definition with NumPy and SciPy alone.

It also holds a law and a coupling written as a user would, with the required methods only.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import stats

import inma_jax as inma


class Geometric(inma.Innovations):
    """``P(k) = (1 - ratio) ratio^k``."""

    ratio: float

    def __init__(self, ratio):
        self.set_parameters(ratio=ratio)

    @property
    def mean(self):
        return self.ratio / (1 - self.ratio)

    @property
    def variance(self):
        return self.mean / (1 - self.ratio)

    def pgf(self, u):
        return (1 - self.ratio) / (1 - self.ratio * u)

    def cgf(self, t):
        return jnp.where(self.ratio * jnp.exp(t) < 1, jnp.log(self.pgf(jnp.exp(t))), jnp.inf)

    def log_probabilities(self, first, size):
        return jnp.log1p(-self.ratio) + (first + jnp.arange(size)) * jnp.log(self.ratio)


class Twins(inma.Coupling):
    """Spread, except that a tenth of the individuals count at the first two positions both."""

    def patterns(self, beta):
        twin = np.arange(beta.size) < 2
        alone = beta - 0.1 * twin
        rows = np.vstack([np.eye(beta.size), twin, np.zeros(beta.size)])
        return rows, jnp.append(alone, jnp.array([0.1, 0.9 - alone.sum()]))


LAWS = {
    "poisson": lambda: inma.Poisson(1.7),
    "negative_binomial": lambda: inma.NegativeBinomial(1.4, 2.5),
    "binomial": lambda: inma.Binomial(4, 0.6),
    "zero_inflated": lambda: inma.ZeroInflatedPoisson(2.5, 0.3),
    "compound_poisson": lambda: inma.CompoundPoisson(0.9, [0.5, 0.2, 0.3]),
    "tabulated": lambda: inma.Tabulated([0.2, 0.1, 0.0, 0.4, 0.3]),
    "own_law": lambda: Geometric(0.45),
}
_WIDE = [[1.0, 0.35, 0.0], [0.6, 0.15, 0.8]]
_NARROW = [[0.3, 0.15, 0.0], [0.2, 0.05, 0.25]]
COUPLINGS = {
    "independence": (inma.Independence(), _WIDE),
    "spread": (inma.Spread(), _NARROW),
    "nested": (inma.Nested(), _WIDE),
    "own_coupling": (Twins(), _NARROW),
}


def example(law, coupling="independence"):
    """A model on an asymmetric 2×3 window, in the precision that is switched on."""
    thinning, beta = COUPLINGS[coupling]
    return inma.INMA(beta, LAWS[law](), thinning, origin=(1, 1))


def innovation_pmf(law, size=90):
    """``P(ε = k)`` for ``k < size``."""
    k = np.arange(size)
    p = {name: np.asarray(value, float) for name, value in vars(law).items()}
    match type(law).__name__:
        case "Poisson":
            return stats.poisson.pmf(k, p["mean"])
        case "NegativeBinomial":
            return stats.nbinom.pmf(k, p["size"], p["size"] / (p["size"] + p["mean"]))
        case "Binomial":
            return stats.binom.pmf(k, int(p["trials"]), p["prob"])
        case "ZeroInflatedPoisson":
            poisson = stats.poisson.pmf(k, p["rate"])
            return p["zero_prob"] * (k == 0) + (1 - p["zero_prob"]) * poisson
        case "CompoundPoisson":
            total = 1.0 * (k == 0)
            for jump, share in enumerate(p["jump_pmf"] / p["jump_pmf"].sum(), 1):
                clusters = stats.poisson.pmf(k // jump, p["rate"] * share) * (k % jump == 0)
                total = np.convolve(total, clusters)[:size]
            return total
        case "Tabulated":
            return np.pad(p["pmf"] / p["pmf"].sum(), (0, size))[:size]
        case "Geometric":
            return stats.geom.pmf(k + 1, 1 - p["ratio"])
    raise NotImplementedError(law)


def indicator_law(thinning, beta):
    """Pairs of a 0/1 vector Z and its probability."""
    beta = np.asarray(beta, float).ravel()
    one = np.eye(beta.size, dtype=int)
    match type(thinning).__name__:
        case "Independence":
            vectors = map(np.array, itertools.product((0, 1), repeat=beta.size))
            return [(z, np.prod(np.where(z, beta, 1 - beta))) for z in vectors]
        case "Spread":
            return [*zip(one, beta, strict=True), (0 * one[0], 1 - beta.sum())]
        case "Nested":
            intervals = itertools.pairwise(np.unique([0, 1, *beta]))
            return [(1 * ((low + high) / 2 < beta), high - low) for low, high in intervals]
        case "Twins":
            twin = one[0] + one[1]
            alone = zip(one, beta - 0.1 * twin, strict=True)
            return [*alone, (twin, 0.1), (0 * twin, 1.1 - beta.sum())]
    raise NotImplementedError(thinning)


def joint_pmf(model, cells, max_count, innovations=90):
    """The joint pmf of ``X[s,t]`` at `cells`, an axis each, from innovations below that bound."""
    shape = (max_count + 1,) * len(cells)
    uses = {}
    for axis, (s, t) in enumerate(cells):
        for position, (a, b) in enumerate(np.ndindex(model.window)):
            site = (s - (a - model.origin[0]), t - (b - model.origin[1]))
            uses.setdefault(site, {})[axis] = position
    weights = np.trim_zeros(innovation_pmf(model.innovations, innovations), "b")
    indicators = indicator_law(model.thinning, model.beta)
    law = np.zeros(shape)
    law.flat[0] = 1
    for positions in uses.values():
        individual = np.zeros((2,) * len(cells))
        for z, probability in indicators:
            gains = (z[positions[axis]] if axis in positions else 0 for axis in range(len(cells)))
            individual[tuple(gains)] += probability
        with_n, law = law, np.zeros(shape)
        for weight in weights:
            law += weight * with_n
            with_n = _add_individual(with_n, individual)
    return law


def _add_individual(law, individual):
    result = np.zeros_like(law)
    for gains in np.argwhere(individual):
        before = tuple(slice(len(law) - gain) for gain in gains)
        after = tuple(slice(gain, None) for gain in gains)
        result[after] += individual[tuple(gains)] * law[before]
    return result


def pair_pmf(model, lag, max_count, innovations=90):
    return joint_pmf(model, [(0, 0), (-lag[0], -lag[1])], max_count, innovations)
