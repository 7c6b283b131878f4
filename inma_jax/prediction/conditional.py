"""Simulating a field given its observed cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.caution import warn
from inma_jax._core.checks import as_int, is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, concretely, standard_promotion, vary_alike
from inma_jax._numerics.taylor import tail_bound
from inma_jax.data.grids import Grid, as_grid
from inma_jax.fitting.results import Fit
from inma_jax.fitting.status import FitWarning
from inma_jax.model.couplings import Independence
from inma_jax.model.fields import INMA, Thinned, simplified, stationary_part
from inma_jax.prediction.sources import model_and_known
from inma_jax.sampling.chain import rigid, starts
from inma_jax.sampling.chain.blocks import Menu
from inma_jax.sampling.chain.cells import MOST_INDIVIDUALS, MOST_POSITIONS
from inma_jax.sampling.chain.compiling import optimised
from inma_jax.sampling.chain.draws import HIGHEST_R_HAT, counted, from_law, spaced_draws
from inma_jax.sampling.chain.state import NEVER, Target, log_pmf_table
from inma_jax.sampling.engine.thinned_field import added_counts, plus
from inma_jax.sampling.engine.words import Cells, seed_from

LARGEST_COUNT, MOST_CELLS, MOST_VALUES = 2000, 2**18, 2**28

_LONGEST_MOVE, _LOG_TAIL = 512, -16.0
_CELLS_IN_A_PASS, _FEWEST_CHAINS, _MOST_CHAINS = 2**14, 16, 256
_RIGID_STARTS, _LEAST_EFFECTIVE_SHARE = 4, 0.2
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
    key: Array, model: INMA | Thinned | Fit, x: Any, replicates: int, *, spacing: int | None = None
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
    model, grid = simplified(model), as_grid(x, counts=True)
    _check_sizes(model, grid, replicates, spacing)
    guesses = patterns = None
    if not is_traced((model, grid)):
        with concretely():
            guesses, patterns = _checked_start(model, _conditioned(model, grid))
            _warn_of_added_counts(model, grid)
    draw = _draw if is_traced((seed, model, known, grid)) else optimised(_draw, 0)
    draws = draw(replicates, seed, model, known, grid, np.int32(spacing), guesses, patterns)
    if not is_traced(draws):
        _warn_if_poorly_mixed(draws)
    return draws


def _check_sizes(model: INMA | Thinned, grid: Grid, replicates: int, spacing: int) -> None:
    field, shape = stationary_part(model), grid.values.shape
    if model.batch_shape or len(shape) > 2:
        raise ValueError(
            f"simulate_given takes one model and one grid, not a batch of shape "
            f"{model.batch_shape or shape[:-2]}; call it for each, or use jax.vmap"
        )
    if isinstance(model, Thinned) and model.shape != shape:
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
    if (cells := grid.values.size) > MOST_CELLS:
        raise ValueError(
            f"simulate_given takes at most {MOST_CELLS:,} cells, but x has {cells:,}; cut out the "
            f"part around the missing cells, or {_USE_PREDICT}"
        )
    if replicates * cells > MOST_VALUES:
        raise ValueError(
            f"replicates must be at most {MOST_VALUES // cells:,} for a grid of {cells:,} cells, "
            f"but is {replicates:,}; call again with another key"
        )
    if spacing > 2**20:
        raise ValueError(f"spacing must be at most {2**20:,}, but is {spacing:,}")


def _conditioned(model: INMA | Thinned, grid: Grid) -> Grid:
    """The cells that the chains explain: the observed ones with no added count."""
    if not isinstance(model, Thinned) or model.added is None:
        return grid
    used = grid.mask & (model.added.mean == 0)
    return Grid(jnp.where(used, grid.values, 0), used)


def _warn_of_added_counts(model: INMA | Thinned, grid: Grid) -> None:
    if ignored := int(np.sum(grid.mask) - np.sum(_conditioned(model, grid).mask)):
        warn(
            f"the draws do not condition on {ignored} observed cell{'s' * (ignored > 1)} with a "
            "mean above the field's, whose counts are partly added ones",
            FitWarning,
        )


def _target(model: INMA | Thinned, grid: Grid) -> tuple[Target, Array, Array]:
    """The chains' target, the counts, and whether the counts and the law are within the limits."""
    field, counts = stationary_part(model), grid.values[..., None]
    keep = jnp.where(grid.mask, model.keep if isinstance(model, Thinned) else 1, 0)
    target = Target(
        field.beta[..., None].astype(jnp.float32),
        keep[..., None].astype(jnp.float32),
        log_pmf_table(field.innovations, MOST_INDIVIDUALS + 1)[:, None],
    )
    within = jnp.all((counts >= 0) & (counts <= LARGEST_COUNT) & (counts == jnp.floor(counts)))
    within &= field.innovations.mean <= LARGEST_COUNT
    within &= tail_bound(field.innovations.cgf, _LOG_TAIL) < MOST_INDIVIDUALS - LARGEST_COUNT
    return target, counts.astype(jnp.int32), within


def _sites(target: Target, chains: int) -> tuple[int, int, int]:
    (rows, columns, _), (h, w) = target.keep.shape, target.window
    return rows + h - 1, columns + w - 1, chains


@jit
@any_sharding
def _survey(model: INMA | Thinned, grid: Grid) -> tuple[Target, Array, Array]:
    target, x, within = _target(model, grid)
    start = starts.repaired(target, x, jnp.zeros(_sites(target, 1), jnp.int32))
    return target, within, starts.impossible_cells(target, x, start)[..., 0]


def _checked_start(model: INMA | Thinned, grid: Grid) -> tuple[Any, Any]:
    """Starts and further moves for a window that needs them; an error for impossible data."""
    x, law = np.asarray(grid.values), stationary_part(model).innovations
    if x.max() > LARGEST_COUNT:
        raise ValueError(
            f"simulate_given takes counts up to {LARGEST_COUNT:,}, but these reach {x.max():,}; "
            f"{_USE_PREDICT}"
        )
    target, within, impossible = jax.device_get(_survey(model, grid))
    if not within:
        raise ValueError(
            f"simulate_given takes innovations with a mean up to {LARGEST_COUNT:,} that stay "
            f"below {MOST_INDIVIDUALS - LARGEST_COUNT:,}, unlike {law}; {_USE_PREDICT}"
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
    shape = _RIGID_STARTS, *_sites(target, 1)[:2]
    guesses = np.random.default_rng(0).choice(len(pmf), shape, p=pmf / pmf.sum())
    found = rigid.valid_starts(
        np.multiply.outer(beta, keep), x, target.log_pmf[:, 0] > NEVER, guesses
    )
    if found is None:
        raise ValueError(
            f"the model cannot give these counts: its coefficients at 1 make cells hold whole "
            f"sums of innovations, and none from {law} fit them all"
        )
    found = found[np.arange(_RIGID_STARTS) % len(found)]
    return np.moveaxis(found, 0, -1), rigid.balanced_patterns(beta == 1, keep == 1)


@jit(static_argnums=0)
@any_sharding
def _draw(replicates: int, *arguments: Any) -> ConditionalDraws:
    seed, model, known, grid, spacing, valid, patterns = vary_alike(lax.stop_gradient(arguments))
    target, x, within = _target(model, _conditioned(model, grid))
    chains = int(np.clip(_CELLS_IN_A_PASS // x.size // 16 * 16, _FEWEST_CHAINS, _MOST_CHAINS))
    if valid is None:
        start = starts.repaired(target, x, from_law(seed, target, _sites(target, chains)))
    else:
        start = jnp.tile(valid, (1, 1, chains // _RIGID_STARTS))
    go = within & model.is_valid() & ~starts.impossible_cells(target, x, start).any()
    menu, each = Menu.of(target, _LONGEST_MOVE, patterns), -(-replicates // chains)
    run = spaced_draws(seed, target, menu, starts.state_at(target, x, start), each, spacing, go)

    keep = model.keep[..., None].astype(jnp.float32) if isinstance(model, Thinned) else 1
    hidden = target._replace(keep=jnp.where(grid.mask[..., None], np.float32(0), keep))
    fields = lax.map(
        lambda draw: grid.values[..., None].astype(jnp.int32) + counted(seed, hidden, *draw),
        (run.draws, jnp.arange(each, dtype=jnp.int32)),
    )
    if isinstance(model, Thinned) and model.added is not None:
        box = Cells(seed, jnp.zeros(3, jnp.int32), (each * chains, x.shape[0], x.shape[1]))
        added = jnp.where(grid.mask[None], 0, added_counts(model.added, box))
        fields = plus(fields, jnp.moveaxis(added.reshape(each, chains, *box.shape[1:]), 1, -1))
    if known is not None:
        fields = jnp.where((known | grid.mask)[None, ..., None], fields, -1)

    def listed(draws: Array) -> Array:
        flat = jnp.moveaxis(draws, -1, 1).reshape(-1, *draws.shape[1:3])
        return jnp.where(go, flat[:replicates], -1)

    # The draws of one chain are worth at least one.
    share = jnp.maximum((1 - run.correlation) / (1 + run.correlation), min(chains / replicates, 1))
    share = jnp.where(run.r_hat > HIGHEST_R_HAT, jnp.minimum(share, 1 / run.r_hat**2), share)
    return ConditionalDraws(
        listed(fields), listed(run.draws), run.r_hat, replicates * share, run.spacing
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
