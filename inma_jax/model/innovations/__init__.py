"""The laws of the innovations, one module each."""
