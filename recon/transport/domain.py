"""The part of an image that carries transport along one axis."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon.errors import unknown, warn
from recon.image.masks import VoxelSize, spacing_of
from recon.image.microstructure import axis_names, look_up
from recon.kernels import cuda
from recon.kernels.descriptors.labelling import label, label_between_faces, spanning
from recon.kernels.twins import Twins, porous_cube
from recon.progress import note_device
from recon.resources import gpu_memory_shortfall, resolve_device, using_device

AxisNames = str | Sequence[str] | None
DEVICE_BYTES_A_VOXEL = 20  # For the masks and the indices, which cover the solid too.


def checked_axes(axes: AxisNames, ndim: int) -> list[str]:
    for axis in axes or ():
        if axis not in tuple(axis_names(ndim)):
            raise unknown(f"axis of a {ndim}D image", axis, axis_names(ndim))
    return list(dict.fromkeys(axes or axis_names(ndim)))


@dataclass(frozen=True)
class Domain:
    """Clusters that join the two faces, as a 3D mask whose first axis is the one solved along."""

    open: np.ndarray
    axis: int
    ndim: int
    spacing: np.ndarray  # In the order of `open`, in units of the shortest side of a voxel.
    periodic: bool = False  # Whether the opposite sides join. The two faces along the axis never do.

    @classmethod
    def along(cls, axis: str, mask: np.ndarray, voxel_size: VoxelSize, periodic: bool = False) -> "Domain":
        place = axis_names(mask.ndim).index(checked_axes([axis], mask.ndim)[0])
        labels, count = label_between_faces(mask, place) if periodic else label(mask)
        spans = spanning(labels, count, place)
        spans = spans[labels] if cuda.on_device(mask) else look_up(spans, labels)
        sizes = spacing_of(voxel_size, mask.ndim)
        turned = [sizes[place], *[sizes.min()] * (3 - mask.ndim), *np.delete(sizes, place)]
        volume = cuda.namespace(mask).ascontiguousarray(_turn(spans, place))
        return cls(volume, place, mask.ndim, np.array(turned) / sizes.min(), periodic)

    @classmethod
    def for_checks(cls, device: str, side: int) -> "Domain":
        return cls.along("z", cuda.to_device(porous_cube(side), device), None)

    @property
    def wrapped_axes(self) -> list[int]:
        """Those of `open` whose ends join. Across a single layer, that is the same as closed sides."""
        return [axis for axis in (1, 2) if self.periodic and self.open.shape[axis] > 1]

    def padded(self, array: np.ndarray, width: int) -> np.ndarray:
        """An array of the shape of `open`, continued beyond each side as the boundaries have it."""
        for axis in range(3):
            widths = [(width, width) if k == axis else (0, 0) for k in range(3)]
            array = (
                np.pad(array, widths, "wrap") if axis in self.wrapped_axes else np.pad(array, widths, "edge")
            )
        return array

    def narrow_voxels(self) -> np.ndarray:
        """The open voxels that are not beside one whose face neighbours are all open."""
        padded, ndimage = self.padded(self.open, 2), cuda.scipy_for(self.open, "ndimage")
        wide = ndimage.maximum_filter(ndimage.binary_erosion(padded).view(np.uint8), 3)
        return self.open & (wide[2:-2, 2:-2, 2:-2] == 0)

    def turn(self, image: np.ndarray) -> np.ndarray:
        """An image of the original shape, in the order of `open`."""
        return _turn(image, self.axis)

    def restore(self, field: np.ndarray) -> np.ndarray:
        """The inverse of `turn`, on the host."""
        field = cuda.to_host(field)
        return np.moveaxis(field if self.ndim == 3 else field[:, 0], 0, self.axis)

    def restore_vectors(self, components: Sequence[np.ndarray]) -> np.ndarray:
        """Three turned components as (ndim, *shape), in the order of the original axes."""
        along, *across = (self.restore(c) for c in (components[0], *components[4 - self.ndim :]))
        return np.stack([*across[: self.axis], along, *across[self.axis :]])


def _turn(image: np.ndarray, axis: int) -> np.ndarray:
    moved = np.moveaxis(image, axis, 0)
    return moved if image.ndim == 3 else moved[:, None]


@contextmanager
def placed(mask: np.ndarray, device: str, bytes_a_node: int, kernels: Twins) -> Iterator[Any]:
    """`mask` on `device`, if a solve can run there. The solvers work wherever their mask is."""
    device = resolve_device(device)
    needed = bytes_a_node * int(np.count_nonzero(mask)) + DEVICE_BYTES_A_VOXEL * mask.size
    if shortfall := gpu_memory_shortfall(needed, device):
        warn(f"A solve runs on the CPU, since it {shortfall}.")
    if shortfall or not (device == "cpu" or (cuda.has_cupy(device) and kernels.agree_on(device))):
        device = "cpu"
    note_device(device)
    with using_device(device):
        yield cuda.to_device(mask, device)


def share_inside(image: Any, inside: Any) -> tuple[np.ndarray | None, float]:
    """The mask of the specimen, by default the image's own, and its share of the voxels."""
    inside = getattr(image, "inside", None) if inside is None else on_host(inside).astype(bool)
    return inside, 1.0 if inside is None else np.count_nonzero(inside) / inside.size


def on_host(image: Any) -> np.ndarray:
    return np.asarray(
        image.cpu() if hasattr(image, "cpu") else image.get() if hasattr(image, "get") else image
    )
