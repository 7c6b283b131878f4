# moved
from inma_jax.samplers.cellwise import added_counts as added_counts
from inma_jax.samplers.cellwise import plus as plus
from inma_jax.samplers.cellwise import is_drawable as is_drawable
from inma_jax.samplers.cellwise import cell_binomials as cell_binomials
kept_sampler = lambda keep, fields, start: lambda tile: cell_binomials(tile, fields * (fields > 0), tile.part_of(keep))
