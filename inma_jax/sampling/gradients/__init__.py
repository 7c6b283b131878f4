"""The parts of `expectation`: fields with their latent draws, and the slopes that these give."""
