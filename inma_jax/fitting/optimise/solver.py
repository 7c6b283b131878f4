# moved
from inma_jax.fitting.solver import Bounds as Bounds
from inma_jax.fitting.solver import Params as Params
from inma_jax.fitting.solver import Solution as Solution
from inma_jax.fitting.solver import Tree as Tree
from inma_jax.fitting.solver import gated as gated
from inma_jax.fitting.solver import solve as solve
from inma_jax.fitting.solver import solve_each as solve_each
from inma_jax.fitting.solver import solved_at as solved_at
from inma_jax.fitting.solver import tie as tie
