"""Scripted sweeps that can be stopped and resumed."""
