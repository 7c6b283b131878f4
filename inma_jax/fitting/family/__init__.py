"""The set of models that a fit searches: a window, a law and a mean, as separate parts."""
