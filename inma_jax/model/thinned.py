"""An INMA field whose mean varies from cell to cell. It is not in the paper.

Thinning by β and then by `keep` is thinning by their product. So each cell has the law of the
INMA field with the coefficients ``keep · beta``, and the formulas for that field serve. An added
count is one more independent term.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import (
    Requirement,
    as_parameter,
    as_table,
    is_traced,
    probability,
    spread,
)
from inma_jax._core.loops import block_cells, even_share
from inma_jax._core.node import Node, show
from inma_jax._numerics.power_series import Wide, tail_bound
from inma_jax.model.base import Cellwise, ClassLaws, Model, Thinnings, broadcast_batches
from inma_jax.model.description import Description, describe_law, read_law, read_numbers, shortest
from inma_jax.model.inma import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.series import with_added
from inma_jax.samplers.base import Sampler
from inma_jax.samplers.cellwise import added_counts, cell_binomials, drawable_cells, plus
from inma_jax.samplers.words import Tile

_VERSION_WITH_ADDED_COUNTS = 3
_THINNED_CLASSES, _ADDED_CLASSES = 64, 8
_LEAST_RANGE = 1e-6


class Thinned(Cellwise):
    """Each cell of an INMA field Y, thinned once more: ``X[s,t] = keep[s,t] ∘ Y[s,t]``.

    The thinnings are independent of each other and of Y. So cell a has mean ``keep[a] · μ_Y``,
    and two cells have covariance ``keep[a] keep[b] Cov(Y[a], Y[b])``.

    Args:
        field: the stationary field Y.
        keep: a probability for each cell of the grid. Leading axes broadcast with the field's.
        added: a `Poisson` or `NegativeBinomial` law whose parameters have the shape of `keep`.
            Each cell gets one independent count from it as well, which lets a few cells have a
            higher mean than Y.

    >>> model = inma.Thinned(inma.INMA([[1.0, 0.5]], inma.Poisson(2.0)), [[1.0, 0.5, 0.1]])
    >>> inma.mean(model).tolist()
    [[3.0, 1.5, 0.3]]
    """

    field: INMA
    keep: Array
    added: Innovations | None = None

    saved_keys = (*INMA.saved_keys, "keep")

    def __init__(self, field: INMA, keep: Any, added: Innovations | None = None) -> None:
        if not isinstance(field, INMA):
            raise ValueError(f"field must be an INMA model, not {type(field).__name__}")
        keep = as_parameter("keep", keep)
        if keep.ndim < 2 or 0 in keep.shape[-2:]:
            raise ValueError(
                f"keep must have shape (rows, columns), a probability for each cell, "
                f"but has shape {keep.shape}"
            )
        if added is not None and (
            type(added) not in (Poisson, NegativeBinomial) or added.batch_shape != keep.shape
        ):
            raise ValueError(
                "added must be a Poisson or NegativeBinomial law whose parameters have the shape "
                f"of keep, {keep.shape}, not {added!r}"
            )
        batch, field = broadcast_batches(f"keep of shape {keep.shape}", keep.shape[:-2], field)
        keep, added = jax.tree.map(lambda x: spread(x, batch, 2), (keep, added))
        self.assign(field=field, keep=keep, added=added)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of its grid."""
        return self.keep.shape[-2], self.keep.shape[-1]

    @classmethod
    def with_mean_ratios(cls, field: INMA, ratios: Array) -> Self:
        """The model whose means are `ratios` times the field's. What it adds is as dispersed."""
        mean, above = field.cell_mean(), ratios > 1
        added: Innovations = Poisson.unchecked(mean=jnp.where(above, (ratios - 1) * mean, 0))
        if field.innovations.excess_range[1] > 0:
            excess = jnp.maximum(field.cell_variance() / mean - 1, NegativeBinomial.excess_range[0])
            size = jnp.where(above, added.mean / excess, 1)
            added = NegativeBinomial.unchecked(mean=added.mean, size=size)
        return cls.unchecked(field=field, keep=jnp.where(above, 1, ratios), added=added)

    def requirements(self) -> Iterable[Requirement]:
        yield from self.field.requirements()
        yield probability("keep", self.keep)
        for requirement in () if self.added is None else self.added.requirements():
            yield requirement._replace(name=f"added {requirement.name}")

    def __eq__(self, other: object) -> bool:
        other = other.simplified() if isinstance(other, Model) else other
        return Node.__eq__(self.simplified(), other)

    def __repr__(self) -> str:
        added = self.simplified().added
        more = f", added={added!r}" * (added is not None)
        return f"Thinned(field={self.field!r}, keep={show(self.keep)}{more})"

    def simplified(self) -> Self:
        """Without added counts that are known to be 0."""
        mean = getattr(self.added, "mean", None)
        is_known = isinstance(mean, Array | np.ndarray) and not is_traced(mean)
        return self._replace(added=None) if is_known and not np.asarray(mean).any() else self

    # Moments

    def cell_mean(self) -> Array:
        thinned = self.keep * self.field.cell_mean()[..., None, None]
        return thinned if self.added is None else thinned + self.added.mean

    def slope(self) -> Array:
        return self.keep

    def own_variance(self) -> Array:
        thinning = self.keep * (1 - self.keep) * self.field.cell_mean()
        return thinning if self.added is None else thinning + self.added.variance

    def mean_ratios(self) -> Array:
        return self.keep + (0 if self.added is None else self.added.mean / self.field.cell_mean())

    # The law of each cell

    def cell_pmf(self, max_count: int) -> Array:
        return self._each_cell(lambda cell: cell.cell_pmf(max_count), max_count + 1)

    def cell_log_pmf(self, max_count: int) -> Array:
        return self._each_cell(lambda cell: cell.cell_log_pmf(max_count), max_count + 1)

    def cell_cdf(self, max_count: int) -> Array:
        return self._each_cell(lambda cell: cell.cell_cdf(max_count), max_count + 1)

    def cell_quantile(self, q: Array, max_count: int) -> Array:
        return self._each_cell(lambda cell: cell.cell_quantile(q, max_count), max_count + 1)

    def cell_pgf(self, u: Array) -> Array:
        return self._each_cell(lambda cell: cell.cell_pgf(u), u.size)

    def _each_cell(self, formula: Callable[[INMA], Array], width: int) -> Array:
        """`formula` of the law for each entry of `keep`, whose axes come first.

        The formula holds about `width` numbers for each coefficient. Cells go in blocks of a size
        to match, so that memory does not grow with the grid.
        """
        field, keep, cells = self.field, self.keep, max(self.keep.size, 1)
        block = even_share(cells, block_cells() // (field.beta.size * max(width, 1)))

        def of_cell(own: tuple[Array, Innovations | None]) -> Array:
            cell = field._replace(beta=own[0] * field.beta)
            return formula(cell if own[1] is None else _Cell.unchecked(**vars(cell), added=own[1]))

        # Copies fill the last block, so that one size is compiled.
        shape = math.ceil(cells / block), block
        blocks = jax.tree.map(lambda x: jnp.resize(x, shape), (keep, self.added))
        values = jax.lax.map(jax.vmap(of_cell), blocks)
        values = values.reshape(math.prod(shape), *values.shape[2:])
        return values[: keep.size].reshape(keep.shape + values.shape[1:])

    def largest_count(self, log_mass: Array) -> Array:
        field = self.field._replace(beta=self.keep.max() * self.field.beta)
        if self.added is None:
            return field.largest_count(log_mass)
        laws = jax.tree.map(jnp.ravel, self.added)
        each = jax.lax.map(lambda law: tail_bound(law.cgf, log_mass - 1), laws, batch_size=256)
        return field.largest_count(log_mass - 1) + jnp.ceil(jnp.where(laws.mean > 0, each, 0).max())

    def class_laws(self, observed: Array, max_count: int) -> ClassLaws:
        """Cells of like mean share a law. Added counts go in by the FFT, in linear time."""
        classes, typical, sizes = self._mean_classes(observed)
        size, laws = max_count + 1, typical._replace(added=None).cell_pmf(max_count)
        with jax.enable_x64(True):
            own, added = jax.tree.map(
                lambda x: jax.lax.stop_gradient(x[_THINNED_CLASSES:]).astype(float),
                (laws, typical.added),
            )
            extra = jnp.exp(jax.vmap(lambda law: law.log_probabilities(0, size))(added))
            sums = jnp.fft.irfft(jnp.fft.rfft(own, 2 * size) * jnp.fft.rfft(extra, 2 * size))
            sums = jnp.maximum(sums[:, :size], 0).astype(laws.dtype)
        return ClassLaws(classes, jnp.concatenate([laws[:_THINNED_CLASSES], sums]), sizes)

    def expected_zeros(self, observed: Array) -> Array:
        _, typical, sizes = self._mean_classes(observed)
        assert typical.added is not None
        rates = typical.keep[:, None] * self.field.beta.reshape(1, -1)
        empty = jnp.prod(self.field.innovations.pgf(1 - rates), axis=1)
        return jnp.sum(sizes * typical.added.pgf(jnp.zeros_like(sizes)) * empty)

    def _mean_classes(self, mask: Array) -> tuple[Array, Self, Array]:
        """Each cell's class, a model with one cell for each class, and the classes' sizes.

        Cells with added counts have the last classes. Both sets are evenly spaced in the root of
        the mean, on which scale a count has a steady spread.
        """
        ratios = jnp.broadcast_to(self.mean_ratios()[None], mask.shape)
        roots, above = jnp.sqrt(ratios), ratios > 1

        def place(among: Array, count: int) -> Array:
            low, high = (
                jnp.min(roots, where=among, initial=jnp.inf),
                roots.max(where=among, initial=0),
            )
            share = jnp.nan_to_num((roots - low) / jnp.maximum(high - low, _LEAST_RANGE))
            return jnp.clip(share * count, 0, count - 1).astype(jnp.int32)

        classes = jnp.where(
            above,
            _THINNED_CLASSES + place(mask & above, _ADDED_CLASSES),
            place(mask & ~above, _THINNED_CLASSES),
        )
        cells, totals = (
            jnp.bincount(
                classes.ravel(), (x * mask).ravel(), length=_THINNED_CLASSES + _ADDED_CLASSES
            )
            for x in (jnp.ones_like(roots), ratios)
        )
        return classes, self.with_mean_ratios(self.field, totals / jnp.maximum(cells, 1)), cells

    # Draws

    def sampler(self, burn_in: Any = None, direct: bool = False) -> Sampler:
        sampler, added = super().sampler(burn_in, direct), self.added
        if not (added is None or is_traced(added)):
            fits = drawable_cells(added._on_host())
            if not fits.all():
                raise ValueError(
                    "the added counts could overflow int32 (2,147,483,647) at index "
                    f"{np.argwhere(~fits)[0].tolist()}"
                )
        return sampler

    def draw_given(self, counts: Array, tile: Tile) -> Array:
        kept = cell_binomials(tile, counts, tile.part_of(self.keep))
        return kept if self.added is None else plus(kept, added_counts(self.added, tile))

    # Structure

    def as_inma(self, purpose: str) -> INMA:
        raise ValueError(
            f"{purpose} needs a stationary INMA model, but a Thinned one has a law for each cell. "
            "model.field is the field before thinning"
        )

    def thinnings(self, purpose: str) -> Thinnings:
        return Thinnings(self.field, self.keep, self.added)

    # The saved form

    def description(self) -> Description:
        added = self.simplified().added
        more = {} if added is None else {"added": describe_law(added)}
        return self.field.description() | {"keep": shortest(self.keep)} | more

    def saved_version(self) -> int:
        return 2 if self.simplified().added is None else _VERSION_WITH_ADDED_COUNTS

    @classmethod
    def optional_keys(cls, version: int) -> tuple[str, ...]:
        return ("added",) * (version >= _VERSION_WITH_ADDED_COUNTS)

    @classmethod
    def from_description(cls, given: Description, text_hint: str = "") -> tuple[Self, Description]:
        as_table(given, [], [*cls.saved_keys, "window", "added"])
        of_field = {key: value for key, value in given.items() if key != "added"}
        field, full = INMA.from_description(of_field, text_hint)
        full |= read_numbers(given, ["keep"], text_hint)
        added = None
        if "added" in given:
            added, full["added"] = read_law(given, "added", text_hint)
        return cls(field, full["keep"], added), full


class _Cell(INMA):
    """The law of one cell with an added count: that of a field's cell, plus that count."""

    added: Innovations

    def _pgf(self, u: Array) -> Array:
        return super()._pgf(u) * self.added.pgf(u)

    def _series(self, max_count: int, floor: float) -> Wide:
        return with_added(super()._series(max_count, floor), self.added, floor)
