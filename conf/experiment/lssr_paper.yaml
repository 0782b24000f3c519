# @package _global_
# The settings of LSSR's paper, for `recon upscale`.
defaults:
  - override /method: lssr

factor: 4
method:
  cube: 4
  overlap: 1
  atoms: 3000
  sparsity: 15
  rounds: 40
  pairs: 30000
  energy: 0.9
  residual: false
  steps: 0
