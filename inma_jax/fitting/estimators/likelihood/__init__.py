"""Maximum likelihood, by a Markov chain on the innovations."""
