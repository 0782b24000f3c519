# @package _global_
# With and without the autoencoders.
defaults:
  - override /method: ssae

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.pretrain: true,false
