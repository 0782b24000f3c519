# @package _global_
# S2 alone, with Fss, and with C2. Judge them by the lineal path, which is no target.
defaults:
  - override /method: anneal

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.targets: "[s2],[s2,fss],[s2,c2]"
