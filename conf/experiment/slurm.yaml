# @package _global_
# With -m, each job of the sweep goes to Slurm. Set hydra.launcher.partition for your cluster.
defaults:
  - override /hydra/launcher: submitit_slurm

resume: true  # A job that is pre-empted and requeued goes on from its checkpoint.
hydra:
  launcher:
    cpus_per_task: 8
    mem_gb: 32
    timeout_min: 120
    max_num_timeout: 3
