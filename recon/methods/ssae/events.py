"""The Gaussian pyramid of the training images, and the data events of each level."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage

from recon.methods.mrf.holdout import is_held_out, pools
from recon.methods.mrf.lattice import Lattice, as_indices
from recon.methods.ssae.template import Template

MAX_EVENTS = 1 << 21
MAX_VOXELS = 1 << 23  # A level that has this many uses no further shifted halvings.


class Layer(NamedTuple):
    """One image on one level."""

    labels: np.ndarray
    depth: int
    above: np.ndarray | None = None  # At each voxel, the parent of a block that starts there.


def blurred(labels: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The Gaussian filter [1, 3, 3, 1] / 8, cut back to phases that keep their `fractions`."""
    shares = []
    for phase in range(1, len(fractions)):
        share = (labels == phase).astype(np.float32)
        for axis in range(labels.ndim):
            ndimage.correlate1d(share, np.array([1, 3, 3, 1]) / 8, axis, share, "reflect", origin=-1)
        shares.append(share)
    shares.insert(0, 1 - sum(shares))
    stride = 1 + labels.size // 200_000
    few, offsets = (
        np.stack([share.ravel()[::stride] for share in shares]),
        np.zeros(len(fractions), np.float32),
    )
    for step in range(60):
        found = np.bincount((few + offsets[:, None]).argmax(axis=0), minlength=len(offsets)) / few.shape[1]
        offsets += (fractions - found) * 2 * 0.93**step
    out, best = np.zeros_like(labels), shares[0] + offsets[0]
    for phase in range(1, len(fractions)):
        shares[phase] += offsets[phase]
        out[shares[phase] > best] = phase
        np.maximum(best, shares[phase], out=best)
    return out


def gaussian_pyramid(
    images: Sequence[np.ndarray],
    fractions: np.ndarray,
    levels: int,
    shifted: bool = True,
    gains: np.ndarray | float = 1.0,
) -> list[list[Layer]]:
    """Finest first. If `shifted`, images are halved from odd voxels too, which gives more data.

    Each coarser level has the fractions of the one below, times each phase's `gains`.
    """
    pyramid = []
    for depth in range(levels - 1):
        if np.any(gains != 1):
            fractions = fractions * gains / np.sum(fractions * gains)
        pyramid.append([Layer(image, depth, blurred(image, fractions)) for image in images])
        halvings = list(itertools.product((slice(0, None, 2), slice(1, None, 2)), repeat=images[0].ndim))
        wanted = max(1, shifted * MAX_VOXELS * len(halvings) // sum(image.size for image in images))
        images = [above[how] for *_, above in pyramid[-1] for how in halvings[:wanted] if above is not None]
    return [*pyramid, [Layer(image, levels - 1) for image in images]]


class Events:
    """Places where the whole template fits. What is there is gathered batch by batch."""

    def __init__(
        self, template: Template, layers: Sequence[Layer], symmetries: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.template, size = template, template.phases - 1
        self.lattice, corners = Lattice.stacked(
            [layer.labels.shape for layer in layers], template.channels, 0
        )
        addresses, held_out = [], []
        for layer, corner in zip(layers, corners, strict=True):
            cells = self.lattice.block(corner, layer.labels.shape)
            for labels, channels in ((layer.labels, slice(size)), (layer.above, slice(size, None))):
                for z in range(0 if labels is None else len(labels)):
                    cells[z, ..., channels] = template.one_hot.take(labels[z], axis=0)  # type: ignore[index]
            room = np.array(layer.labels.shape) - 2 * template.reach - template.block + 1
            count = min(room.prod(), MAX_EVENTS // len(layers))
            picked = (
                np.arange(count) if count == room.prod() else np.sort(rng.integers(room.prod(), size=count))
            )
            places = np.column_stack(np.unravel_index(picked, room)) + template.reach
            addresses.append(self.lattice.addresses(list((places + corner).T)))
            held_out.append(is_held_out(places, max(min(layer.labels.shape) // 8, 2)))
        self.addresses = np.concatenate(addresses)
        self.training, self.held_out = pools(np.concatenate(held_out))
        self.inputs, self.outputs = map(
            np.array, zip(*(template.offsets(self.lattice, s) for s in symmetries), strict=True)
        )
        self.pattern_weights = (
            np.outer(template.place_values, np.arange(1, template.phases)).ravel().astype(np.float32)
        )

    @property
    def sizes(self) -> dict[str, int]:
        """How many `inputs`, `views` and `patterns` a network has."""
        views, inputs = self.inputs.shape
        return {"inputs": inputs, "views": views, "patterns": len(self.template.patterns)}

    def on(self, device: Any) -> Self:
        from recon.data.device import moved

        placed = moved(self, device, "training", "addresses", "inputs", "outputs", "pattern_weights")
        placed.lattice = moved(self.lattice, device, "values")
        return placed

    def batch(
        self, pool: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The neighbours as zeros and ones, the symmetry used, and the number of the block's pattern."""
        addresses = self.addresses[pool[rng.integers(len(pool), size=size)]]
        views = rng.integers(len(self.inputs), size=size)
        patterns = self.lattice.read(addresses, self.outputs, views)
        numbers = as_indices((patterns.round() * self.pattern_weights).sum(1))
        return self.lattice.read(addresses, self.inputs, views), views, numbers
