# @package _global_
# The two-stage reconstruction of Piasecki, Olchawa, Frączek and Bartecka (2020).
defaults:
  - override /method: clusters

method:
  start: square
  regrow_copies: false
  libraries: 1  # so no twin is chosen by its lineal path
  strip_weight: 0.0
