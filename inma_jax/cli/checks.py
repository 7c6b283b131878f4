# moved
from inma_jax.checking.refits import side_by_side as side_by_side
