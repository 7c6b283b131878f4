# moved
from inma_jax.experiments.record import Database as Ledger
