"""An INAR field, grown from zeros one anti-diagonal at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core import loops
from inma_jax._core.checks import as_int, is_traced
from inma_jax._core.compilation import jit
from inma_jax._core.contexts import concretely
from inma_jax.model.inar import INAR
from inma_jax.sampling.engine.sources import Source
from inma_jax.sampling.engine.words import WORDS_PER_COUNTER, Cells

_SHORTFALL = 1e-6
_TRACED_ROOM = 104
_LONGEST_DEFAULT = 10_000


class BurnIn(NamedTuple):
    """The rows and columns that are drawn before the field's first."""

    room: int
    """How many the arrays hold."""
    width: int | None
    """How many are used, or None for `needed_burn_in`."""


@jit
def needed_burn_in(model: INAR) -> Array:
    """The width at which a cell lacks under 1e-6 individuals, on average, of a stationary one.

    That bounds its distance in total variation. Descendants thin out by the factor
    ``(α10 + α11) / (1 - α01)`` a row, and likewise a column.
    """
    a, b, c = model.alpha10, model.alpha01, model.alpha11
    decay = jnp.maximum((a + c) / (1 - b), (b + c) / (1 - a))
    mean = model.innovations.mean / (1 - a - b - c)
    width = jnp.log(jnp.minimum(_SHORTFALL / (2 * mean), 1)) / jnp.log(decay)
    return jnp.ceil(jnp.clip(width, 0, 2**30)).astype(jnp.int32)


def choose_burn_in(model: INAR, burn_in: Any) -> BurnIn:
    if burn_in is not None:
        width = as_int("burn_in", burn_in)
        return BurnIn(width + -width % WORDS_PER_COUNTER, width)
    if is_traced(model):
        return BurnIn(_TRACED_ROOM, None)
    with concretely():
        needed = int(needed_burn_in(model))
    if needed > _LONGEST_DEFAULT:
        raise ValueError(
            f"this INAR model is so close to non-stationary that it needs a burn-in of {needed}; "
            f"above {_LONGEST_DEFAULT}, pass burn_in yourself"
        )
    # A few sizes serve a whole sweep, which then need not compile for each value.
    step = max(8, 2 ** needed.bit_length() // 4)
    return BurnIn(needed + -needed % step, None)


def inar_sampler(model: INAR, source: Source, burn_in: BurnIn) -> Callable[[Cells], Array]:
    """The function that draws whole fields."""
    room = burn_in.room
    width = needed_burn_in(model) if burn_in.width is None else burn_in.width

    def draw(box: Cells) -> Array:
        replicates, *shape = box.shape
        # A diagonal is indexed by the shorter axis, so a long thin grid wastes little.
        across = int(shape[1] < shape[0])
        short, long = shape[across], shape[1 - across]
        place = np.arange(-room, short + -short % WORDS_PER_COUNTER, dtype=np.int32)[None]

        def next_diagonal(recent: tuple[Array, Array], d: Array) -> tuple[Any, Array]:
            last, before_last = recent
            start = jnp.stack([box.start[0], d, jnp.int32(-room)])
            cells = Cells(box.seed, start, (replicates, 1, place.size))
            parents = [last, last, _moved_up(before_last)]
            parents[across] = _moved_up(last)
            pools = jnp.stack(parents).reshape(3, -1)
            innovations = source.innovations(cells)
            counts = loops.fori_loop(
                jnp.int32(0),
                jnp.int32(3),
                lambda stage, total: total + source.thin(cells, stage, pools[stage]),
                innovations,
            )
            counts = jnp.where(innovations < 0, -1, counts).reshape(last.shape)
            counts = jnp.where((place >= -width) & (d - place >= -width), counts, 0)
            return (counts, last), counts[:, room : room + short]

        empty = jnp.zeros((replicates, place.size), jnp.int32)
        diagonals = jnp.arange(-2 * room, short + long - 1, dtype=jnp.int32)
        skewed = loops.scan(next_diagonal, (empty, empty), diagonals)[1]
        s, t = jnp.indices(shape, sparse=True)
        field = jnp.moveaxis(skewed[2 * room + s + t, :, (s, t)[across]], -1, 0)
        return jnp.where(width <= room, field, -1)

    return draw


def _moved_up(diagonal: Array) -> Array:
    return jnp.pad(diagonal[:, :-1], ((0, 0), (1, 0)))
