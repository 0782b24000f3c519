# @package _global_
# The radius of a template with one central pixel, on a 2D image: Fig. 9 of Fu, Cui, Cen and Li (2021).
defaults:
  - override /method: ssae

method:
  block: 1
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.radius: 1,2,3,4,5,6,7,8,10,15
