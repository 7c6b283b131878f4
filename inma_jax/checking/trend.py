"""Contrasts that show a mean changing across the grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.data.grids import Grid
from inma_jax.data.sample_moments import centre

_DIRECTIONS = (
    ("fall from the first row to the last", "rise from the first row to the last"),
    ("fall from the first column to the last", "rise from the first column to the last"),
    ("peak in the middle rows", "dip in the middle rows"),
    ("peak in the middle columns", "dip in the middle columns"),
    (
        "are higher towards the corners of the antidiagonal",
        "are higher towards the corners of the main diagonal",
    ),
)


def trend_scores(grid: Grid) -> Array:
    """The correlation of the counts with s, t, s², t² and s·t; 0 along an axis of one cell."""
    cells, _, deviations = centre(grid)
    s, t = np.meshgrid(*(np.linspace(-1, 1, n) for n in deviations.shape[-2:]), indexing="ij")
    shapes = jnp.asarray(np.stack([s, t, s**2, t**2, s * t])[:, None], deviations.dtype)
    mask, axes = grid.mask[None], (1, 2, 3)
    shapes = jnp.where(mask, shapes - jnp.sum(shapes * mask, axes, keepdims=True) / cells, 0)
    squares = jnp.sum(shapes**2, axes)
    scores = jnp.sum(shapes * deviations[None], axes) / jnp.sqrt(squares * jnp.sum(deviations**2))
    return jnp.where(squares > 1e-6 * cells, scores, 0)


def describe_trend(standardised: Array) -> str:
    """What the counts do, by the strongest of the scores."""
    scores = np.asarray(standardised)
    strongest = int(np.abs(scores).argmax())
    return f"the counts {_DIRECTIONS[strongest][int(scores[strongest] > 0)]}"
