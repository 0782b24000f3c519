"""`cluster=`: running tasks on Dask's workers. Without that key they run in this process."""

from recon.cluster.connecting import connected
from recon.cluster.tasks import device_here, is_connected, mapped, require_shared

__all__ = ["connected", "device_here", "is_connected", "mapped", "require_shared"]
