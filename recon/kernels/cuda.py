"""CuPy, and launching the CUDA C beside each kernel."""

import functools
from importlib import import_module, resources
from typing import Any

import numpy as np

from recon.errors import ReconError, warn
from recon.progress import note_device

THREADS = 256
_INTERFACE = "__cuda_array_interface__"


def on_device(array: Any) -> bool:
    """Whether `array` is a CuPy array or a CUDA tensor."""
    return hasattr(array, _INTERFACE)


def cupy(module: str = "cupy") -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ReconError(
            "This needs CuPy to run on a GPU. Install the extra `cuda`, or use device=cpu."
        ) from error


def has_cupy() -> bool:
    """Whether CuPy can compute on the GPU. If it cannot, a warning says why."""
    try:
        # This compiles a kernel, which fails if CuPy is for another CUDA than the libraries beside it.
        return int((cupy().arange(3) + 1).sum()) == 6
    except Exception as error:  # CuPy's own types cannot be named without importing it.
        cause = str(error.__cause__ or error).strip(" \n=").partition("\n")[0]
        warn(
            f"Descriptors, annealing and patterns use the CPU, because CuPy does not work ({cause}). "
            "Install the extra `cuda`, or `cuda12` beside a CUDA 12 build of torch. device=cpu silences this."
        )
        return False


def namespace(array: Any) -> Any:
    """NumPy or CuPy, whichever `array` belongs to."""
    return cupy() if on_device(array) else np


def scipy_for(array: Any, module: str) -> Any:
    return cupy(f"cupyx.scipy.{module}") if on_device(array) else import_module(f"scipy.{module}")


def to_host(array: Any) -> np.ndarray:
    return cupy().asnumpy(array) if on_device(array) else np.asarray(array)


def to_device(array: np.ndarray, device: str) -> Any:
    """`array` on `device`. From here on, kernels are launched there."""
    if device == "cpu":
        return array
    note_device(device)
    cupy().cuda.Device(int(device.partition(":")[2] or 0)).use()
    return cupy().asarray(array)


def source(file: str) -> str:
    return resources.files("recon.kernels").joinpath(file).read_text("utf-8")


@functools.cache
def _module(file: str) -> Any:
    # Fused multiply-adds round differently from the CPU, and the two are held equal.
    return cupy().RawModule(code=source(file), options=("--fmad=false",))


def launch(file: str, name: str, blocks: int, *arguments: Any, threads: int = THREADS) -> None:
    """Run a kernel whose integers are `long long` and whose reals are `double`."""
    typed = [
        np.int64(a) if isinstance(a, int) else np.float64(a) if isinstance(a, float) else a for a in arguments
    ]
    _module(file).get_function(name)((max(blocks, 1),), (threads,), tuple(typed))


def blocks_for(items: int, most: int = 4096) -> int:
    """Blocks for a grid-stride loop over `items`."""
    return max(1, min(-(-items // THREADS), most))
