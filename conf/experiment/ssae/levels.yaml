# @package _global_
# One level against several.

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: ssae,ssae_pyramid
