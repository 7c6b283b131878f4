"""Pytrees, argument checks, batches and files. Nothing here knows of counts."""
