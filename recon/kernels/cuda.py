"""CuPy, and launching the CUDA C beside each kernel."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module, resources
from typing import Any, ParamSpec, TypeVar

import numpy as np

from recon.errors import ReconError, warn
from recon.kernels.structs import Struct, layouts
from recon.progress import note_device

P = ParamSpec("P")
R = TypeVar("R")

THREADS = 256
ALIGNMENT = 16  # Bytes, of each array in one upload.
# Fused multiply-adds round differently from the CPU, and the two are held equal.
OPTIONS = ("--fmad=false", "--std=c++17")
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


def has_cupy(device: str) -> bool:
    """Whether CuPy can compute on this GPU. If it cannot, a warning says why."""
    try:
        with _gpu(device):
            # This compiles a kernel, which fails if CuPy is for another CUDA than the libraries beside it.
            return int((cupy().arange(3) + 1).sum()) == 6
    except Exception as error:  # CuPy's own types cannot be named without importing it.
        cause = str(error.__cause__ or error).strip(" \n=").partition("\n")[0]
        warn(
            "Descriptors, transport, annealing and patterns use the CPU, because CuPy does not work "
            f"({cause}). The pyramid uses torch, which is slower. "
            "Install the extra `cuda`, or `cuda12` beside a CUDA 12 build of torch. device=cpu silences this."
        )
        return False


def _gpu(device: str) -> Any:
    return cupy().cuda.Device(int(device.partition(":")[2] or 0))


def on_its_gpu(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` on the GPU that holds its arrays. CuPy would copy them to the current one."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keys: P.kwargs) -> R:
        array: Any = next(filter(on_device, (*arguments, *keys.values())), None)
        if array is None:
            return function(*arguments, **keys)
        with cupy().cuda.Device(array.device.id if hasattr(array.device, "id") else array.device.index):
            return function(*arguments, **keys)

    return call


def namespace(array: Any) -> Any:
    """NumPy or CuPy, whichever `array` belongs to."""
    return cupy() if on_device(array) else np


def scipy_for(array: Any, module: str) -> Any:
    return cupy(f"cupyx.scipy.{module}") if on_device(array) else import_module(f"scipy.{module}")


def to_host(array: Any, pinned: bool = False) -> np.ndarray:
    """`pinned` memory fills several times as fast. CuPy keeps it for the next array of that size."""
    if not on_device(array):
        return np.asarray(array)
    return cupy().asnumpy(array, out=cupy("cupyx").empty_pinned(array.shape, array.dtype) if pinned else None)


def to_device(array: np.ndarray, device: str) -> Any:
    """`array` on `device`. From here on, this thread launches its kernels there: see `using_device`."""
    if device == "cpu":
        return array
    note_device(device)
    _gpu(device).use()
    return cupy().asarray(array)


def upload(arrays: Mapping[str, np.ndarray], device: str) -> dict[str, Any]:
    """All of `arrays` on `device`, by one transfer."""
    starts = np.cumsum(
        [0, *(-(-array.nbytes // ALIGNMENT) * ALIGNMENT for array in arrays.values())]
    ).tolist()

    def parts(whole: Any) -> dict[str, Any]:
        return {
            name: whole[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
            for start, (name, array) in zip(starts, arrays.items(), strict=False)
        }

    packed = np.zeros(starts[-1], np.uint8)
    for name, part in parts(packed).items():
        part[...] = arrays[name]
    return parts(to_device(packed, device))


def wait() -> None:
    """Until the device has done all that was launched."""
    cupy().cuda.get_current_stream().synchronize()


@functools.cache
def source(file: str) -> str:
    """With the headers that it includes in their places."""
    text = resources.files("recon.kernels").joinpath(file).read_text("utf-8")
    return re.sub(r'#include "(.+)"', lambda match: source(match[1]), text)


@functools.cache
def _module(file: str) -> Any:
    return cupy().RawModule(code=source(file), options=OPTIONS)


def launch(
    file: str, name: str, blocks: int, *arguments: Any, threads: int = THREADS, shared: int = 0
) -> None:
    """Run a kernel whose integers are `long long` and whose reals are `double`. `shared` is in bytes."""
    kernel = _module(file).get_function(name)
    kernel((max(blocks, 1),), (threads,), tuple(map(_typed, arguments)), shared_mem=shared)


def _typed(argument: Any) -> Any:
    if isinstance(argument, Struct):
        return argument.record  # CuPy passes a NumPy array of one element by value.
    if isinstance(argument, int):
        return np.int64(argument)
    return np.float64(argument) if isinstance(argument, float) else argument


class Source:
    """A CUDA file whose kernels take structs."""

    def __init__(self, file: str) -> None:
        self.file, self.launch = file, functools.partial(launch, file)

    def struct(self, name: str, arrays: Mapping[str, Any] | None = None, /, **fields: Any) -> Struct:
        """The struct `name`. What is not among `fields` is taken from `arrays`."""
        layout = layouts(source(self.file))[name]
        found = {field: array for field, array in (arrays or {}).items() if field in (layout.names or ())}
        return Struct(layout, _INTERFACE, found | fields)


def grid(shape: Sequence[int], periodic: bool = False) -> tuple[tuple[int, ...], bool]:
    """The fields of a `Grid` of common.cuh."""
    return (1, *shape)[-3:], periodic


def blocks_for(items: int, most: int = 4096, each: int = THREADS) -> int:
    """Blocks for a grid-stride loop over `items`, of which a block takes `each` at a time."""
    return max(1, min(-(-items // each), most))
