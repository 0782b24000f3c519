# @package _global_
# For `recon upscale`: the atoms that describe one cube.
defaults:
  - override /method: lssr

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.sparsity: 3,8,15
