# @package _global_
# One, four or nine central pixels, on a 2D image.
defaults:
  - override /method: ssae

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.block: 1,2,3
