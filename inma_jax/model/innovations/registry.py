"""The built-in laws, under the names that files and commands use."""

from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.binomial import Binomial
from inma_jax.model.innovations.compound_poisson import CompoundPoisson
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.innovations.tabulated import Tabulated
from inma_jax.model.innovations.zero_inflated import ZeroInflatedPoisson

BUILT_IN_LAWS: dict[str, type[Innovations]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "compound_poisson": CompoundPoisson,
    "tabulated": Tabulated,
}
