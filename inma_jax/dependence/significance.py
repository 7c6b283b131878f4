"""P-values for the hypothesis that the cells of a field are i.i.d."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import as_int, is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import any_sharding, standard_promotion
from inma_jax._core.loops import fori_loop
from inma_jax.data.grids import Grid
from inma_jax.dependence.registry import Check, companions, named_check
from inma_jax.dependence.sample import Sample, as_seed, prepare, read_fields, shuffle
from inma_jax.dependence.scores import Score
from inma_jax.sampling.engine.words import statistic_keys

# Arrangements with the same statistic must count as ties, however their sums round.
_TIE_SLACK = 2e-5
_MOST_TABULATED_SHARES = 10**5
_LEAST_IN_FLOAT32 = 1e-35


class DependenceResult(NamedTuple):
    """The outcome of a test, with one value for each field."""

    statistic: Array
    """NaN where the field is constant, or has too few observed cells."""
    p_value: Array
    """1 where the field is constant, or has too few observed cells. If one is too small for
    float32, all come as NumPy's float64, unless they are traced."""
    null_mean: Array
    """The statistic's mean for i.i.d. cells."""
    null_variance: Array
    """The statistic's variance for i.i.d. cells."""


@standard_promotion
def dependence_test(
    key: Array, x: Any, statistic: str, lag: Any = (1, 1), *, permutations: int | None = None
) -> DependenceResult:
    """Test whether the cells of each field in `x` are independent and identically distributed.

    Args:
        key: breaks the ordinal tests' ties, and draws the permutations.
        x: counts or real values of shape ``(..., rows, columns)``; NaN or a mask where missing.
        statistic: ``"acf"``, ``"portmanteau"``, ``"moran"``, or one of the ordinal-pattern
            statistics ``"tau_hat"``, ``"kappa_hat"``, ``"tau_tilde"`` and ``"kappa_tilde"``.
        lag: ``(k, l)``. The portmanteau uses all lags up to that size, and Moran's I the
            neighbours at ``(k, 0)`` and ``(0, l)``. Those two also take a list of lags.
        permutations: if given, the p-value is ``(1 + b) / (1 + permutations)``, where b of that
            many shuffles of the observed cells are at least as extreme. Else it is asymptotic.

    >>> x = [[0, 1, 1, 2, 4], [1, 1, 2, 3, 5], [1, 2, 4, 4, 6]]
    >>> result = inma.dependence_test(jax.random.key(0), x, "moran")
    >>> print(result.statistic, result.p_value)
    0.614 0.00034
    """
    grid, ranks = read_fields(x)
    check = named_check(statistic, lag, (ranks.shape[-2], ranks.shape[-1]))
    checks = companions(check)
    results = _test_fields(as_seed(key), grid, ranks, checks, as_permutations(permutations))
    result = results[checks.index(check)]
    return result if is_traced(result) else _without_underflow(result, statistic == "portmanteau")


def _without_underflow(result: DependenceResult, is_chi_square: bool) -> DependenceResult:
    """With p-values in NumPy's float64, if float32 cannot hold one."""
    p = result.p_value
    if p.dtype != np.float32 or not p.is_fully_addressable:
        return result
    if not (tiny := np.asarray(p) < _LEAST_IN_FLOAT32).any():
        return result
    from scipy import special

    value, p_value, mean, variance = (np.asarray(part, float) for part in result)
    if is_chi_square:
        exact = special.gammaincc(mean / 2, value / 2)
    else:
        exact = special.erfc(abs(value - mean) / np.sqrt(2 * variance))
    return result._replace(p_value=np.where(tiny, exact, p_value)[()])  # type: ignore[arg-type]


def as_permutations(permutations: Any) -> int | None:
    return None if permutations is None else as_int("permutations", permutations, 1)


def rejects(p_value: Any, level: Any, permutations: int | None) -> Array:
    """Whether `p_value` is at most `level`; with permutations, as counts of arrangements."""
    p_value, level = jnp.asarray(p_value, float), jnp.asarray(level, float)
    if permutations is None:
        return p_value <= level
    total = float(permutations + 1)
    # A level such as 0.01 is stored a little low, and must still allow 1 arrangement in 100.
    allowed = jnp.floor(level * (total * (1 + 2 * float(jnp.finfo(level.dtype).eps))))
    return jnp.round(p_value * total) <= allowed


@jit(static_argnums=(3, 4))
@any_sharding
def _test_fields(
    seed: Array, grid: Grid, ranks: Array, checks: tuple[Check, ...], permutations: int | None
) -> list[DependenceResult]:
    def one(seed: Array, grid: Grid, ranks: Array) -> list[DependenceResult]:
        return run_checks(seed, grid, ranks, checks, permutations)

    *batch, rows, columns = ranks.shape
    if not batch:
        return one(seed, grid, ranks)
    count = math.prod(batch)
    seeds = jax.random.key_data(statistic_keys(seed, jnp.arange(count)))
    flat = jax.tree.map(lambda part: part.reshape(count, rows, columns), (grid, ranks))
    return jax.tree.map(lambda part: part.reshape(batch), jax.vmap(one)(seeds, *flat))


def run_checks(
    seed: Array, grid: Grid, ranks: Array, checks: tuple[Check, ...], permutations: int | None
) -> list[DependenceResult]:
    """Several tests of one field, which share its tie-breaking and its permutations."""
    sample = prepare(seed, grid, ranks)
    scores = [check.score(sample, check.lags) for check in checks]
    if permutations is not None:
        p_values = _permutation_p_values(seed, sample, checks, scores, permutations)
        scores = [score._replace(p_value=p) for score, p in zip(scores, p_values, strict=True)]
    return [_conclude(score, sample) for score in scores]


def _permutation_p_values(
    seed: Array, sample: Sample, checks: tuple[Check, ...], scores: list[Score], permutations: int
) -> Array:
    observed = jnp.stack([score.distance for score in scores])
    threshold = observed - _TIE_SLACK * (1 + observed)

    def count(index: Array, extreme: Array) -> Array:
        shuffled = shuffle(seed, index, sample)
        distances = jnp.stack([check.score(shuffled, check.lags).distance for check in checks])
        return extreme + (distances >= threshold)

    extreme = fori_loop(0, permutations, count, jnp.ones(len(checks), jnp.int32))
    return _share(extreme, permutations + 1)


def _share(count: Array, total: int) -> Array:
    """``count / total``, divided on the host: a device can round 10/200 to above 0.05."""
    if total > _MOST_TABULATED_SHARES:
        return count.astype(float) / total
    return jnp.asarray(np.arange(total + 1) / total, float)[count]


def _conclude(score: Score, sample: Sample) -> DependenceResult:
    tested = score.informative & (sample.squares > 0) & jnp.isfinite(sample.squares)
    otherwise = jnp.where(jnp.isfinite(sample.squares), 1, jnp.nan)
    return DependenceResult(
        statistic=jnp.where(tested, score.statistic, jnp.nan),
        p_value=jnp.where(tested, score.p_value, otherwise),
        null_mean=jnp.where(tested, score.null_mean, jnp.nan),
        null_variance=jnp.where(tested, score.null_variance, jnp.nan),
    )
