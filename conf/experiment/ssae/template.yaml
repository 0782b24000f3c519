# @package _global_
# The full template against three slabs, on a 3D image.
defaults:
  - override /method: ssae

method:
  block: 1
  radius: 4
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.template: full,partial
