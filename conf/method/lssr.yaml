name: lssr
cube: 4  # side of the coarse cubes
overlap: null  # coarse voxels that neighbouring cubes share; null is all but one, or fewer for a large scan
atoms: 512  # in each dictionary
sparsity: null  # atoms that describe one cube; null is 3, or 8 without `residual`
rounds: 12  # of K-SVD
pairs: 30000  # training cubes
energy: 0.9  # the share of the fine cubes' variance that PCA keeps
components: 320  # the most that it keeps
residual: true  # code only what cubic interpolation and a linear filter miss; false is the paper's
steps: 1000  # of end-to-end fine-tuning; 0 leaves K-SVD's dictionaries
learning_rate: 0.008  # the peak, in fine-tuning
macropore_shortfall: 0.3  # of three phases: the share of the first that is found by gradient, not by threshold
