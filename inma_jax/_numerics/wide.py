# moved
from inma_jax._numerics.power_series import NO_FLOOR as NO_FLOOR
from inma_jax._numerics.power_series import Wide as Wide
from inma_jax._numerics.power_series import add as add
from inma_jax._numerics.power_series import choose as choose
from inma_jax._numerics.power_series import complement_power as complement_power
from inma_jax._numerics.power_series import join as join
from inma_jax._numerics.power_series import running_product as running_product
from inma_jax._numerics.power_series import wide as wide
from inma_jax._numerics.power_series import wide_exp as wide_exp
