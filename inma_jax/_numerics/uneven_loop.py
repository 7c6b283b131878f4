# moved
from inma_jax._core.loops import run_until_done as run_until_done
