# @package _global_
# The lattice-point method of Jiao (2014), for 2D images. In 3D, give method.lags as well.
defaults:
  - override /method: anneal

method:
  targets: [s2, c2]
  directions: radial
  lags: 10000  # all distances, up to half the shortest side
  start: noise
  keep_connections: false
