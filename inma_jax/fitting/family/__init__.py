"""The set of models that a fit searches: a window and a law, as separate parts."""
