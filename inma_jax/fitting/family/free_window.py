# moved
from inma_jax.fitting.family.window import FreeWindow as FreeWindow
from inma_jax.fitting.family.window import RestrictedWindow as RestrictedWindow
from inma_jax.fitting.family.window import coefficient_name as coefficient_name
from inma_jax.fitting.family.window import named_coefficients as named_coefficients
from inma_jax.fitting.family.window import position_of as position_of
