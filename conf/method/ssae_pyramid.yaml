defaults:
  - ssae
  - _self_

name: ssae_pyramid
template: full  # in 3D: full, or partial for three slabs
levels: null  # of the Gaussian pyramid; null is 3. block and radius are the top's
fine_radius: null  # of the templates below the top: one for all, or a list from the finest up
parent_radius: 2  # how far those templates see the level above
parents: around  # which parents they see: around; causal, the half before; or template, the level above's own, as in the paper
widening: 1.5  # each coarser level has so many times the odds of a sparse phase of interest, which keeps its throats
steps: 7500  # of fine-tuning, at most; with fewer, throats stay shut
