# @package _global_
# For `recon upscale`: the factor.
defaults:
  - override /method: lssr

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      factor: 2,4,8
