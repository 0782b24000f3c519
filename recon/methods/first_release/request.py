"""`recon.methods.request`. Use `recon.methods.SampleSpec` in new code."""

from recon.methods.core.sample_spec import FREE
from recon.methods.core.sample_spec import SampleSpec as Request

__all__ = ["FREE", "Request"]
