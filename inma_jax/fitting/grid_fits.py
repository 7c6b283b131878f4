# moved
from inma_jax.fitting.estimation import best_method as best_method
from inma_jax.fitting.estimation import fit as fit
from inma_jax.fitting.estimation import objective as objective
from inma_jax.fitting.problem import make_problem as make_problem
