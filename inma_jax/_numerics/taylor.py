# moved
from inma_jax._numerics.power_series import Panjer as Panjer
from inma_jax._numerics.power_series import polynomial_taylor as polynomial_taylor
from inma_jax._numerics.power_series import summed_taylor as summed_taylor
from inma_jax._numerics.power_series import tail_bound as tail_bound
