defaults:
  - dcgan
  - _self_

name: slicegan
batch: 2  # volumes in a step; the critics see 16 slices of each along every axis
