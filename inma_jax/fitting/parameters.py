"""A model's parameters by name, as estimates, errors or limits."""

import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from inma_jax._core.node import show
from inma_jax.model.fields import INMA


@jax.tree_util.register_pytree_node_class
class Parameters(types.SimpleNamespace):
    """One number for each parameter, under the model's names.

    It is not a model: a law made of standard errors would give a meaningless mean.
    """

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(vars(self).values()), tuple(vars(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Parameters":
        return cls(**dict(zip(names, values, strict=True)))

    def __repr__(self) -> str:
        named = dict(vars(self))
        if "beta00" in named.get("window", ()):  # It repeats beta.
            del named["window"]
        return f"({', '.join(f'{name}={show(value)}' for name, value in named.items())})"


def parameters_of(model: INMA) -> Parameters:
    law = model.innovations
    named = {name: getattr(law, name) for name in [*law.parameter_names(), "mean", "variance"]}
    named |= {f"inverse_{name}": 1 / named[name] for name in law.unbounded_parameters}
    return Parameters(beta=model.beta, innovations=Parameters(**named))


def ceilings_of(model: INMA) -> Parameters:
    """1 for a probability, and infinity for any other parameter."""
    shares = {r.name for r in model.innovations.requirements() if r.allowed == "in [0, 1]"}
    law = vars(parameters_of(model).innovations)
    tops = {name: jnp.full_like(x, 1 if name in shares else np.inf) for name, x in law.items()}
    return Parameters(beta=jnp.ones_like(model.beta), innovations=Parameters(**tops))
