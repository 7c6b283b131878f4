# moved
from inma_jax.cli.parser import add_reading as add_reading
