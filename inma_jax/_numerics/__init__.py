"""Numerical tools that know nothing of fields."""
