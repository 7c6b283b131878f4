"""Filling in the missing cells."""

from inma_jax.prediction.linear import Prediction, predict

__all__ = ["Prediction", "predict"]
