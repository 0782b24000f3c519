"""The neural Markov random field of Fu, Cui, Cen and Li (2021), and its decision-tree baseline."""
