"""Holding code for a GPU to its twin for the CPU, before its first real use there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import RLock
from typing import Any

import numpy as np
from scipy import ndimage

from recon.errors import warn
from recon.resources import using_device

SMALL = 16  # The side of the case that is checked.
verdicts: dict[tuple[str, str], bool] = {}  # By name and device.
_checking = RLock()


@dataclass(frozen=True)
class Twins:
    """One piece of work that the CPU and a GPU can both do."""

    name: str
    work: Callable[[str, int], Sequence[Any]]  # From a device and a side in voxels to arrays on the host.
    tolerance: float = 0.0  # Of each number, relative to the largest in its array.
    outliers: float = 0.0  # The share of the numbers that may differ all the same.

    def fault(self, device: str) -> str | None:
        """What goes wrong on `device`. None if it agrees with the CPU."""
        wanted = self.work("cpu", SMALL)
        try:
            found = self.work(device, SMALL)
        except Exception as error:  # The types of CuPy and of the driver are many.
            return first_line(error)
        for ours, theirs in zip(map(np.asarray, wanted), map(np.asarray, found), strict=True):
            if ours.shape != theirs.shape:
                return f"its result has the shape {theirs.shape}, not {ours.shape}"
            is_near = np.abs(ours - theirs.astype(float)) <= self.tolerance * np.abs(ours).max(initial=0)
            if (share := 1 - is_near.mean()) > self.outliers:
                return f"{share:.1%} of its numbers differ from the CPU's"
        return None

    def agree_on(self, device: str) -> bool:
        """Whether `device` may do this work. It is checked once, and a warning says if it may not."""
        with _checking, using_device(device):
            if (self.name, device) not in verdicts:
                if fault := self.fault(device):
                    warn(
                        f"The kernels for {self.name} fail their check on {device} ({fault}), and are not "
                        "used there. Please report that, with the table from `recon doctor`."
                    )
                verdicts[self.name, device] = fault is None
            return verdicts[self.name, device]


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]


def porous_cube(side: int) -> np.ndarray:
    """A mask to work on. About half of it is one connected phase."""
    return np.asarray(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side,) * 3), 1.5) > 0)
