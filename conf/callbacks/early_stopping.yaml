early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: auto  # the metric to watch; auto is the module's own validation metric
  patience: 3  # validations without a gain, after which the stage ends
