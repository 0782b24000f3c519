# @package _global_
# With and without the autoencoders. The paper has no such study.
defaults:
  - override /method: ssae

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.pretrain: true,false
