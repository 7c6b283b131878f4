"""Which tests, and which lag, suit the shape of a grid."""

from collections.abc import Iterable

from inma_jax.dependence.registry import named_check


def nearest_lag(shape: tuple[int, ...]) -> tuple[int, ...]:
    """(1, 1), or one step along a single row or column."""
    return tuple(int(length > 1) for length in shape)


def unsuited(names: Iterable[str], lag: tuple[int, ...], shape: tuple[int, ...]) -> dict[str, str]:
    """The tests that cannot use this lag on this grid, and why."""
    reasons = {}
    for name in names:
        try:
            named_check(name, lag, (shape[0], shape[1]))
        except ValueError as error:
            reasons[name] = str(error)
    return reasons
