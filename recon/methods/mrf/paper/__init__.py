"""The published SSAE+Softmax Markov random field, and its decision-tree baseline."""
