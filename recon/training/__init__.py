"""Running Lightning for a fit: the Trainer from the config, callbacks, checkpoints, loggers, optimisers."""

from recon._lazy import lazy_exports

__all__, __getattr__ = lazy_exports(__name__, {"context": "FitContext", "trainer": "fit_module"})
