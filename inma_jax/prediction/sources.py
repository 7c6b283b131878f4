"""The model behind a prediction, from a model or from a fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import is_traced
from inma_jax._core.compilation import jit
from inma_jax.fitting.results import Fit, require_fitted
from inma_jax.fitting.status import succeeded
from inma_jax.model.fields import INAR, INMA, Thinned, check_model


def model_and_known(source: Any, purpose: str, name: str) -> tuple[INMA | Thinned, Array | None]:
    """The model, and for a fit the cells that it can speak of. `name` is the argument's."""
    if not isinstance(source, Fit):
        check_model(source, name)
        if isinstance(source, INAR):
            raise ValueError(
                f"{purpose} needs an INMA field; approximate(model, order).model is one"
            )
        return source, None
    if not (is_traced(source) or np.ndim(source.status) or succeeded(int(source.status))):
        require_fitted(source, purpose)
    known = succeeded(source.status)[..., None, None]
    if isinstance(source.model, Thinned):
        known = _with_means(known, source.mean)
    return source.model, known


@jit
def _with_means(known: Array, means: Array) -> Array:
    return known & jnp.isfinite(means)
