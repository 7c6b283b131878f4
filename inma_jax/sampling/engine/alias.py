# moved
from inma_jax.samplers.alias import build_rows as build_rows
from inma_jax.samplers.alias import look_up as look_up
