"""Pytrees, checks, loops, compiling, threads and files. Nothing here knows of counts."""
