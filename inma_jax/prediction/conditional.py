"""Simulating a field given its observed cells.

Markov chains draw the innovations given the observed cells. The missing cells are independent
given those, so each is then drawn by thinning them afresh.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core import loops
from inma_jax._core.checks import as_int, is_traced
from inma_jax._core.compilation import jit, optimised
from inma_jax._core.contexts import any_sharding, standard_promotion, vary_alike
from inma_jax._core.display import warn
from inma_jax._core.jax_internals import concretely
from inma_jax._numerics.power_series import tail_bound
from inma_jax.data.grids import Grid, as_grid
from inma_jax.fitting.results import Fit
from inma_jax.fitting.status import FitWarning
from inma_jax.mcmc.convergence import HIGHEST_R_HAT, spaced_draws
from inma_jax.mcmc.moves import MOST_POSITIONS, BlockProposal, sum_preserving_patterns
from inma_jax.mcmc.state import (
    LOG_ZERO,
    MOST_INDIVIDUALS,
    Stream,
    Target,
    feasible_starts,
    infeasible_cells,
    init,
    log_pmf_table,
    prior_draws,
    seen_by_cells,
    total,
    uniforms,
)
from inma_jax.model.base import Model, Thinnings
from inma_jax.model.couplings import Independence
from inma_jax.prediction.linear import model_and_known
from inma_jax.samplers.cellwise import added_counts, plus
from inma_jax.samplers.words import Tile, seed_from

_LARGEST_COUNT, _MOST_CELLS, _MOST_VALUES = 2000, 2**18, 2**28
_LONGEST_MOVE, _LOG_TAIL = 512, -16.0
_CELLS_IN_A_PASS, _FEWEST_CHAINS, _MOST_CHAINS = 2**14, 16, 256
_SOLVED_STARTS, _LEAST_EFFECTIVE_SHARE = 4, 0.2
_USE_PREDICT = "predict gives means and intervals for the missing cells"


class ConditionalDraws(NamedTuple):
    """Draws of a field given its observed cells, and how far to trust them."""

    fields: Array
    """int32, ``(replicates, rows, columns)``. Each has the observed counts."""
    innovations: Array
    """On the grid grown by the order (q1, q2): cell (s, t) thins ``innovations[:, s + q1 - a,
    t + q2 - b]`` with ``beta[a, b]``."""
    r_hat: Array
    """The largest split R-hat of any innovation. Above 1.1, the chains disagree."""
    effective_size: Array
    """How many independent draws these are worth, for the innovation that mixes worst."""
    spacing: Array
    """The sweeps between one chain's draws."""


@standard_promotion
def simulate_given(
    key: Array, model: Model | Fit, x: Any, replicates: int, *, spacing: int | None = None
) -> ConditionalDraws:
    """Draw fields that agree with the observed cells of `x`, with the innovations behind them.

    The draws come from Markov chains, spaced until they are nearly independent. It warns if
    they mix poorly, and raises a `ValueError` if the model cannot give the data. Traced input
    that is out of range, or for which it finds no start, gives -1 in every cell. An observed
    cell to which a `Thinned` model adds a count keeps its value, but the draws ignore it and warn.

    Args:
        model: a model with the `Independence` coupling and at most 49 coefficients, or a fit
            of one. A fit gives -1 for a missing cell that lacks a covariate.
        x: one grid of counts up to 2,000, with NaN or a mask where they are missing.
        spacing: the sweeps between one chain's draws, in place of the automatic choice.

    >>> model = inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
    >>> draws = inma.simulate_given(jax.random.key(0), model, [[8, float("nan"), 1]], 2000)
    >>> round(float(draws.fields[:, 0, 1].mean()))
    4
    """
    seed, replicates = seed_from(key), as_int("replicates", replicates, minimum=1)
    spacing = 0 if spacing is None else as_int("spacing", spacing, minimum=1)
    model, known = model_and_known(model, "simulate_given", "model")
    model = model.simplified()
    parts, grid = model.thinnings("simulate_given"), as_grid(x, counts=True)
    _check_limits(model, grid, replicates, spacing)
    starts = patterns = None
    if not is_traced((model, grid)):
        with concretely():
            used = _conditioned(parts, grid)
            starts, patterns = _checked_start(parts, used)
            _warn_of_added_counts(grid, used)
    draw = _draw if is_traced((seed, model, known, grid)) else optimised(_draw, 0)
    draws = draw(replicates, seed, model, known, grid, np.int32(spacing), starts, patterns)
    if not is_traced(draws):
        _warn_if_poorly_mixed(draws)
    return draws


def _check_limits(model: Model, grid: Grid, replicates: int, spacing: int) -> None:
    field, shape = model.field, grid.values.shape
    if model.batch_shape or len(shape) > 2:
        raise ValueError(
            f"simulate_given takes one model and one grid, not a batch of shape "
            f"{model.batch_shape or shape[:-2]}; call it for each, or use jax.vmap"
        )
    if model.shape not in (None, shape):
        raise ValueError(f"x must have the model's shape, {model.shape}, but has shape {shape}")
    if field.thinning != Independence():
        raise ValueError(
            f"simulate_given needs the Independence coupling, not {field.thinning}; {_USE_PREDICT}"
        )
    if field.beta.size > MOST_POSITIONS:
        raise ValueError(
            f"simulate_given takes windows of at most {MOST_POSITIONS} coefficients, but this one "
            f"has shape {field.window}; use a reach of at most 3, or {_USE_PREDICT}"
        )
    if (cells := grid.values.size) > _MOST_CELLS:
        raise ValueError(
            f"simulate_given takes at most {_MOST_CELLS:,} cells, but x has {cells:,}; cut out the "
            f"part around the missing cells, or {_USE_PREDICT}"
        )
    if replicates * cells > _MOST_VALUES:
        raise ValueError(
            f"replicates must be at most {_MOST_VALUES // cells:,} for a grid of {cells:,} cells, "
            f"but is {replicates:,}; call again with another key"
        )
    if spacing > 2**20:
        raise ValueError(f"spacing must be at most {2**20:,}, but is {spacing:,}")


def _checked_start(parts: Thinnings, grid: Grid) -> tuple[Any, Any]:
    """An error for impossible data; starts and patterns if several coefficients are at 1."""
    x, law = np.asarray(grid.values), parts.field.innovations
    if x.max() > _LARGEST_COUNT:
        raise ValueError(
            f"simulate_given takes counts up to {_LARGEST_COUNT:,}, but these reach {x.max():,}; "
            f"{_USE_PREDICT}"
        )
    target, within, impossible = jax.device_get(_survey(parts, grid))
    if not within:
        raise ValueError(
            f"simulate_given takes innovations with a mean up to {_LARGEST_COUNT:,} that stay "
            f"below {MOST_INDIVIDUALS - _LARGEST_COUNT:,}, unlike {law}; {_USE_PREDICT}"
        )
    beta, keep = target.beta[..., 0], target.keep[..., 0]
    if (empty := (x > 0) & ((keep == 0) | ~beta.any())).any():
        s, t = np.argwhere(empty)[0]
        cause = "keep is 0 there" if beta.any() else "every coefficient is 0"
        raise ValueError(
            f"the model cannot give these counts: index [{s}, {t}] has {x[s, t]}, but {cause}"
        )
    if np.sum(beta == 1) < 2 or not np.any(keep == 1):
        if impossible.any():
            s, t = np.argwhere(impossible)[0]
            raise ValueError(
                f"the model cannot give these counts: no innovations from {law} give the count "
                f"{x[s, t]} at index [{s}, {t}] together with its neighbours"
            )
        return None, None
    pmf = np.exp(target.log_pmf[:, 0].astype(float))
    shape = _SOLVED_STARTS, *target.sites
    guesses = np.random.default_rng(0).choice(len(pmf), shape, p=pmf / pmf.sum())
    support = target.log_pmf[:, 0] > LOG_ZERO
    found = feasible_starts(np.multiply.outer(beta, keep), x, support, guesses)
    if found is None:
        raise ValueError(
            f"the model cannot give these counts: its coefficients at 1 make cells hold whole "
            f"sums of innovations, and none from {law} fit them all"
        )
    found = found[np.arange(_SOLVED_STARTS) % len(found)]
    return np.moveaxis(found, 0, -1), sum_preserving_patterns(beta == 1, keep == 1)


@jit
@any_sharding
def _survey(parts: Thinnings, grid: Grid) -> tuple[Target, Array, Array]:
    target, x, within = _target(parts, grid)
    return target, within, infeasible_cells(target, x)


def _warn_of_added_counts(grid: Grid, used: Grid) -> None:
    if ignored := int(np.sum(grid.mask) - np.sum(used.mask)):
        warn(
            f"the draws do not condition on {ignored} observed cell{'s' * (ignored > 1)} with a "
            "mean above the field's, whose counts are partly added ones",
            FitWarning,
        )


def _warn_if_poorly_mixed(draws: ConditionalDraws) -> None:
    r_hat, size = float(draws.r_hat), float(draws.effective_size)
    if not (r_hat <= HIGHEST_R_HAT and size >= _LEAST_EFFECTIVE_SHARE * len(draws.fields)):
        warn(
            f"the chains mixed poorly, so the draws may not follow the conditional law: R-hat is "
            f"{r_hat:.2f}, and the {len(draws.fields):,} draws are worth about {size:,.0f}. Try "
            f"spacing={8 * int(draws.spacing)}, or coefficients further from 1",
            FitWarning,
        )


@jit(static_argnums=0)
@any_sharding
def _draw(replicates: int, *arguments: Any) -> ConditionalDraws:
    seed, model, known, grid, spacing, starts, patterns = vary_alike(lax.stop_gradient(arguments))
    parts = model.thinnings("simulate_given")
    target, x, within = _target(parts, _conditioned(parts, grid))
    chains = int(np.clip(_CELLS_IN_A_PASS // x.size // 16 * 16, _FEWEST_CHAINS, _MOST_CHAINS))
    if starts is None:
        guess = prior_draws(seed, target, chains)
    else:
        guess = jnp.tile(starts, (1, 1, chains // _SOLVED_STARTS))
    state, feasible = init(target, x, guess)
    go = within & model.is_valid() & feasible
    blocks, each = BlockProposal.of(target, _LONGEST_MOVE, patterns), -(-replicates // chains)
    run = spaced_draws(seed, target, blocks, state, each, spacing, go)

    fields = _completed(seed, parts, target, grid, run.draws)
    if known is not None:
        fields = jnp.where((known | grid.mask)[None, ..., None], fields, -1)

    def listed(draws: Array) -> Array:
        flat = jnp.moveaxis(draws, -1, 1).reshape(-1, *draws.shape[1:3])
        return jnp.where(go, flat[:replicates], -1)

    size = run.effective_size(replicates)
    return ConditionalDraws(listed(fields), listed(run.draws), run.r_hat, size, run.spacing)


def _conditioned(parts: Thinnings, grid: Grid) -> Grid:
    """The cells that the chains explain: the observed ones with no added count."""
    if parts.added is None:
        return grid
    used = grid.mask & (parts.added.mean == 0)
    return Grid(jnp.where(used, grid.values, 0), used)


def _target(parts: Thinnings, grid: Grid) -> tuple[Target, Array, Array]:
    """The chains' target, the counts, and whether the counts and the law are within the limits."""
    field, counts = parts.field, grid.values[..., None]
    keep = jnp.where(grid.mask, 1 if parts.keep is None else parts.keep, 0)
    target = Target(
        field.beta[..., None].astype(jnp.float32),
        keep[..., None].astype(jnp.float32),
        log_pmf_table(field.innovations, MOST_INDIVIDUALS + 1)[:, None],
    )
    within = jnp.all((counts >= 0) & (counts <= _LARGEST_COUNT) & (counts == jnp.floor(counts)))
    within &= field.innovations.mean <= _LARGEST_COUNT
    within &= tail_bound(field.innovations.cgf, _LOG_TAIL) < MOST_INDIVIDUALS - _LARGEST_COUNT
    return target, counts.astype(jnp.int32), within


def _completed(seed: Array, parts: Thinnings, target: Target, grid: Grid, draws: Array) -> Array:
    """The observed counts, with the missing ones drawn from each of the innovations' `draws`."""
    each, chains, (rows, columns) = len(draws), draws.shape[-1], grid.values.shape
    keep = 1 if parts.keep is None else parts.keep[..., None].astype(jnp.float32)
    missing = target._replace(keep=jnp.where(grid.mask[..., None], np.float32(0), keep))
    fields = lax.map(
        lambda draw: grid.values[..., None].astype(jnp.int32) + _thinned(seed, missing, *draw),
        (draws, jnp.arange(each, dtype=jnp.int32)),
    )
    if parts.added is None:
        return fields
    tile = Tile(seed, jnp.zeros(3, jnp.int32), (each * chains, rows, columns))
    added = jnp.where(grid.mask[None], 0, added_counts(parts.added, tile))
    return plus(fields, jnp.moveaxis(added.reshape(each, chains, rows, columns), 1, -1))


def _thinned(seed: Array, target: Target, innovations: Array, number: Array) -> Array:
    """Cells drawn afresh from these innovations. Each `number` gives other draws."""
    seen, chances = seen_by_cells(innovations, target.window), target.chances()
    own = seed ^ jnp.uint32(number + 1)

    def one_more(n: Array, counts: Array) -> Array:
        draws = uniforms(own, jnp.uint32(n), Stream.CELLS, (len(seen), *counts.shape))
        found = zip(seen, draws, chances, strict=True)
        return counts + total([((n < e) & (u < p)).astype(jnp.int32) for e, u, p in found])

    return loops.fori_loop(jnp.int32(0), innovations.max(), one_more, jnp.zeros_like(seen[0]))
