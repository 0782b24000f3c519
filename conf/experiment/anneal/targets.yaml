# @package _global_
# S2 alone, and with Fss, Fsv or C2. Judge them by the lineal path, which is no target.
# With method.directions=radial and method.start=noise, this is the study of Jiao (2014).
defaults:
  - override /method: anneal

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.targets: "[s2],[s2,fss],[s2,fsv],[s2,c2]"
