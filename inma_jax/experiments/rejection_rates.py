"""The share of simulated fields in which a test rejects."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import Requirement, as_floats, enforce, is_traced, on_host
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import standard_promotion
from inma_jax._core.display import warn
from inma_jax._core.loops import over_axes
from inma_jax.data.grids import Grid
from inma_jax.dependence.significance import (
    NamedTest,
    as_permutations,
    as_seed,
    named_test,
    rejects,
    run_tests,
)
from inma_jax.model.base import Model, as_model
from inma_jax.simulation.in_memory import as_replicates, shape_for
from inma_jax.simulation.streaming import hashable, monte_carlo

Test = Callable[[Array, Array], Any]

_MOST_HELD_REPLICATES = 2**22


class PowerResult(NamedTuple):
    """Each part has the axes of a batch of models, of `level`, and of a sequence of tests."""

    power: Array
    standard_error: Array
    """The Monte Carlo error ``sqrt(power (1 - power) / replicates)``."""
    rejections: Array
    undefined: Array
    """How many p-values were NaN. These count as not rejecting."""


@standard_promotion
def power(
    key: Array,
    model: Model,
    shape: tuple[int, int],
    statistic: str | Test | Sequence[str | Test],
    replicates: int,
    level: Any = 0.05,
    *,
    lag: Any = (1, 1),
    permutations: int | None = None,
    progress: bool | None = None,
    burn_in: int | None = None,
    sampler: str = "auto",
) -> PowerResult:
    """The share of `replicates` fields from `model` whose p-value is at most `level`.

    A batch of models puts its axes first, so one call gives a power curve.

    Args:
        statistic: a name that `dependence_test` knows; or a JAX function of ``(key, field)`` that
            returns a p-value, a result with ``.p_value``, or True to reject; or a sequence of
            these, which see the same fields and each give what they would alone.
        level: one level, or an array of them.
        lag, permutations: as for `dependence_test`.
        progress, burn_in, sampler: as for `monte_carlo`.

    >>> model = inma.INMA([[1.0, 0.3], [0.3, 0.3]], inma.Poisson(2.0))
    >>> result = inma.power(jax.random.key(0), model, (14, 14), "acf", 2000)
    >>> print(result.power, result.standard_error)
    0.5 0.011
    """
    several = isinstance(statistic, Sequence) and not isinstance(statistic, str)
    given: list[Any] = list(statistic) if several else [statistic]  # type: ignore[arg-type]
    if not given:
        raise ValueError("statistic must name at least one test, but is empty")
    shape, replicates, level = (
        shape_for(as_model(model), shape),
        as_replicates(replicates),
        as_level(level),
    )
    tests = tuple(_as_test(test, lag, shape) for test in given)
    p_values = PValues(tests, as_permutations(permutations), several)
    shuffles = tuple(
        p_values.permutations if isinstance(test, NamedTest) else None for test in tests
    )

    rejections, undefined, drawn = 0, 0, True
    for first in range(0, replicates, _MOST_HELD_REPLICATES):
        count = min(_MOST_HELD_REPLICATES, replicates - first)
        p, valid = monte_carlo(
            key,
            model,
            shape,
            p_values,
            count,
            first=first,
            progress=progress,
            burn_in=burn_in,
            sampler=sampler,
        )
        host, allowed = on_host(p), "in [0, 1] (return a p-value, not a test statistic)"
        enforce([Requirement("the result of statistic", host, ~_impossible(host), allowed)])
        rejected, missing, all_valid = _count(p, valid, level, shuffles)
        rejections, undefined, drawn = rejections + rejected, undefined + missing, drawn & all_valid
    result = _summarise(rejections, undefined, drawn, level, float(replicates))
    if not is_traced(result) and (most := int(result.undefined.max())):
        message = f"statistic gave NaN for {most:,} of {replicates:,} fields, which do not reject"
        warn(message, RuntimeWarning)
    return result


def as_level(level: Any) -> Any:
    level = as_floats("level", level)
    host = on_host(level)
    enforce([Requirement("level", host, (host > 0) & (host < 1), "above 0 and below 1")])
    return level


@dataclasses.dataclass(frozen=True)
class PValues:
    """A statistic for `monte_carlo`: the tests' p-values, and whether the field could be drawn."""

    tests: tuple[NamedTest | Test, ...]
    permutations: int | None
    several: bool = True

    def __call__(self, key: Array, field: Array) -> tuple[Array, Array]:
        named = tuple(test for test in self.tests if isinstance(test, NamedTest))
        grid = Grid(field, None)
        results = run_tests(as_seed(key), grid, field, named, self.permutations) if named else []
        found = dict(zip(named, results, strict=True))
        outcomes = [found[t] if isinstance(t, NamedTest) else t(key, field) for t in self.tests]
        p_values = [_as_p_value(outcome) for outcome in outcomes]
        if self.several and any(p.ndim for p in p_values):
            raise ValueError("each function in a sequence of tests must return one p-value")
        # A field that cannot be drawn is -1 in every cell.
        return jnp.stack(p_values) if self.several else p_values[0], field[0, 0] >= 0


def _as_test(test: Any, lag: Any, shape: tuple[int, int]) -> NamedTest | Test:
    if not callable(test):
        return named_test(test, lag, shape)
    return hashable(test)


def _as_p_value(outcome: Any) -> Array:
    outcome = getattr(outcome, "p_value", outcome)
    if not isinstance(outcome, Array | np.ndarray | np.generic | float | int):
        raise ValueError(
            "statistic must return a p-value, a result with .p_value, or True to reject, "
            f"not {type(outcome).__name__}"
        )
    p_value = jnp.asarray(outcome)
    return (~p_value if p_value.dtype == bool else p_value).astype(float)


def _impossible(p: Any) -> Any:
    return (p < 0) | (p > 1 + 1e-5)


@jit(static_argnums=3)
def _count(
    p: Array, valid: Array, level: Array, permutations: tuple[int | None, ...]
) -> tuple[Array, Array, Array]:
    one = functools.partial(_count_for_one, level=level, permutations=permutations)
    return over_axes(one, valid.ndim - 1)(p, valid)


def _count_for_one(
    p: Array, valid: Array, level: Array, permutations: tuple[int | None, ...]
) -> tuple[Array, Array, Array]:
    def rejected(level: Array) -> Array:
        if len(permutations) == 1:
            return rejects(p, level, permutations[0])
        return jnp.stack([rejects(p[:, i], level, n) for i, n in enumerate(permutations)], axis=1)

    counts = jax.vmap(lambda level: jnp.sum(rejected(level), axis=0))(level.ravel())
    counts = counts.reshape((*level.shape, *p.shape[1:]))
    undefined = jnp.broadcast_to(jnp.sum(jnp.isnan(p), axis=0), counts.shape)
    return counts, undefined, jnp.all(valid) & ~jnp.any(_impossible(p))


@jit
def _summarise(
    rejections: Any, undefined: Any, drawn: Any, level: Array, replicates: float
) -> PowerResult:
    drawn = drawn.reshape(drawn.shape + (1,) * (rejections.ndim - drawn.ndim))
    sound = drawn & jnp.all((level > 0) & (level < 1))
    rate = jnp.where(sound & (undefined < replicates), rejections / replicates, jnp.nan)
    rate = jnp.minimum(rate, 1)
    error = jnp.sqrt(rate * (1 - rate) / replicates)
    return PowerResult(rate, error, jnp.where(sound, rejections, -1), undefined)
