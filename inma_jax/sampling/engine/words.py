# moved
from inma_jax.samplers.words import seed_from as seed_from
from inma_jax.samplers.words import Tile as Cells
from inma_jax.samplers.words import WORDS_PER_COUNTER as WORDS_PER_COUNTER
from inma_jax.samplers.words import statistic_keys as statistic_keys
from inma_jax.samplers.words import cell_words as cell_words
from inma_jax.samplers.words import philox as philox
