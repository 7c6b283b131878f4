"""A Markov chain on the innovations, given the observed cells of an independence field."""
