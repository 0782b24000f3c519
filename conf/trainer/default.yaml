name: default
accelerator: auto  # auto follows `device`
devices: 1  # processes on each node; auto is one a GPU
num_nodes: 1  # more than one needs a launcher, such as Slurm's srun
precision: 32-true  # or 16-mixed, bf16-mixed
checkpoint_seconds: 30  # the most work that an interrupted fit repeats
