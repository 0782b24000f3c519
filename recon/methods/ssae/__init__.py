"""The published SSAE+Softmax Markov random field, and its decision-tree baseline."""

METHODS = {"ssae": "model:Ssae", "ssae_pyramid": "model:SsaePyramid", "tree": "model:Tree"}
