# moved
from inma_jax._numerics.logarithms import log_factorial as log_factorial
from inma_jax._numerics.logarithms import log_growth as log_growth
