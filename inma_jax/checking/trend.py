"""Contrasts that show a mean changing across the grid in a way that the model does not."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax.fitting.family.design import trend_terms

_DIRECTIONS = {
    "trend(row)": ("fall from the first row to the last", "rise from the first row to the last"),
    "trend(col)": (
        "fall from the first column to the last",
        "rise from the first column to the last",
    ),
    "trend(row^2)": ("peak in the middle rows", "dip in the middle rows"),
    "trend(col^2)": ("peak in the middle columns", "dip in the middle columns"),
    "trend(row*col)": (
        "are higher towards the corners of the antidiagonal",
        "are higher towards the corners of the main diagonal",
    ),
}


def checked_terms(shape: tuple[int, ...], degree: int) -> dict[str, np.ndarray]:
    """The terms up to degree 2, or one degree above the model's, that the model lacks."""
    fitted = trend_terms(shape, degree)
    return {n: x for n, x in trend_terms(shape, max(degree + 1, 2)).items() if n not in fitted}


def trend_scores(gaps: Array, observed: Array, degree: int) -> Array:
    """The correlation of `gaps`, the counts less their means, with each of the checked terms."""
    terms = list(checked_terms(gaps.shape[-2:], degree).values())
    shapes = jnp.asarray(np.reshape(terms, (len(terms), 1, *gaps.shape[-2:])), gaps.dtype)
    mask, axes, cells = observed[None], (1, 2, 3), observed.sum()
    shapes = jnp.where(mask, shapes - jnp.sum(shapes * mask, axes, keepdims=True) / cells, 0)
    squares = jnp.sum(shapes**2, axes)
    scores = jnp.sum(shapes * gaps[None], axes) / jnp.sqrt(squares * jnp.sum(gaps**2))
    return jnp.where(squares > 1e-6 * cells, scores, 0)


def describe_trend(standardised: Array, shape: tuple[int, ...], degree: int) -> tuple[str, int]:
    """What the counts do, by the strongest of the scores, and the degree that would hold it."""
    scores = dict(zip(checked_terms(shape, degree), np.asarray(standardised), strict=True))
    name = max(scores, key=lambda name: abs(scores[name]))
    needed = degree + 1 if name in trend_terms(shape, degree + 1) else degree + 2
    if name not in _DIRECTIONS:
        return f"the counts follow a polynomial of degree {needed}", needed
    return f"the counts {_DIRECTIONS[name][int(scores[name] > 0)]}", needed
