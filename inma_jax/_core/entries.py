# moved
from inma_jax._core.checks import as_choice as as_choice
from inma_jax._core.checks import as_numbers as as_numbers
from inma_jax._core.checks import as_table as as_table
from inma_jax._core.checks import as_text as as_text
from inma_jax._core.checks import inside as inside
