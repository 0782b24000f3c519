"""Training data: the images of a material, and Lightning DataModules over them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
