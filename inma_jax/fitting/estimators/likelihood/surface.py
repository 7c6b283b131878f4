"""The slopes of the log-likelihood at several points at once, with a chain at each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from inma_jax._core import loops
from inma_jax._core.kernels import own_kernel
from inma_jax._core.node import Node
from inma_jax._numerics.dense import times
from inma_jax._numerics.linear import generalised_inverse
from inma_jax.data.grids import Grid
from inma_jax.fitting.estimators.likelihood.space import Space
from inma_jax.model.innovations.binomial import Binomial
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.sampling.chain import cells, starts
from inma_jax.sampling.chain.blocks import Menu, move_blocks
from inma_jax.sampling.chain.scores import scores
from inma_jax.sampling.chain.state import State, Target, log_pmf_table, look_up, seen_by_sites
from inma_jax.sampling.chain.sweeps import sweep

COUNTS, PARTS, SWEEPS_A_SAMPLE = 1024, 4, 2

_WITH_ONE_PEAK = (Poisson, NegativeBinomial, Binomial)
_LONGEST_MOVE = 128
_HIGHEST_PROB = 0.999


class Length(NamedTuple):
    """Of a run, in samples: some to discard, and then `PARTS` parts."""

    discarded: Any
    part: Any

    @property
    def sweeps(self) -> Array:
        return SWEEPS_A_SAMPLE * (self.discarded + PARTS * self.part)


class Surface(Node):
    space: Space
    grid: Grid
    seed: Array

    def start(self, points: Array, clock: Array) -> tuple[State, Array]:
        """A state for each point, and whether the data are possible there."""
        target, x = self._target(points), self._stacked(self.grid.values.astype(jnp.int32))
        level = self._stacked(self.grid.values.astype(jnp.float32))
        means = jax.vmap(self.space.natural)(points)[1][:, 0].astype(jnp.float32)
        # Each site starts at the mean, moved by the share that its cells are above theirs.
        weights, window = target.chances(), target.window
        seen = cells.total(seen_by_sites([level * (p > 0) for p in weights], window, 0))
        total = target.keep * target.beta.sum(axis=(0, 1))[None, None]
        expected = cells.total(seen_by_sites([total * (p > 0) for p in weights], window, 0))
        guess = jnp.round((seen + means[None, None]) / (expected + 1)).astype(jnp.int32)
        innovations = starts.repaired(target, x, guess)
        possible = ~starts.impossible_cells(target, x, innovations).any()
        return starts.state_at(target, x, innovations)._replace(clock=clock), possible

    def warm_up(self) -> Array:
        """The samples to discard after a start. Large counts take longer to forget it."""
        return (12 + jnp.clip(self.space.moments.mean, 0, COUNTS) / 2).astype(jnp.int32)

    def slopes(self, points: Array, state: State, length: Length) -> tuple[State, Array]:
        """The state after a run, and each part's mean score: ``(parts, points, entries)``."""
        space, target = self.space, self._target(points)
        measure, advance = self._measure(points, target), self._advance(target)
        size = jax.eval_shape(measure, state).shape[0]

        def one_sample(n: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, sums, products = carry
            state = advance(state)
            values = measure(state)
            part = jnp.floor_divide(n - length.discarded, jnp.maximum(length.part, 1))
            values = jnp.where(part >= 0, values, 0)
            sums += jnp.where((jnp.arange(PARTS) == part)[:, None, None], values[None], 0)
            return state, sums, products + times(values, values.T)

        zeros = functools.partial(jnp.zeros, dtype=points.dtype)
        start = state, zeros((PARTS, size, len(points))), zeros((size, size))
        samples = length.discarded + PARTS * length.part
        state, sums, products = loops.fori_loop(jnp.int32(0), samples, one_sample, start)

        # The controls have mean 0, so what they predict of a score is noise.
        whole, count = sums.sum(axis=0), jnp.maximum(length.part, 1)
        scatter, n = products - times(whole, whole.T) / (PARTS * count), space.positions + 1
        weights = times(scatter[n:, :n], generalised_inverse(scatter[:n, :n])[0])
        natural = (sums[:, n:] - jax.vmap(lambda part: times(weights, part[:n]))(sums)) / count
        chain_rule = jax.vmap(jax.jacfwd(lambda point: ravel_pytree(space.natural(point))[0]))
        return state, jnp.sum(natural.transpose(0, 2, 1)[..., None] * chain_rule(points)[None], 2)

    def _advance(self, target: Target) -> Callable[[State], State]:
        menu = None
        if self.space.family.law.kind not in _WITH_ONE_PEAK:
            menu = Menu.of(target, _LONGEST_MOVE)

        def advance(state: State) -> State:
            state = sweep(self.seed, target, state, SWEEPS_A_SAMPLE)
            return state if menu is None else move_blocks(self.seed, target, menu, state, 2)

        return advance

    def _measure(self, points: Array, target: Target) -> Callable[[State], Array]:
        """The function of a state that stacks the controls and the slopes in `Space.natural`."""
        space, window, single = self.space, target.window, jnp.float32
        laws, observed = jax.vmap(space.natural)(points)[1], self._stacked(self.grid.mask)
        tables = jax.vmap(jax.jacfwd(self._log_pmf), out_axes=-1)(laws)
        tables = jnp.where(jnp.isfinite(tables), tables, 0).astype(single)
        used = space.family.law.matches_mean, space.family.law.matches_variance
        # A site that no observed cell sees adds only noise.
        matters = cells.total(seen_by_sites([observed.astype(single)] * space.positions, window, 0))
        matters = (matters > 0).astype(single).reshape(1, -1)
        means = space.moments.mean * (1 if space.mean is None else space.mean.keep[None])
        gaps = (self.grid.values - means) * self.grid.mask / jnp.sqrt(space.moments.variance)
        near = seen_by_sites([self._stacked(gaps.astype(single))] * space.positions, window, 0)
        controls = jnp.concatenate([matters, jnp.stack(near).reshape(len(near), -1)])
        columns = (
            None
            if space.mean is None
            else jnp.stack(
                [
                    self._stacked(jnp.broadcast_to(c[None], self.grid.values.shape))
                    for c in space.mean.columns
                ]
            )
        )

        def summed(weights: Array, values: Array) -> Array:
            return times(weights.reshape(len(weights), -1), values.reshape(-1, len(points)))

        def measure(state: State) -> Array:
            found, nothing = scores(self.seed, target, state), jnp.zeros((1, len(points)), single)
            by_log_keep = found.by_chance * target.keep[None]
            parts = [summed(controls, found.flux), by_log_keep.sum(axis=(1, 2))]
            for table, is_used in zip(tables.transpose(1, 0, 2), used, strict=True):
                parts.append(
                    summed(matters, own_kernel(look_up, table, state.innovations))
                    if is_used
                    else nothing
                )
            if columns is None:
                return jnp.concatenate([*parts, nothing]).astype(points.dtype)
            beta = target.beta.reshape(space.positions, 1, 1, -1)
            parts.append(summed(columns.astype(single), cells.total(list(by_log_keep * beta))))
            return jnp.concatenate(parts).astype(points.dtype)

        return measure

    def _target(self, points: Array) -> Target:
        space = self.space
        beta, laws, _ = jax.vmap(space.natural)(points)
        # Two coefficients at 1 would tie innovations together, and leave no start to be had.
        ones = jnp.cumsum((beta == 1).reshape(len(beta), -1), axis=1).reshape(beta.shape)
        beta = jnp.where((beta == 1) & (ones > 1), 1 - space.margin, beta)
        keep = self._stacked(self.grid.mask)
        if (means := jax.vmap(space.fitted_mean)(points)) is not None:
            kept = jnp.moveaxis(means.keep, 0, -1)
            gap = (0, space.family.window.order[0]), (0, 0), (0, 0)
            keep *= jnp.tile(jnp.pad(kept, gap), (len(self.grid.values), 1, 1))[: len(keep)]
        return Target(
            jnp.moveaxis(beta, 0, -1).astype(jnp.float32),
            keep.astype(jnp.float32),
            jax.vmap(self._log_pmf, out_axes=-1)(laws),
        )

    def _log_pmf(self, law: Array) -> Array:
        innovations = self.space.innovations(law)
        if isinstance(innovations, Binomial) and self.space.family.law.matches_mean:
            innovations = innovations._replace(prob=jnp.minimum(innovations.prob, _HIGHEST_PROB))
        return log_pmf_table(innovations, COUNTS)

    def _stacked(self, grids: Array) -> Array:
        """Pooled grids as one, with missing rows between them, and an axis for the chains."""
        gap = self.space.family.window.order[0]
        tall = jnp.pad(grids, ((0, 0), (0, gap), (0, 0))).reshape(-1, grids.shape[-1], 1)
        return tall[: len(tall) - gap]
