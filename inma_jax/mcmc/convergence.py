"""Running the chains until they mix, judged by split R-hat and the correlation of successive draws.

The first run is the burn-in. Trial runs follow, with the spacing between draws doubled each time,
until both diagnostics pass at every site or the work reaches its limit. The last run is kept.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax.mcmc.moves import BlockProposal, step
from inma_jax.mcmc.state import State, Target

HIGHEST_R_HAT = 1.1

_TRIAL_DRAWS, _SWEEPS_A_STEP = 32, 4
_WORK, _LEAST_PASS = 2**30, 2**13
"""The cells to pass over in a run, and the cells that a pass costs at least."""
_LEAST_VARIANCE = 0.02
"""Added to each site's variance, or one rare count in one chain would look like poor mixing."""


class Run(NamedTuple):
    state: State
    draws: Array
    """The innovations, ``(draws, rows, columns, chains)``."""
    spacing: Array
    """The sweeps between draws."""
    r_hat: Array
    """The largest of any site, and so is `correlation`."""
    correlation: Array

    def effective_size(self, used: int) -> Array:
        """How many independent draws are worth as much as `used` of these, if they were AR(1)."""
        # The draws of one chain are worth at least one.
        least = min(self.draws.shape[-1] / used, 1)
        share = jnp.maximum((1 - self.correlation) / (1 + self.correlation), least)
        disagree = self.r_hat > HIGHEST_R_HAT
        return used * jnp.where(disagree, jnp.minimum(share, 1 / self.r_hat**2), share)


def spaced_draws(
    seed: Array,
    target: Target,
    blocks: BlockProposal,
    state: State,
    count: int,
    spacing: Array,
    go: Array,
) -> Run:
    """`count` draws from each chain, or no run unless `go`. A `spacing` of 0 is automatic."""
    positions, *_, chains = state.tallies.shape
    final = max(_TRIAL_DRAWS, count + count % 2)
    cost = 2 * positions * max(math.prod(state.tallies.shape[1:]), _LEAST_PASS)
    widest = max(_WORK // (cost * (_TRIAL_DRAWS + final) // 2), 4 * _SWEEPS_A_STEP)
    # The largest of many estimates is high by chance alone.
    sites = math.prod(state.innovations.shape[:2])
    enough = 0.05 + (1 + math.sqrt(2 * math.log(sites))) / math.sqrt(_TRIAL_DRAWS * chains)

    def advance(state: State, sweeps: Array) -> State:
        def one_step(_: Array, state: State) -> State:
            return step(
                seed, target, state, _SWEEPS_A_STEP, blocks, _SWEEPS_A_STEP * positions // 2
            )

        return loops.fori_loop(jnp.int32(0), -(-sweeps // _SWEEPS_A_STEP), one_step, state)

    def one_run(carry: tuple[Run, Array, Array, Array]) -> tuple[Run, Array, Array, Array]:
        run, gap, length, _ = carry

        def one_draw(n: Array, carry: tuple[State, Array, _Sums]) -> tuple[State, Array, _Sums]:
            state, draws, sums = carry
            state = advance(state, gap)
            draws = lax.dynamic_update_index_in_dim(draws, state.innovations, n % count, 0)
            return state, draws, sums.add(state.innovations, 2 * n >= length)

        start = run.state, run.draws, _Sums.at(run.state.innovations)
        state, draws, sums = loops.fori_loop(jnp.int32(0), length, one_draw, start)
        r_hat, correlation = sums.worst(length)
        mixed = (r_hat <= HIGHEST_R_HAT) & (correlation <= enough)
        chosen = mixed | (spacing > 0) | (2 * gap > widest) | (length > _TRIAL_DRAWS)
        burnt_in = run.spacing > 0
        done = chosen & (length == final) & burnt_in
        following = jnp.where(chosen, gap, 2 * gap), jnp.where(chosen, np.int32(final), length)
        return Run(state, draws, gap, r_hat, correlation), *following, done

    nan, draws = jnp.float32(jnp.nan), jnp.zeros((count, *state.innovations.shape), jnp.int32)
    first = jnp.where(spacing > 0, spacing, _SWEEPS_A_STEP), jnp.int32(_TRIAL_DRAWS)
    start = Run(state, draws, jnp.int32(0), nan, nan), *first, ~go
    return loops.while_loop(lambda carry: ~carry[3], one_run, start)[0]


class _Sums(NamedTuple):
    """Running sums of the draws less a centre that all chains share, so that none are stored."""

    centre: Array
    last: Array
    halves: Array
    """For the first half of each chain and for the second, stacked."""
    squares: Array
    jumps: Array
    """Of the squared change from each draw to the next."""

    @classmethod
    def at(cls, innovations: Array) -> "_Sums":
        last = innovations.astype(jnp.float32)
        centre = last.mean(axis=-1, keepdims=True)
        return cls(centre, last, jnp.zeros((2, *last.shape), last.dtype), 0 * centre, 0 * centre)

    def add(self, innovations: Array, is_late: Array) -> "_Sums":
        draw = innovations.astype(jnp.float32)
        gap = draw - self.centre
        return self._replace(
            last=draw,
            halves=self.halves + jnp.stack([gap * ~is_late, gap * is_late]),
            squares=self.squares + jnp.mean(gap**2, axis=-1, keepdims=True),
            jumps=self.jumps + jnp.mean((draw - self.last) ** 2, axis=-1, keepdims=True),
        )

    def worst(self, draws: Array) -> tuple[Array, Array]:
        """The largest split R-hat of any site, and the largest correlation of successive draws."""
        half = draws.astype(jnp.float32) / 2
        means, square = self.halves / half, self.squares[..., 0] / (2 * half)
        within = (square - jnp.mean(means**2, axis=(0, -1))) * half / (half - 1)
        variance = within * (half - 1) / half + jnp.var(means, axis=(0, -1), ddof=1)
        r_hat = jnp.sqrt((variance + _LEAST_VARIANCE) / (within + _LEAST_VARIANCE))
        correlation = (variance - self.jumps[..., 0] / (4 * half)) / (variance + _LEAST_VARIANCE)
        return jnp.maximum(r_hat.max(), 1), jnp.clip(correlation.max(), 0, 1)
