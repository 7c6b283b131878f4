# moved
from inma_jax.fitting.explanations import narrow_remarks as narrow_remarks
