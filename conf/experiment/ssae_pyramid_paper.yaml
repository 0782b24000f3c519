# @package _global_
# The three-level method of Fu, Cui, Cen and Li (2021): their Algorithm 2.
defaults:
  - override /method: ssae_pyramid

method:
  design: paper
  template: partial
  parents: template
  widening: 1.0
  steps: 2500
  augment: false
  calibration_rounds: 0
