"""Power series of generating functions, from which the probabilities come."""
