"""The one owner of all that recon writes: it never loses a user's file, an input or a finished result."""

from recon.output.folder import OutputFolder
from recon.output.request import Request

__all__ = ["OutputFolder", "Request"]
