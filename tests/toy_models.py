"""A model that the library has never seen, for the tests of its interface."""

import jax
import jax.numpy as jnp
from jax import Array

import inma_jax as inma
from inma_jax.model.base import Cellwise
from inma_jax.samplers.cellwise import cell_binomials


class WithCoins(Cellwise):
    """A field's count, plus the heads of four coins. Their `bias` is a number or a grid."""

    field: inma.INMA
    bias: Array

    def __init__(self, field, bias):
        self.assign(field=field, bias=jnp.asarray(bias))

    shape = property(lambda self: self.bias.shape or None)

    def cell_mean(self):
        return self.field.cell_mean() + 4 * self.bias

    def slope(self):
        return jnp.ones_like(self.bias)

    def own_variance(self):
        return 4 * self.bias * (1 - self.bias)

    def cell_pmf(self, max_count):
        def of_cell(bias):
            coins = jax.scipy.stats.binom.pmf(jnp.arange(5), 4, bias)
            return jnp.convolve(self.field.cell_pmf(max_count), coins)[: max_count + 1]

        return jnp.vectorize(of_cell, signature="()->(k)")(self.bias)

    def draw_given(self, counts, tile):
        bias = self.bias if self.is_stationary else tile.part_of(self.bias)
        return counts + cell_binomials(tile, 4, bias)
