# @package _global_
# For `recon upscale`: the side of the coarse cubes.
defaults:
  - override /method: lssr

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.cube: 3,4,5
