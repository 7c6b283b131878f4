"""Standard errors and intervals by the parametric bootstrap."""

import dataclasses
import types
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr, ndtri

from inma_jax.inference.grids import Grid
from inma_jax.inference.refits import over_refits, require_fitted
from inma_jax.inference.results import Fit, FitWarning, succeeded
from inma_jax.model.checks import as_int, is_traced
from inma_jax.model.fields import INMA
from inma_jax.model.node import show

_LARGEST_BIAS = 0.5


@jax.tree_util.register_pytree_node_class
class Parameters(types.SimpleNamespace):
    """One number for each parameter, under the model's names.

    It is not a model: a law made of standard errors would give a meaningless mean.
    """

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(vars(self).values()), tuple(vars(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Parameters":
        return cls(**dict(zip(names, values, strict=True)))

    def __repr__(self) -> str:
        return f"({', '.join(f'{name}={show(value)}' for name, value in vars(self).items())})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The refits, and their summaries.

    Each summary has `.beta` and `.innovations`, which holds the law's parameters and its
    `.mean` and `.variance`.
    """

    fits: Fit
    """Every refit, the failed ones too."""
    standard_error: Parameters
    lower: Parameters
    upper: Parameters
    failed: Array
    """How many refits gave no best admissible model, and so are not in the summaries."""

    def __repr__(self) -> str:
        names = ("fits", "standard_error", "lower", "upper")
        return "Bootstrap(\n" + "".join(f"  {n}={getattr(self, n)!r},\n" for n in names) + ")"


def bootstrap(
    key: Array, fit: Fit, replicates: int, *, level: float = 0.95, progress: bool | None = None
) -> Bootstrap:
    """Simulate from a fit and refit, with the data's shape, missing cells and options.

    Each interval spans the percentile and the bias-corrected one, so it stays in the parameter's
    range. `CONSTRAINED` refits count, since the estimator gives them too. Failed ones warn.

    >>> result = inma.fit(inma.datasets.yeast(), origin=(1, 0))
    >>> errors = inma.bootstrap(jax.random.key(0), result, 1000).standard_error
    >>> round(float(errors.innovations.mean), 1)
    0.3
    """
    require_fitted(fit, "bootstrap")
    replicates = as_int("replicates", replicates, minimum=2)
    if not 0 < level < 1:
        raise ValueError(f"level must be in (0, 1), but is {level!r}")
    result = summarise_refits(fit, over_refits(key, fit, without_mask, replicates, progress), level)
    if not is_traced(result.failed) and int(result.failed):
        warnings.warn(
            f"{int(result.failed)} of {replicates} refits failed and are left out of the standard "
            f"errors and intervals, which may be too narrow ({result.fits.message})",
            FitWarning,
            stacklevel=2,
        )
    return result


def summarise_refits(fit: Fit, refits: Fit, level: float) -> Bootstrap:
    return Bootstrap(refits, *_summaries(fit.model, refits.model, refits.status, level))


def parameters_of(model: INMA) -> Parameters:
    law = model.innovations
    names = dict.fromkeys([*law.parameter_names(), "mean", "variance"])
    return Parameters(
        beta=model.beta, innovations=Parameters(**{n: getattr(law, n) for n in names})
    )


def without_mask(refit: Fit, grid: Grid) -> Fit:
    return dataclasses.replace(refit, _record=dataclasses.replace(refit._record, observed=None))


@jax.jit
def _summaries(model: INMA, refits: INMA, status: Array, level: float) -> tuple[Any, ...]:
    estimate, unravel = ravel_pytree(parameters_of(model))
    draws = jax.vmap(lambda refit: ravel_pytree(parameters_of(refit))[0])(refits)
    worked = succeeded(status)
    # Measured from the estimate, a parameter that was held has an error of exactly 0.
    gaps = jnp.where(worked[:, None], draws - estimate[None], jnp.nan)
    count = worked.sum()

    # An estimate on a bound ties with the refits there, and those tell nothing of the bias.
    below, not_above = (jnp.sum(side, axis=0) / count for side in (gaps < 0, gaps <= 0))
    # Near a bound nearly all refits fall on one side, which overstates the bias.
    bias = jnp.clip(ndtri(jnp.clip(0.5, below, not_above)), -_LARGEST_BIAS, _LARGEST_BIAS)
    ordered = jnp.sort(jnp.where(worked[:, None], draws, jnp.nan), axis=0)

    def limit(z: Array) -> Parameters:
        rank = jnp.clip(jnp.round(ndtr(z) * (count + 1)) - 1, 0, count - 1)
        return unravel(jnp.take_along_axis(ordered, rank.astype(np.int32)[None], axis=0)[0])

    # The correction may only widen: where the errors are skewed, a shifted interval covers too
    # seldom on the side that it leaves.
    z = ndtri((1 + level) / 2)
    lower, upper = limit(2 * jnp.minimum(bias, 0) - z), limit(2 * jnp.maximum(bias, 0) + z)
    return unravel(jnp.nanstd(gaps, axis=0, ddof=1)), lower, upper, len(status) - count
