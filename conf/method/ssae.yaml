name: ssae
block: null  # side of the central block (1, 2 or 3); null is 2 where that has at most 256 patterns
radius: null  # of the template; null follows the correlation length
design: compact  # how null radii and levels are chosen: compact (ours), paper, or correlation (all by its length)
template: partial  # in 3D: full, or partial for three slabs
boundary: reflected  # how a pass frames the next one: reflected or periodic
passes: 2  # scans over the sample; the first is framed by white noise
augment: true  # learn from the image's symmetries too, and from coarse levels on shifted grids
calibration_rounds: 24  # trial samples that remove the drift of fraction and interface; 0 leaves it
hidden: [140, 80]  # units of each autoencoder
pretrain: true  # false skips the autoencoders and the softmax stage
sparsity: 0.2  # the mean activation that the KL penalty asks for
sparsity_weight: 0.1  # of the KL penalty
autoencoder_decay: 0.0001  # of the squared weights in an autoencoder's loss
steps: 2500  # of fine-tuning, at most; each earlier stage takes a tenth
batch: 1024  # data events in a training step
learning_rate: 0.02  # the peak
weight_decay: 0.05  # the optimiser's, in every stage
