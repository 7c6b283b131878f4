"""The reader of grids."""
