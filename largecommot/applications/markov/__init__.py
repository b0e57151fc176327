"""R(D) of a Markov chain."""
