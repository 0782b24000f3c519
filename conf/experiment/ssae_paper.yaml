# @package _global_
# The single-level method of Fu, Cui, Cen and Li (2021).
defaults:
  - override /method: ssae

method:
  design: paper
  augment: false
  calibration_rounds: 0
