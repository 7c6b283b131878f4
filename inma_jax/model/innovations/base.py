"""What the library needs to know of an innovation law."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from inma_jax._core.checks import as_parameter, spread
from inma_jax._core.node import Node
from inma_jax._numerics.power_series import Panjer, Wide, summed_taylor, tail_bound


class Draws(Protocol):
    """Exact variates, one for each cell, as floats. Each call is independent of the others."""

    def uniform(self) -> Array: ...
    def gamma(self, shape: Array) -> Array: ...
    def poisson(self, mean: Array) -> Array: ...
    def binomial(self, trials: Array, prob: Array) -> Array: ...


class Innovations(Node):
    """The law of the i.i.d. counts ε.

    A subclass annotates its parameters, passes them to `set_parameters` in ``__init__``, and
    gives `mean`, `variance`, `pgf`, `cgf` and `log_probabilities`. It needs `matching` only to
    be fitted, and `draw` only to simulate counts above 2**20. `pgf` must take complex
    arguments too.
    """

    vector_parameters: ClassVar[tuple[str, ...]] = ()
    """The parameters that have an axis of their own."""
    whole_parameters: ClassVar[tuple[str, ...]] = ()
    """The ceilings on ε, which a fit must round to whole numbers."""
    unbounded_parameters: ClassVar[tuple[str, ...]] = ()
    """The parameters that equal ``mean / |excess|``, and so are infinite in the Poisson limit."""
    excess_range: ClassVar[tuple[float, float]] = (0.0, 0.0)
    """The values of ``variance / mean - 1`` that `matching` can give."""
    multiplicative: ClassVar[bool] = False
    """Whether ``G(1 + y) G(1 + z) = G(1 + y + z)``, which makes pairs bivariate Poisson."""

    if TYPE_CHECKING:

        @property
        def mean(self) -> Array: ...
        @property
        def variance(self) -> Array: ...

    def pgf(self, u: Array) -> Array:
        """``E u^ε``, elementwise."""
        raise NotImplementedError

    def cgf(self, t: Array) -> Array:
        """``log E exp(t ε)``, elementwise, and infinite where the sum diverges."""
        raise NotImplementedError

    def log_probabilities(self, first: Array | int, size: int) -> Array:
        """``log P(ε = k)`` for `size` counts from `first` up; `first` may be traced."""
        raise NotImplementedError

    def panjer(self, prob: Array) -> Panjer | None:
        """The recursion for the pgf about ``1 - prob``, elementwise, if the law has one."""
        return None

    def taylor(self, prob: Array, size: int) -> Wide:
        """``G⁽ⁿ⁾(1 - prob) / n!`` for ``n < size``, where G is the pgf. Needs x64 switched on."""
        recursion = self.panjer(prob)
        if recursion is not None:
            return recursion.taylor(size)
        return summed_taylor(self.log_probabilities, tail_bound(self.cgf, -70.0), prob, size)

    def draw(self, draws: Draws) -> Array:
        """One ε for each cell without a table. The default, -1, says that there is no way."""
        return -jnp.ones_like(draws.uniform())

    @classmethod
    def _has_draw(cls) -> bool:
        return cls.draw is not Innovations.draw

    @classmethod
    def matching(cls, mean: Array, excess: Array, **fixed: Array) -> Self:
        """The member with this mean and ``variance / mean = 1 + excess``.

        `excess` lies in `excess_range`. A parameter given in `fixed` takes the place of the
        condition on the variance.
        """
        raise ValueError(
            f"{cls.__name__} has no parameters to match to moments; fit a parametric law such "
            "as Poisson, NegativeBinomial, Binomial or ZeroInflatedPoisson"
        )

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(cls))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of laws, and ``()`` for one law."""
        name = self.parameter_names()[0]
        return self._leading_axes(name, getattr(self, name))

    def set_parameters(self, **values: Any) -> None:
        """Convert, store and check the parameters."""
        arrays = {name: as_parameter(name, value) for name, value in values.items()}
        for name in self.vector_parameters:
            if arrays[name].ndim == 0 or arrays[name].shape[-1] == 0:
                raise ValueError(f"{name} must be a list of probabilities, not {values[name]!r}")
        shapes = {name: self._leading_axes(name, array) for name, array in arrays.items()}
        if len(set(shapes.values())) > 1:
            try:
                batch = np.broadcast_shapes(*shapes.values())
            except ValueError:
                raise ValueError(
                    f"a batch of laws needs parameters whose shapes broadcast, not {shapes}"
                ) from None
            arrays = {n: spread(x, batch, n in self.vector_parameters) for n, x in arrays.items()}
        self.assign(**arrays)

    def _leading_axes(self, name: str, value: Array) -> tuple[int, ...]:
        return value.shape[:-1] if name in self.vector_parameters else value.shape


def counts_from(first: Array | int, size: int, like: Array) -> Array:
    """`size` consecutive counts, with the dtype of `like`."""
    return jnp.asarray(first, like.dtype) + jnp.arange(size, dtype=like.dtype)


def as_innovations(law: Any) -> Innovations:
    if not isinstance(law, Innovations):
        raise ValueError(f"innovations must be a law such as Poisson(2.0), not {law!r}")
    return law
