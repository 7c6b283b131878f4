# moved
from inma_jax.fitting.explanations import half_turn_remarks as half_turn_remarks
from inma_jax.fitting.explanations import likelier_origin as likelier_origin
from inma_jax.fitting.explanations import unsettled as unsettled
