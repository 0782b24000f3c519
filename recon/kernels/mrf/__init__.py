"""The loops with which the Markov random fields sample."""
