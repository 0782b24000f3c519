defaults:
  - ssae
  - _self_

name: ssae_pyramid
levels: null  # of the Gaussian pyramid; null is 3, or more for long correlations. block and radius are the top's
fine_radius: null  # of the templates below the top; null is 5 in 2D and 3 in 3D
parent_radius: 2  # how far those templates see the level above
parents: around  # which parents they see: around, or causal as in the paper
