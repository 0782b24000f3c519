# @package _global_
# The network and the training of Mosser, Dubrule and Blunt (2018). It is meant for a GPU.
defaults:
  - override /method: dcgan

method:
  doublings: 4
  patch: 64
  latent: 512
  width: 64
  critic_width: 64
  trimmed: false
  grains: false
  initialisation: normal
  normalisation: batch
  averaging: 0.0
  covariance_weight: 0.0
  batch: 64
  steps: 15500  # 170 epochs of 5,832 crops
  noise_share: 1.76  # the noise would have reached zero after 300 epochs
  judge_every: 250
  keep_best: false
  augment: false
  calibrate: false
  max_seconds: 86400
trainer:
  precision: 16-mixed
