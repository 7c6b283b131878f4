"""Grids and models in files."""

__all__: list[str] = []
