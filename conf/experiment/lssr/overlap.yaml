# @package _global_
# For `recon upscale`: how far the cubes overlap.
defaults:
  - override /method: lssr

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.overlap: 0,1,3
