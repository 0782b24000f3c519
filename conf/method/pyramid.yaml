name: pyramid
quality: standard  # draft, standard or best: 0.3, 1 or 3 times the usual training steps
levels: null  # levels of the pyramid; null chooses them from the size of the image's features
reach: null  # how many cells away a cell sees children; null is 1 in 3D and 2 in 2D
classes: null  # classes of mixed cells; null grows with the number of phases
width: 64  # units in each layer of a level's network
blocks: 1  # residual blocks in it
head_units: 16  # units that draw each child
steps: null  # training steps of each network, at most; null grows with the image
batch: 1024  # cells in a training step
learning_rate: 0.008  # the peak
weight_decay: 0.05  # on the weight matrices
sweeps: null  # Gibbs sweeps at each level, finest first; the last number serves the coarser ones
sweep_width: 32  # units in each layer of the network that sweeps
thinning: true  # sweeps seldom visit the cells in flat walls, and read fewer neighbours
calibration_rounds: 12  # rounds of trial samples, which remove the model's drift from the image's statistics
calibrate_tortuosity: true  # a volume's trials are steered to its tortuosity, which is then no evidence
