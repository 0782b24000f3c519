name: mps
neighbours: 18  # nodes of the template
replicas: 5  # a pattern that the training image has fewer times loses its farthest nodes
classes: 24  # of the coarse scan's grey level, on which every pattern is conditioned
events: 1000000  # the most that are read for each kind of node
