# @package _global_
# For `recon upscale`: the size of the dictionaries.
defaults:
  - override /method: lssr

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.atoms: 128,512,3000
