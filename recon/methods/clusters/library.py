"""Clusters, cut from an image or grown to match, and their place in the model file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from recon.data.symmetry import all_symmetries, transformed
from recon.kernels.descriptors.labelling import label
from recon.methods.core.arrays import Arrays


@dataclass(frozen=True)
class Cluster:
    mask: np.ndarray  # Cut to its bounding box.
    # For each axis, −1 or 1 if the image's first or last face cut it, and else 0. That side is no
    # interface, and the cluster stays against such a face.
    cuts: tuple[int, ...]

    @property
    def volume(self) -> int:
        return int(np.count_nonzero(self.mask))

    def is_copy_of(self, other: "Cluster") -> bool:
        """Whether the two have one shape, if need be turned or mirrored."""
        if sorted(self.mask.shape) != sorted(other.mask.shape):
            return False
        return any(
            np.array_equal(transformed(self.mask, s), other.mask) for s in all_symmetries(self.mask.ndim)
        )


def clusters_of(mask: np.ndarray) -> list[Cluster]:
    labels, _ = label(mask)
    return [
        Cluster(
            labels[box] == number,
            tuple(
                -1 if part.start == 0 else int(part.stop == side)
                for part, side in zip(box, mask.shape, strict=True)
            ),
        )
        for number, box in enumerate(ndimage.find_objects(labels), 1)
    ]


def to_arrays(clusters: Sequence[Cluster]) -> Arrays:
    return {
        "shapes": np.array([cluster.mask.shape for cluster in clusters], np.int32),
        "cuts": np.array([cluster.cuts for cluster in clusters], np.int8),
        "bits": np.packbits(np.concatenate([cluster.mask.ravel() for cluster in clusters])),
    }


def from_arrays(arrays: Arrays) -> list[Cluster]:
    parts = np.split(np.unpackbits(arrays["bits"]).astype(bool), arrays["shapes"].prod(axis=1).cumsum())
    rows = zip(parts, arrays["shapes"], arrays["cuts"].tolist(), strict=False)
    return [Cluster(part.reshape(shape), tuple(cuts)) for part, shape, cuts in rows]
