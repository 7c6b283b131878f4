"""Grids in one checked form, and their sample moments."""
