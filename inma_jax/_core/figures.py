# moved
from inma_jax._core.display import COLOURS as COLOURS
from inma_jax._core.display import PAGE as PAGE
from inma_jax._core.display import new_figure as new_figure
from inma_jax._core.display import require_matplotlib as require_matplotlib
