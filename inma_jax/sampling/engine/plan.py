# moved
from inma_jax.samplers.tables import as_float64 as as_float64
from inma_jax.samplers.tables import CountBounds as Plan
from inma_jax.samplers.tables import Method as Method
from inma_jax.samplers.thinning import StagedSampler, compiled_bounds
make_plan = lambda model: compiled_bounds(StagedSampler.unchecked(model=model, bounds=None, method=None, tables=None))
