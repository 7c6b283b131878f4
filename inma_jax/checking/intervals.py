"""Standard errors and intervals by the parametric bootstrap."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr, ndtri

from inma_jax._core.caution import warn
from inma_jax._core.checks import as_int, is_traced, require_level
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax.checking.failures import by_reason, failure, in_words, tally
from inma_jax.checking.refits import simulate_refits
from inma_jax.fitting.family.free_window import named_coefficients
from inma_jax.fitting.parameters import Parameters, ceilings_of, parameters_of
from inma_jax.fitting.results import (
    Fit,
    doubts_about,
    named_effects,
    require_fitted,
    rivals_of,
    unmodelled_variance,
)
from inma_jax.fitting.rivals import Rivals
from inma_jax.fitting.status import FitWarning, succeeded
from inma_jax.model.fields import INMA

Limits = tuple[Parameters, Parameters]

_LARGEST_BIAS, _Z_95 = 0.5, 1.96


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The refits, and their summaries.

    Each summary has `.effects` and `.window`, as a `Fit` has, and `.beta` and `.innovations`.
    The last holds the law's parameters and its `.mean` and `.variance`. `size` and `trials` are
    infinite in the Poisson limit, so they come with `inverse_size` and `inverse_trials`.
    """

    fits: Fit
    """Every refit, the failed ones too."""
    standard_error: Parameters
    lower: Parameters
    upper: Parameters
    failed: Array
    """How many refits gave no best admissible model, and so are not in the summaries."""

    @property
    def failures(self) -> dict[str, int]:
        """How many of those failed for each reason."""
        return by_reason(tally(failure(self.fits)))

    def __repr__(self) -> str:
        names = ("fits", "standard_error", "lower", "upper")
        return "Bootstrap(\n" + "".join(f"  {n}={getattr(self, n)!r},\n" for n in names) + ")"


@standard_promotion
def bootstrap(
    key: Array, fit: Fit, replicates: int, *, level: float = 0.95, progress: bool | None = None
) -> Bootstrap:
    """Simulate from a fit and refit, with the data's shape, missing cells and options.

    Each interval spans the percentile and the bias-corrected one, so it stays in the parameter's
    range. It is widened to hold `Fit.alternatives`, and to what a sparse grid can tell.
    `CONSTRAINED` refits count, since the estimator gives them too. Failed ones warn.

    >>> result = inma.fit(inma.datasets.yeast(), origin=(1, 0))
    >>> errors = inma.bootstrap(jax.random.key(0), result, 1000).standard_error
    >>> round(float(errors.innovations.mean), 1)
    0.3
    """
    require_fitted(fit, "bootstrap")
    replicates = as_int("replicates", replicates, minimum=2)
    require_level(level)
    result = summarise_refits(fit, simulate_refits(key, fit, replicates, progress)[0], level)
    if is_traced(result.failed):
        return result
    if int(result.failed):
        warn(
            f"{int(result.failed)} of {replicates} refits failed and are left out of the standard "
            f"errors and intervals, which may be too narrow: {in_words(result.failures)}",
            FitWarning,
        )
    if not (is_traced(fit) or fit._field.thinning.ambiguity) and (doubts := doubts_about(fit)):
        text = " ".join([*doubts, "The intervals allow for that, and the standard errors do not."])
        warn(text, FitWarning)
    if not is_traced(fit) and (ratio := unmodelled_variance(fit)):
        warn(
            f"The counts have {ratio:.3g} times the variance of the model that the bootstrap draws "
            "from, so its intervals of the effects are too narrow. Use NegativeBinomial "
            "innovations, or effect_table with no law named.",
            FitWarning,
        )
    return result


def summarise_refits(fit: Fit, refits: Fit, level: float = 0.95) -> Bootstrap:
    return Bootstrap(refits, *_summaries(fit._for_jit(), rivals_of(fit), refits, level))


@jit
@any_sharding
def _summaries(
    fit: Fit, rivals: Rivals | None, refits: Fit, level: float
) -> tuple[Parameters, Parameters, Parameters, Array]:
    estimate, unravel = ravel_pytree(_estimates(fit._field, fit._effects, fit._window))
    worked, z = succeeded(refits.status), ndtri((1 + level) / 2)
    draws = jax.vmap(lambda *parts: ravel_pytree(_estimates(*parts))[0])(
        refits._field, refits._effects, refits._window
    )
    draws = jnp.where(worked[:, None], draws, jnp.nan)
    # Measured from the estimate, a parameter that was held has an error of exactly 0.
    spread = jnp.nanstd(draws - estimate[None], axis=0, ddof=1)
    # A few wild refits can make it wider than the interval, which tells a reader nothing.
    low, high = _percentiles(estimate, draws, worked.sum(), jnp.asarray(_Z_95))
    spread = jnp.where((high > low) & (spread > high - low), (high - low) / (2 * _Z_95), spread)
    (errors, lower, upper), others = zip(
        *map(unravel, (spread, *_percentiles(estimate, draws, worked.sum(), z))), strict=True
    )
    if rivals is not None:
        lower, upper = _with_rivals(fit._field, rivals, lower, upper)
    limits = _with_score_interval(fit, lower, upper, z)
    _open_towards_poisson(fit, errors, *limits)
    summaries = errors, *limits
    for summary, (effects, window) in zip(summaries, others, strict=True):
        summary.effects = named_effects(fit, effects)
        summary.window = window or named_coefficients(summary.beta)
    return *summaries, jnp.sum(~worked)


def _estimates(field: INMA, effects: Array, window: dict[str, Array]) -> tuple[Parameters, Any]:
    return parameters_of(field), (effects, window)


def _with_rivals(field: INMA, rivals: Rivals, lower: Parameters, upper: Parameters) -> Limits:
    """The limits, each moved as far as any rival lies from the estimate."""
    estimate, unravel = ravel_pytree(parameters_of(field))
    others = jax.vmap(lambda model: ravel_pytree(parameters_of(model))[0])(rivals.models)
    shifts = jnp.where(rivals.counts[:, None], others - estimate[None], 0)
    low, high, ceiling = (ravel_pytree(x)[0] for x in (lower, upper, ceilings_of(field)))
    return (
        unravel(jnp.maximum(low + shifts.min(axis=0, initial=0), 0)),
        unravel(jnp.minimum(high + shifts.max(axis=0, initial=0), ceiling)),
    )


def _percentiles(estimate: Array, draws: Array, count: Array, z: Array) -> tuple[Array, Array]:
    # An estimate on a bound ties with the refits there, and those tell nothing of the bias.
    gaps = draws - estimate[None]
    below, not_above = (jnp.sum(side, axis=0) / count for side in (gaps < 0, gaps <= 0))
    # Near a bound nearly all refits fall on one side, which overstates the bias.
    bias = jnp.clip(ndtri(jnp.clip(0.5, below, not_above)), -_LARGEST_BIAS, _LARGEST_BIAS)
    # The correction may only widen: where the errors are skewed, a shifted interval covers too
    # seldom on the side that it leaves.
    scores = jnp.stack([2 * jnp.minimum(bias, 0) - z, 2 * jnp.maximum(bias, 0) + z])
    ranks = jnp.clip(jnp.round(ndtr(scores) * (count + 1)) - 1, 0, count - 1)
    lower, upper = jnp.take_along_axis(jnp.sort(draws, axis=0), ranks.astype(np.int32), axis=0)
    return lower, upper


def _with_score_interval(fit: Fit, lower: Parameters, upper: Parameters, z: Array) -> Limits:
    """At least Wilson's interval for a share of the occupied cells.

    No estimator knows more than that. Where few cells are occupied the refits can all agree,
    as they do where no two of those cells are neighbours.
    """
    beta, estimated = fit._field.beta, fit._problem.family.window.estimated()
    slack = z**2 / fit._moments.informative_cells
    centre = (beta + slack / 2) / (1 + slack)
    half = jnp.sqrt(slack * beta * (1 - beta) + slack**2 / 4) / (1 + slack)
    low, high = (
        jnp.where(estimated, jnp.clip(x, 0, 1), beta) for x in (centre - half, centre + half)
    )
    return (
        Parameters(**vars(lower) | {"beta": jnp.minimum(lower.beta, low)}),
        Parameters(**vars(upper) | {"beta": jnp.maximum(upper.beta, high)}),
    )


def _open_towards_poisson(
    fit: Fit, errors: Parameters, lower: Parameters, upper: Parameters
) -> None:
    """Undo the floor that a fit puts on the excess, which makes a huge number of infinity."""
    law, fitted = fit._problem.family.law, fit._field.innovations
    for name in law.kind.unbounded_parameters if law.matches_variance else ():
        inverse, floor = f"inverse_{name}", min(map(abs, law.kind.excess_range))
        least = getattr(lower.innovations, inverse)
        is_open = least * fitted.mean <= 10 * floor
        by_delta = getattr(fitted, name) ** 2 * getattr(errors.innovations, inverse)
        setattr(errors.innovations, name, jnp.where(is_open, np.inf, by_delta))
        setattr(
            upper.innovations, name, jnp.where(is_open, np.inf, getattr(upper.innovations, name))
        )
        setattr(lower.innovations, inverse, jnp.where(is_open, 0, least))
