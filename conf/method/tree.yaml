name: tree
block: null  # side of the central block; null is 1
radius: null  # of the template; null follows the correlation length
design: compact  # how null radii and levels are chosen: compact (ours), paper, or correlation (all by its length)
template: partial  # in 3D: full, or partial for three slabs
boundary: reflected  # how a pass frames the next one: reflected or periodic
passes: 2  # scans over the sample; the first is framed by white noise
augment: true  # learn from the image's symmetries too, and from coarse levels on shifted grids
calibration_rounds: 24  # trial samples that remove the drift of fraction and interface; 0 leaves it
leaf_size: 40  # the fewest data events in a leaf
events: 200000  # the most that the tree is fitted to
