"""The annealing loop, and the incremental update of each target."""
