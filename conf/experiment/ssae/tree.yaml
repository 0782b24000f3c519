# @package _global_
# The network against the decision tree.

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: ssae,tree
