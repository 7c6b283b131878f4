"""The library's own compiled functions."""

import jax

jit = jax.jit
