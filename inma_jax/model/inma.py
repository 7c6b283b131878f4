"""The INMA field, with the paper's results as its methods. G is the innovations' pgf."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax._core.checks import (
    Requirement,
    as_choice,
    as_numbers,
    as_pair,
    as_parameter,
    as_table,
    inside,
    probability,
    spread,
)
from inma_jax._numerics.linear import matmul
from inma_jax._numerics.power_series import NO_FLOOR, Wide, tail_bound
from inma_jax.model.base import Stationary, Thinnings, broadcast_batches
from inma_jax.model.couplings import BUILT_IN_COUPLINGS, Coupling, Independence
from inma_jax.model.description import (
    Description,
    describe_law,
    name_of,
    read_innovations,
    read_numbers,
    shortest,
)
from inma_jax.model.innovations.base import Innovations, as_innovations
from inma_jax.model.lags import at_lags, is_zero, lag_grid, overlap
from inma_jax.model.precision import (
    FEW_COEFFICIENTS,
    as_probability,
    in_double,
    never_negative,
    point_in_double,
)
from inma_jax.model.series import FLOAT_FLOOR, Factors, cell_series, pair_series
from inma_jax.model.windows import BUILT_IN_WINDOWS
from inma_jax.samplers.base import Sampler
from inma_jax.samplers.direct import FEW_CELLS, DirectSampler
from inma_jax.samplers.joint import JointSampler
from inma_jax.samplers.thinning import StagedSampler
from inma_jax.samplers.wide_window import LEAST_WIDE, WideWindowSampler


class Shares(NamedTuple):
    """The chances that an individual counts in ``X[s,t]``, in ``X[s-k,t-l]``, and in both.

    The first half of each array is for the window of ``X[s,t]``. The second half is for the
    other cell's window, with zeros for the innovations that the first half has.
    """

    first: Array
    second: Array
    both: Array
    shared: Array
    """Whether the innovation lies in both windows."""

    def step(self, u1: Array, u2: Array) -> Array:
        """``E u1^Z u2^Z' - 1`` for scalars, for each innovation."""
        return self.first * (u1 - 1) + self.second * (u2 - 1) + self.both * (u1 - 1) * (u2 - 1)


class INMA(Stationary):
    """The moving-average field ``X[s,t] = Σ beta[a,b] ∘ ε[s-i,t-j]``, ``(i,j) = (a,b) - origin``.

    This is equation (1) of the paper, and equation (4) where the origin lies inside the window.

    Args:
        beta: thinning probabilities in [0, 1], one for each position of the window. Leading
            axes make a batch of models, and broadcast with those of the innovations.
        innovations: the law of ε.
        thinning: how the thinnings of one innovation depend on each other.
        origin: the position of the cell's own innovation. A corner gives a unilateral
            field and an inner position a multilateral one.

    >>> inma.INMA([[1.0, 0.4], [0.3, 0.7]], inma.Poisson(2.0))
    INMA(beta=[[1, 0.4], [0.3, 0.7]], innovations=Poisson(mean=2), thinning=Independence(),
         origin=(0, 0))
    """

    beta: Array
    innovations: Innovations
    thinning: Coupling
    origin: tuple[int, int]

    _static = ("thinning", "origin")
    saved_keys = ("beta", "innovations", "thinning", "origin")

    def __init__(
        self,
        beta: Any,
        innovations: Innovations,
        thinning: Coupling = Independence(),
        origin: tuple[int, int] = (0, 0),
    ) -> None:
        beta = as_parameter("beta", beta)
        if beta.ndim < 2 or 0 in beta.shape[-2:]:
            raise ValueError(
                f"beta must be a matrix, but has shape {beta.shape}; a time series has one row, "
                "as in [[1.0, 0.5]]"
            )
        owner, law = f"beta of shape {beta.shape}", as_innovations(innovations)
        batch, innovations = broadcast_batches(owner, beta.shape[:-2], law)
        beta = spread(beta, batch, 2)
        origin = as_origin(origin, (beta.shape[-2] - 1, beta.shape[-1] - 1))
        thinning = as_coupling(thinning)
        self.assign(beta=beta, innovations=innovations, thinning=thinning, origin=origin)

    @property
    def window(self) -> tuple[int, int]:
        """The shape of one model's `beta`."""
        return self.beta.shape[-2], self.beta.shape[-1]

    @property
    def order(self) -> tuple[int, int]:
        """The window's shape less one: the longest lag with any dependence, along each axis."""
        return self.window[0] - 1, self.window[1] - 1

    @property
    def reach(self) -> tuple[int, int]:
        return self.order

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of models, and ``()`` for one model."""
        return self.beta.shape[:-2]

    def requirements(self) -> Iterable[Requirement]:
        yield probability("beta", self.beta)
        *batch, rows, columns = self.beta.shape
        flat = self.beta.reshape(*batch, rows * columns)
        yield from self.thinning.requirements(flat)
        yield from self.innovations.requirements()

    # Moments

    def cell_mean(self) -> Array:
        """Proposition 2.1: ``μ_X = μ_ε Σ β``."""
        return self.innovations.mean * jnp.sum(self.beta, axis=(-2, -1))

    def cell_variance(self) -> Array:
        """Proposition 2.1: ``μ_X + (σ_ε² - μ_ε) Σ β²``, whatever the coupling."""
        excess = self.innovations.variance - self.innovations.mean
        return self.cell_mean() + excess * jnp.sum(self.beta**2, axis=(-2, -1))

    def autocovariance(self, lags: Any) -> Array:
        """Theorem 3.1 (ii), by whichever of two ways takes less work."""
        q1, q2 = self.order
        # What the table costs, counted in lags that are summed one by one.
        price = (2 * q1 + 1) * (2 * q2 + 1) if self.thinning.pair_factor is None else q1 + 2 * q2
        if self.beta.size <= FEW_COEFFICIENTS or math.prod(lags.shape[:-1]) <= price:
            return self._sum_over_pairs(lags)
        return at_lags(self.autocovariance_table(), lags[..., 0], lags[..., 1])

    def _sum_over_pairs(self, lags: Any) -> Array:
        """Equation (7): ``Σ (σ_ε² - μ_ε) β_a β_b + μ_ε P(Z_a = Z_b = 1)`` over ``a - b = lag``."""
        beta, law = self.beta.ravel(), self.innovations
        b, inside = overlap(self.window, lags)
        a = np.broadcast_to(np.arange(beta.size), b.shape)
        both = jnp.where(a == b, beta[a], self.thinning.pair_probability(beta, a, b))
        terms = (law.variance - law.mean) * beta[a] * beta[b] + law.mean * both
        return jnp.sum(jnp.where(inside, terms, 0), axis=-1)

    def autocovariance_table(self, shape: tuple[int, ...] | None = None) -> Array:
        """γ at every lag with any dependence, or at those of them that a grid of `shape` has."""
        law, factor, lags = self.innovations, self.thinning.pair_factor, lag_grid(*self.order)
        if factor is None or self.beta.size <= FEW_COEFFICIENTS:
            table = self._sum_over_pairs(lags)
        else:
            table = (law.variance - (1 - factor) * law.mean) * _lagged_products(self.beta)
            table = jnp.where(is_zero(lags), self.cell_variance(), table)
        i, j = np.maximum(np.subtract(self.window, shape or self.window), 0)
        return table[i : len(table) - i, j : table.shape[1] - j]

    def mirrored_autocovariance(self) -> Array:
        """γ at the lags ``0 ≤ k, l ≤ order``, for a centred window that is its own mirror image.

        The window's transform is then a sum of cosines over one quadrant, and so is that of its
        square. The coupling must have a `pair_factor`.
        """
        law, factor, (i, j) = self.innovations, self.thinning.pair_factor, self.origin
        assert factor is not None
        down, across = (jnp.asarray(_cosine_sums(2 * reach), self.beta.dtype) for reach in (i, j))
        transform = matmul(matmul(down[:, : i + 1], self.beta[i:, j:]), across[:, : j + 1].T)
        products = matmul(matmul(down, transform**2), across.T) / ((4 * i + 1) * (4 * j + 1))
        at_zero = np.arange(products.size).reshape(products.shape) == 0
        apart = (law.variance - (1 - factor) * law.mean) * products
        return jnp.where(at_zero, self.cell_variance(), apart)

    # The law of one cell

    def cell_pgf(self, u: Array) -> Array:
        return jnp.vectorize(lambda u: point_in_double(type(self)._pgf, self, u))(u)

    def _pgf(self, u: Array) -> Array:
        """Proposition 2.1: ``Π G(1 + β (u - 1))``."""
        return jnp.prod(self.innovations.pgf(1 + self.beta.ravel() * (u - 1)))

    def _series(self, max_count: int, floor: float) -> Wide:
        """The coefficients of that pgf, less terms below ``2**floor``."""
        return cell_series(self.innovations, self.beta.ravel(), max_count + 1, floor)

    @in_double
    def cell_pmf(self, max_count: int) -> Array:
        return as_probability(self._series(max_count, FLOAT_FLOOR).value())

    @in_double
    def cell_log_pmf(self, max_count: int) -> Array:
        return self._series(max_count, NO_FLOOR).log()

    @in_double
    def cell_cdf(self, max_count: int) -> Array:
        # Summed in order, so that rounding never makes the cdf fall.
        pmf = self._series(max_count, FLOAT_FLOOR).value()
        return as_probability(loops.scan(lambda total, p: (total + p,) * 2, jnp.zeros(()), pmf)[1])

    @in_double
    def largest_count(self, log_mass: Array) -> Array:
        def cgf(t: Array) -> Array:
            thinned = jnp.log1p(self.beta.reshape(-1, 1) * jnp.expm1(t)[None])
            return self.innovations.cgf(thinned).sum(axis=0)

        return jnp.ceil(tail_bound(cgf, log_mass))

    def expected_zeros(self, observed: Array) -> Array:
        return observed.sum() * self._pgf(jnp.zeros(()))

    # The law of two cells

    def shares(self, lag: Any) -> Shares:
        """The terms of Theorem 3.1 (i), for each innovation that either cell thins."""
        beta = self.beta.ravel()
        own = np.arange(beta.size, dtype=np.int32)
        partner, shared = overlap(self.window, lag)
        both = jnp.where(own == partner, beta, self.thinning.pair_probability(beta, own, partner))
        alone = jnp.where(overlap(self.window, -lag)[1], 0, beta)
        none = jnp.zeros(beta.size, beta.dtype)
        return Shares(
            jnp.concatenate([beta, none]),
            jnp.concatenate([jnp.where(shared, beta[partner], 0), alone]),
            jnp.concatenate([jnp.where(shared, both, 0), none]),
            jnp.concatenate([shared, jnp.zeros(beta.size, bool)]),
        )

    def _pair_series(self, lag: Any, max_count: int, floor: float) -> Wide:
        """The coefficients of the pgf in Theorem 3.1 (i)."""
        first, second, both, shared = self.shares(lag)
        factors = Factors(first + (second - both), first - both, second - both, both, shared)
        return pair_series(self.innovations, factors, (max_count + 1,) * 2, floor)

    @in_double
    def pair_pmf(self, lag: Any, max_count: int) -> Array:
        return as_probability(self._pair_series(lag, max_count, FLOAT_FLOOR).value())

    @in_double
    def pair_log_pmf(self, lag: Any, max_count: int) -> Array:
        return self._pair_series(lag, max_count, NO_FLOOR).log()

    def moments_given_neighbour(
        self, lag: Any, neighbour: Array, max_count: int
    ) -> tuple[Array, Array]:
        """The exact conditional mean and variance, and NaN for a negative `neighbour`."""
        lag = np.array(lag, np.int32) if isinstance(lag, tuple) else lag
        if self.innovations.multiplicative:
            moments, known = self._poisson_moments(lag, neighbour), neighbour >= 0
        else:
            moments = self._tabled_moments(lag, jnp.clip(neighbour, 0, max_count), max_count)
            known = (neighbour >= 0) & (neighbour <= max_count)
        flag = jnp.where(known, 1, jnp.nan).astype(moments[0].dtype)
        return moments[0] * flag, moments[1] * flag

    @in_double
    def _poisson_moments(self, lag: Any, given: Array) -> tuple[Array, Array]:
        """Corollary 4.2 (iii): the cell is ``Binomial(given, ρ)`` plus a Poisson count."""
        first, _, both, _ = self.shares(lag)
        mean, total = self.innovations.mean, first.sum()
        rho, own = both.sum() / jnp.where(total > 0, total, 1), mean * (first - both).sum()
        kept = jnp.where((given == 0) | (mean * total > 0), rho * given, jnp.nan)
        return own + kept, never_negative(own + (1 - rho) * kept)

    @in_double
    def _tabled_moments(self, lag: Any, given: Array, max_count: int) -> tuple[Array, Array]:
        """With ``U = u1 - 1``, the coefficient of ``U^r V^y`` is ``E[C(X, r); Y = y]``."""
        first, second, both, shared = self.shares(lag)
        factors = Factors(second, first - both, second, both, shared)
        series = pair_series(self.innovations, factors, (3, max_count + 1))
        mean, pairs = series[1].over(series[0]), series[2].over(series[0])
        variance = never_negative(2 * pairs + mean - mean**2)
        return jax.tree.map(lambda table: table[given], (mean, variance))

    # Draws

    def sampler(self, burn_in: Any = None, direct: bool = False) -> Sampler:
        """The choice depends on nothing that can be traced."""
        if burn_in is not None:
            raise ValueError("burn_in is for INAR models: an INMA field is exact without one")
        if direct:
            return DirectSampler.of(self)
        if self._has_joint_tables:
            return JointSampler.of(self)
        return (WideWindowSampler if self.thinning._is_independence else StagedSampler).of(self)

    @property
    def direct_cells(self) -> int:
        return FEW_CELLS if self._has_joint_tables else 0

    @property
    def _has_joint_tables(self) -> bool:
        return self.beta.size < LEAST_WIDE and self.thinning in BUILT_IN_COUPLINGS.values()

    # Structure

    def as_inma(self, purpose: str) -> "INMA":
        return self

    def thinnings(self, purpose: str) -> Thinnings:
        return Thinnings(self)

    # The saved form

    def description(self) -> Description:
        couplings = {name: type(coupling) for name, coupling in BUILT_IN_COUPLINGS.items()}
        return {
            "beta": shortest(self.beta),
            "innovations": describe_law(self.innovations),
            "thinning": name_of(self.thinning, couplings, "coupling"),
            "origin": list(self.origin),
        }

    @classmethod
    def from_description(cls, given: Description, text_hint: str = "") -> tuple[Self, Description]:
        """A ``window`` may stand for ``beta`` and ``origin``."""
        law, innovations = read_innovations(given, text_hint)
        as_table(given, [], [*cls.saved_keys, "keep", "window"])
        if not given.keys() & {"beta", "window"}:
            raise ValueError("the key 'beta' is missing")
        if "window" in given:
            with inside("window"):
                beta, origin, window = _read_window(given, text_hint)
            full: Description = {"window": window}
        else:
            full = read_numbers(given, ["beta"], text_hint)
            beta, origin = full["beta"], as_pair("origin", given.get("origin", (0, 0)))
        name = as_choice("thinning", given.get("thinning", "independence"), BUILT_IN_COUPLINGS)
        full |= {"innovations": innovations, "thinning": name, "origin": origin}
        return cls(beta, law, BUILT_IN_COUPLINGS[name], origin), full


def as_origin(origin: Any, order: tuple[int, int]) -> tuple[int, int]:
    pair = as_pair("origin", origin)
    if pair[0] > order[0] or pair[1] > order[1]:
        raise ValueError(f"origin must lie in the window, from (0, 0) to {order}, but is {pair}")
    return pair


def as_coupling(thinning: Any) -> Coupling:
    if not isinstance(thinning, Coupling):
        raise ValueError(f"thinning must be a coupling such as Independence(), not {thinning!r}")
    return thinning


def _lagged_products(beta: Array) -> Array:
    """``Σ β[a+k,b] β[a,b-l]`` on the lag grid, as one product of matrices.

    Unlike an FFT this only adds non-negative terms, so zeros and small entries stay exact.
    """
    rows, columns = beta.shape
    down = _shifts(beta, rows)
    padded = jnp.pad(beta.T, ((columns - 1, 0), (0, 0)))
    across = _shifts(padded, 2 * columns - 1)[::-1, :columns]
    half = jnp.einsum("kab,lba->kl", down, across, precision="highest")
    return jnp.concatenate([half[:0:-1, ::-1], half])


def _shifts(x: Array, count: int) -> Array:
    """``x[i + k]`` at ``[k, i]``, and zeros past its end, by reshaping alone."""
    period = len(x) + count
    repeated = jnp.tile(jnp.pad(x, ((0, count), (0, 0))), (count + 1, 1))
    return repeated[: count * (period + 1)].reshape(count, period + 1, -1)[:, : len(x)]


def _cosine_sums(last: int) -> np.ndarray:
    """The DFT of an even sequence from ``-last`` to `last`, as a matrix on its second half."""
    index = np.arange(last + 1)
    return np.cos(2 * np.pi * np.outer(index, index) / (2 * last + 1)) * np.where(index, 2, 1)


def _read_window(given: Description, text_hint: str) -> tuple[Array, tuple[int, int], Description]:
    """The coefficients, the origin and the full description of a window given by family."""
    if clash := given.keys() & {"beta", "origin"}:
        raise ValueError(f"it sets beta and the origin, so leave out {min(clash)}")
    entry = as_table(given["window"], ["kind", "reach", "height", "scale"], [])
    kind = as_choice("kind", entry["kind"], BUILT_IN_WINDOWS)
    _, height, scale = (
        as_numbers(name, entry[name], text_hint) for name in ("reach", "height", "scale")
    )
    family = BUILT_IN_WINDOWS[kind](entry["reach"])
    beta = family.beta(height=height, scale=scale)
    scale = np.broadcast_to(scale, 2).tolist()
    full = {"kind": kind, "reach": family.reach, "height": height, "scale": scale}
    return beta, family.origin, full
