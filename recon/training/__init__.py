"""Running Lightning for a fit: the Trainer from the config, callbacks, checkpoints, loggers, optimisers."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
