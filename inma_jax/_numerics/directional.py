# moved
from inma_jax._numerics.derivatives import directional as directional
