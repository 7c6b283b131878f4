# moved
from inma_jax._core.loops import block_cells as block_cells
from inma_jax._core.loops import broadcast_batch as broadcast_batch
from inma_jax._core.loops import even_share as even_share
from inma_jax._core.loops import over_axes as over_axes
