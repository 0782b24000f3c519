"""Images of materials: the type, files in and out, segmentation and built-in examples."""

from recon.image.microstructure import Microstructure
from recon.image.reading import as_image, read
from recon.image.writing import write

__all__ = ["Microstructure", "as_image", "read", "write"]
