"""``python -m inma_jax`` is the command ``inma``."""

from inma_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
