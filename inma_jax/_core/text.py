# moved
from inma_jax._core.display import listed as listed
from inma_jax._core.display import p_value_text as p_value_text
from inma_jax._core.display import printable as printable
