checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: auto  # the metric to choose by; auto is the module's own validation metric
  save_top_k: 1  # how many of each stage's best checkpoints to keep, under lightning/ in `out`
