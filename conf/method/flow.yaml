name: flow
quality: standard  # draft, standard or best: the size of the networks and the length of the fit, both larger on a GPU
grey: null  # whether a grey image gives grey results, or is segmented; null keeps it grey if the method is named
cell: null  # the side in voxels of the coarsest field's cells: 2, 4, 8, 16 or 32; null follows the size of the features
width: null  # channels in the first level of each network; null follows the quality
steps: null  # training steps of each network, at most; null follows the quality
batch: null  # crops in a training step; null follows the quality
learning_rate: 0.004  # the peak
sampling_steps: 16  # steps along the flow, for the top field. Finer fields take half as many
guidance: null  # the weight of autoguidance, where 1 is none; null chooses it by the patterns of the voxels
