"""What the solver minimises."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from inma_jax._core.contexts import vary_alike
from inma_jax._core.node import Node


class Criterion(Node):
    """``loss(terms(model))``. An instance holds the summary of the data that it needs."""

    has_ridges: ClassVar[bool] = False
    """Whether a straight line of parameters can share the minimum."""

    def terms(self, model: Any) -> Array:
        """A vector of the model's properties."""
        raise NotImplementedError

    def loss(self, terms: Array) -> Array:
        raise NotImplementedError

    def weights(self, terms: Array) -> Array:
        """The w in the Gauss–Newton curvature ``Jᵀ diag(w) J``, with J the terms' Jacobian."""
        raise NotImplementedError

    def linearise(self, terms: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """The value, gradient and curvature; `jacobian` has the parameters along its first axis."""
        value, slope = jax.value_and_grad(self.loss)(terms)
        weighted = jacobian * self.weights(terms)[None]
        curvature = jnp.sum(weighted[:, None] * jacobian[None], axis=-1)
        return value, jnp.sum(jacobian * slope[None], axis=-1), curvature

    def noise(self, value: Array) -> Array:
        """The rounding error in the value."""
        return 8 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))

    def tolerance(self, value: Array, accuracy: float) -> Any:
        """The scaled gradient below which the search has ended."""
        return 40 * accuracy

    def __call__(self, model: Any) -> Array:
        return self.loss(self.terms(model))


class Landscape(Node):
    """A criterion over one vector of parameters."""

    criterion: Criterion
    build: Callable[[Any], Any]
    """From named parameters to a model. It is a pytree."""
    unravel: Callable[[Array], Any]

    _static = ("unravel",)

    def terms(self, vector: Array) -> Array:
        return self.criterion.terms(self.build(self.unravel(vector)))

    def value(self, vector: Array) -> Array:
        return self.criterion.loss(self.terms(vector))

    def linearise(self, vector: Array) -> tuple[Array, Array, Array]:
        """The value, its gradient and a curvature that is never negative."""
        directions = vary_alike((vector, jnp.eye(vector.size, dtype=vector.dtype)))[1]
        terms, jacobian = jax.vmap(
            lambda direction: jax.jvp(self.terms, (vector,), (direction,)), out_axes=(None, 0)
        )(directions)
        return self.criterion.linearise(terms, jacobian)
