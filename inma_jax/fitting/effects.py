"""The effects on the mean, with errors that allow for the dependence."""

import dataclasses
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import require_level
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding
from inma_jax._numerics.dense import times
from inma_jax._numerics.linear import generalised_inverse
from inma_jax.data.grids import Grid
from inma_jax.fitting.advice import Remark
from inma_jax.fitting.estimation import Outcome, SampledOutcome
from inma_jax.fitting.family.mean import Regression
from inma_jax.model.fields import Thinned
from inma_jax.theory.covariance import Covariance

_FAR_ABOVE = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EffectTable:
    """The effects on the log of the mean. Each attribute maps their names to numbers."""

    estimate: dict[str, float]
    standard_error: dict[str, float]
    lower: dict[str, float]
    upper: dict[str, float]
    rate_ratio: dict[str, float]
    """The factor on the mean for one unit of the covariate: the exponential of the estimate."""
    p_value: dict[str, float]
    """Of the two-sided normal test that the effect is 0."""
    level: float

    def __repr__(self) -> str:
        header = [
            "",
            "estimate",
            "std. error",
            f"{100 * self.level:g}% from",
            "to",
            "rate ratio",
            "p",
        ]
        parts = self.estimate, self.standard_error, self.lower, self.upper, self.rate_ratio
        rows = [header]
        for name, p in self.p_value.items():
            figures = [_figure(part[name]) for part in parts]
            rows.append([printable(name), *figures, "<0.001" if p < 0.001 else f"{p:.3f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            row[0].ljust(widths[0])
            + "".join(cell.rjust(n + 3) for cell, n in zip(row[1:], widths[1:], strict=True))
            for row in rows
        )


def effect_table(outcome: Outcome, level: float) -> EffectTable:
    require_level(level)
    mean = outcome.problem.family.mean
    if isinstance(mean, Regression) and mean.columns is None:
        raise ValueError("a refit keeps no covariates; use the errors of its bootstrap")
    estimate = np.asarray(outcome.effects, float)
    if isinstance(outcome, SampledOutcome):
        errors = np.asarray(outcome.evidence.standard_error.effects, float)
    else:
        transform = np.asarray(mean.transform, float) if isinstance(mean, Regression) else np.eye(1)
        covariance = transform @ np.asarray(_sandwich(outcome), float) @ transform.T
        errors = np.sqrt(np.diagonal(covariance))
    z = statistics.NormalDist().inv_cdf((1 + level) / 2)
    with np.errstate(all="ignore"):
        p = [math.erfc(abs(score) / math.sqrt(2)) for score in estimate / errors]
        parts = estimate, errors, estimate - z * errors, estimate + z * errors, np.exp(estimate), p
    named = [dict(zip(mean.names, map(float, part), strict=True)) for part in parts]
    return EffectTable(*named, level)  # type: ignore[arg-type, call-arg]


def extrapolation_remarks(outcome: Outcome) -> list[Remark]:
    """Whether a hidden cell's mean sets the field's level far above the observed cells'."""
    if not isinstance(outcome.model, Thinned) or outcome.observed is None:
        return []
    keep = np.asarray(outcome.model.keep)
    if not keep.max(where=np.asarray(outcome.observed).any(axis=0), initial=0) < 1 / _FAR_ABOVE:
        return []
    row, column = np.unravel_index(keep.argmax(), keep.shape)
    text = (
        f"The mean of the missing cell in row {row + 1}, column {column + 1} is over {_FAR_ABOVE} "
        "times that of any observed cell, which limits the dependence that the model can have. "
        "Check its covariates, or leave it out with an exposure of NaN."
    )
    return [Remark(text)]


@jit
@any_sharding
def _sandwich(outcome: Outcome) -> Array:
    """``A⁻¹ B A⁻¹`` with ``A = Zᵀ diag(λ) Z`` and ``B = Zᵀ Cov(X) Z``, over the observed cells."""
    assert outcome.shape is not None
    mean, shape = outcome.problem.family.mean, outcome.shape[1:]
    columns = mean.columns if isinstance(mean, Regression) else jnp.ones((1, *shape))
    covariance = Covariance.of(outcome.model, shape)

    def of_grid(observed: Array) -> tuple[Array, Array]:
        seen = columns * observed[None]
        flat, spread = (x.reshape(len(x), -1) for x in (seen, jax.vmap(covariance.times)(seen)))
        return times(flat * covariance.mean.reshape(1, -1), flat.T), times(flat, spread.T)

    masks = Grid(jnp.zeros(outcome.shape), outcome.observed).mask
    information, filling = (x.sum(axis=0) for x in jax.lax.map(of_grid, masks))
    bread = generalised_inverse(information)[0]
    return times(times(bread, filling), bread)


def printable(name: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def _figure(value: float) -> str:
    return f"{value:z.4f}" if value == 0 or 1e-2 <= abs(value) < 1e6 else f"{value:.3g}"
