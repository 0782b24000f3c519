"""Two-stage reconstruction of inclusions: synthetic clusters, then annealing of whole clusters."""

METHODS = {"clusters": "model:Clusters"}
