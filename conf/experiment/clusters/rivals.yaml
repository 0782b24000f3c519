# @package _global_
# Whole clusters against voxel-wise methods, on an image of inclusions.

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: clusters,anneal,pyramid
