"""The named tests, and what `lag` means to each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from inma_jax.dependence import correlation, ordinal
from inma_jax.dependence.sample import Sample
from inma_jax.dependence.scores import Lags, Score
from inma_jax.model.lags import as_static_lags, half_plane

Shape = tuple[int, int]


class Check(NamedTuple):
    """A named test at lags that fit the grid. It is hashable, to be a static argument."""

    score: Callable[[Sample, Lags], Score]
    lags: Lags


def _one_lag(lag: np.ndarray, shape: Shape) -> np.ndarray:
    if lag.shape != (2,):
        raise ValueError(f"lag must be one pair (k, l) for this test, but has shape {lag.shape}")
    return lag[None]


def _block(lag: np.ndarray, shape: Shape) -> np.ndarray:
    lags = _one_lag(lag, shape)
    if not lag.all() or min(shape) < 2:
        raise ValueError(
            "an ordinal test needs blocks of two rows and two columns, but lag is "
            f"{tuple(lag.tolist())} and the grid is {shape[0]}×{shape[1]}"
        )
    return lags


def _all_within(lag: np.ndarray, shape: Shape) -> np.ndarray:
    if lag.ndim > 1:
        return lag.reshape(-1, 2)
    return half_plane(*np.minimum(np.abs(lag), np.subtract(shape, 1)))


def _rook(lag: np.ndarray, shape: Shape) -> np.ndarray:
    if lag.ndim > 1:
        return lag.reshape(-1, 2)
    return np.diag(lag)[(lag != 0) & (np.array(shape) > 1)]


TESTS: dict[str, tuple[Callable[[Sample, Lags], Score], Callable[..., np.ndarray]]] = {
    "acf": (correlation.acf_score, _one_lag),
    "portmanteau": (correlation.portmanteau_score, _all_within),
    "moran": (correlation.moran_score, _rook),
    "tau_hat": (ordinal.TAU_HAT, _block),
    "kappa_hat": (ordinal.KAPPA_HAT, _block),
    "tau_tilde": (ordinal.TAU_TILDE, _block),
    "kappa_tilde": (ordinal.KAPPA_TILDE, _block),
}


def named_check(statistic: Any, lag: Any, shape: Shape) -> Check:
    if not isinstance(statistic, str) or statistic not in TESTS:
        raise ValueError(f"statistic must be one of {', '.join(TESTS)}, but is {statistic!r}")
    score, expand = TESTS[statistic]
    lags = [(k, l) for k, l in expand(as_static_lags(lag, "lag"), shape).tolist()]
    grid = f"{shape[0]}×{shape[1]} grid"
    if not lags or (0, 0) in lags:
        raise ValueError(f"lag must join different cells of the {grid}, but is {lag!r}")
    for k, l in lags:
        if abs(k) >= shape[0] or abs(l) >= shape[1]:
            hint = "; a single row needs a lag such as (0, 1)" if shape[0] == 1 else ""
            raise ValueError(f"lag {(k, l)} leaves no pair of cells in a {grid}{hint}")
    # A lag and its negative have the same pairs, which must not count twice.
    return Check(score, tuple(sorted({max((k, l), (-k, -l)) for k, l in lags})))


def companions(check: Check) -> tuple[Check, ...]:
    """`check` with the tests that come free with it, so that asking for those compiles nothing."""
    family = ordinal.CONTRASTS if check.score in ordinal.CONTRASTS else (check.score,)
    return tuple(Check(score, check.lags) for score in family)
