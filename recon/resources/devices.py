"""Choosing a device. A GPU counts only once torch has computed something on it."""

import ctypes
import functools
import itertools
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from recon.errors import ReconError, warn

# What torch, CuPy and NVIDIA's libraries say. A spawned rank's error reaches its parent as text alone.
GPU_IS_FULL = re.compile(
    r"CUDA (error: )?out of memory|Out of memory allocating|cudaErrorMemoryAllocation"
    r"|CUDA_ERROR_OUT_OF_MEMORY|CU(BLAS|DNN|SOLVER|SPARSE|FFT)\w*_ALLOC(ATION)?_FAILED"
)
HOST_IS_FULL = re.compile(r"DefaultCPUAllocator: (can't allocate|not enough) memory")
REMEDIES = {
    r"out of memory|busy or unavailable": "Wait until it is free, or choose another with device=cuda:N.",
    r"driver.*(too old|insufficient)": (
        "Update the NVIDIA driver (CUDA 13 needs 580 or later), or install a CUDA 12.6 build of torch "
        "from pytorch.org with the extra `cuda12`."
    ),
    r"no kernel image|not compatible|ARCH_MISMATCH": (
        "This torch was not built for that GPU. Install one that is from pytorch.org: a V100 or an older "
        "card needs the CUDA 12.6 build, with the extra `cuda12`."
    ),
}
ALWAYS_FITS = 1 << 26  # Bytes. Asking for the free memory costs more than so small a piece of work.
DEFAULT_REMEDY = "Install the CUDA build of torch from pytorch.org that suits the driver and the GPU."


def resolve_device(device: str) -> str:
    """`cpu`, `cuda` or `cuda:N` for the `device` key. `auto` warns of a GPU that it cannot use."""
    kind, _, index = device.partition(":")
    if device == "cpu":
        return device
    if device == "auto":
        if usable := usable_gpus(1):
            return f"cuda:{usable[0]}" if usable[0] else "cuda"
        if _gpus_seen():
            warn(f"The GPU cannot be used, so the CPU is. {_fault(0)} device=cpu silences this.")
        return "cpu"
    if kind != "cuda" or not (index or "0").isdecimal():
        raise ReconError(f"Unknown device '{device}'. The choices are auto, cpu, cuda and cuda:N.")
    if int(index or 0) >= _gpus_seen():
        raise ReconError(
            f"device={device} was asked for, but torch finds no such GPU. "
            "Use device=cpu, or install a CUDA driver and a CUDA build of torch."
        )
    if fault := _fault(int(index or 0)):
        raise ReconError(f"device={device} cannot be used. {fault} Or use device=cpu.")
    return device


def usable_gpus(most: int | None = None) -> list[int]:
    """The indices of the first `most` GPUs that work. The rest are not touched: a probe takes memory."""
    return list(itertools.islice((index for index in range(_gpus_seen()) if not _fault(index)), most))


def gpus() -> list[dict[str, Any]]:
    """Every GPU that there seems to be: its `device`, and its `description` or else its `fault`."""
    found = []
    for index in range(_gpus_seen()):
        fault = _fault(index)
        found.append(
            {"device": f"cuda:{index}", "description": None if fault else _description(index), "fault": fault}
        )
    return found


def _description(index: int) -> str:
    import torch

    properties, free = torch.cuda.get_device_properties(index), free_gpu_memory(f"cuda:{index}")
    sizes = f"{free / 2**30:.1f} of {properties.total_memory / 2**30:.1f} GiB free"
    return f"{properties.name}, sm_{properties.major}{properties.minor}, CUDA {torch.version.cuda}, {sizes}"


def free_gpu_memory(device: str, wanted: float = math.inf) -> int:
    """In bytes. Short of `wanted`, torch and CuPy give back their reserves. Neither can use the other's."""
    import torch

    index = int(device.partition(":")[2] or 0)
    if torch.cuda.mem_get_info(index)[0] < wanted:
        torch.cuda.empty_cache()
        if cupy := sys.modules.get("cupy"):
            cupy.get_default_memory_pool().free_all_blocks()
    return int(torch.cuda.mem_get_info(index)[0])


def gpu_memory_shortfall(needed: float, device: str) -> str | None:
    """What to tell the user if `device` is a GPU with fewer than `needed` bytes free."""
    if (
        needed < ALWAYS_FITS
        or not device.startswith("cuda")
        or needed <= (free := free_gpu_memory(device, needed))
    ):
        return None
    return f"needs about {needed / 2**30:,.1f} GiB on {device}, which has {free / 2**30:,.1f} GiB free"


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _gpus_seen() -> int:
    """How many GPUs there seem to be, whether or not they work."""
    # Without a driver there is no GPU, and no reason to wait for torch to import.
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not _has_driver():
        return 0
    import torch

    with warnings.catch_warnings(action="ignore"):
        # A CPU build counts none. The driver suggests one, and its owner should hear why it is idle.
        return torch.cuda.device_count() or int(torch.version.cuda is None)


@functools.cache
def _fault(index: int) -> str | None:
    """Why torch cannot compute on this GPU, with the remedy. None if it can."""
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):
            ones = torch.ones(2, 2, device=f"cuda:{index}")
            (ones @ ones).sum().item()
    except Exception as error:  # The type depends on the build, the driver and the card.
        cause = re.split(r"\n|(?<=\.) ", str(error).strip())[0].rstrip(".")
        remedy = next(
            (text for sign, text in REMEDIES.items() if re.search(sign, str(error))), DEFAULT_REMEDY
        )
        return f"torch {torch.__version__} says: {cause}. {remedy}"
    return None


@contextmanager
def using_device(device: str) -> Iterator[None]:
    """Make a GPU the current one of this thread, for torch and CuPy alike, and then restore the caller's."""
    if device == "cpu":
        yield
        return
    import torch

    with torch.cuda.device(int(device.partition(":")[2] or 0) if torch.backends.cuda.is_built() else -1):
        yield


@contextmanager
def drawing_on(device: str) -> Iterator[None]:
    """As `using_device`, and with the same bytes each time. cuDNN's transposed convolutions do not give them.

    Its flags belong to the process, so enter this outside of any threads.
    """
    with using_device(device), ExitStack() as stack:
        if device != "cpu":
            from torch.backends import cudnn

            for name, value in {"deterministic": True, "benchmark": False}.items():
                stack.callback(setattr, cudnn, name, getattr(cudnn, name))
                setattr(cudnn, name, value)
        yield


@contextmanager
def hiding_gpus() -> Iterator[None]:
    """Keep torch from touching a GPU during work on the CPU.

    Adam asks the GPU for its stream in every step, wherever its parameters are, if torch takes one to be
    available. Once Lightning is imported, torch takes any listed card to be, even under too old a driver.
    """
    import torch

    is_available = torch.cuda.is_available
    if not is_available():
        yield
        return
    torch.cuda.is_available = lambda: False
    try:
        yield
    finally:
        torch.cuda.is_available = is_available


def out_of_memory_message(error: BaseException) -> str | None:
    """The cause and the remedy, if `error` says that a GPU's memory or the machine's ran out."""
    is_cupys_or_torchs = type(error).__name__ == "OutOfMemoryError"
    if is_cupys_or_torchs or GPU_IS_FULL.search(str(error)):
        return (
            "The GPU ran out of memory. Use a smaller shape, method.batch or read.crop, "
            "free the GPU of other programs, or use device=cpu."
        )
    if isinstance(error, MemoryError) or HOST_IS_FULL.search(str(error)):
        return "The machine ran out of memory. Use a smaller shape or read.crop."
    return None


def launched_rank() -> int | None:
    """This process's rank, if srun or torchrun has started one process for each."""
    for size, rank in (("WORLD_SIZE", "RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")):
        if int(os.environ.get(size, 1)) > 1:
            return int(os.environ.get(rank, 0))
    return None
