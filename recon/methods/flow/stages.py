"""The stages of a cascade, and the random crops that each learns from."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from recon import config
from recon.data.device import DevicePatches, DeviceRandom
from recon.data.seeded import SeededDataModule
from recon.data.symmetry import fabric_of
from recon.data.training_set import OUTSIDE, TrainingImages, TrainingSet
from recon.errors import ReconError
from recon.image import blocks
from recon.image.boxes import largest_box
from recon.methods.flow import fields
from recon.methods.flow.layout import Layout, layouts_for
from recon.methods.flow.settings import FlowSettings
from recon.methods.mrf.holdout import is_held_out

LEAST_SIDE = 16
# Crops are also turned in ways that the image is only nearly symmetric to, or a small one would be learnt by
# heart. The network is told each crop's fabric tensor, so samples still get the image's own anisotropy.
NEAR_SYMMETRY, FABRIC_GAIN = 0.2, 4.0
HELD_OUT_TILE = 6  # In cells of the top field.
VALIDATION_BATCHES = 4  # The validation has the crops of so many training batches.
TRIES, INSIDE = 8, 0.9  # A crop is chosen from so many places. One with this share inside will do.
TRAINING, HELD_OUT = 1, 2  # The roles of cells. Those outside have 0.


class FlowBatch(NamedTuple):
    """One batch of crops from one of `FlowStages`.

    Attributes
    ----------
    data : Tensor
        The standardised field (crops, channels, *grid), or in the last stage the labels (crops, 1, *voxels).
    parent : Tensor or None
        The field of the stage before, for the same places.
    fabric : Tensor, (crops, 3 or 6)
        The anisotropy of the image, as each crop is turned.
    weights : Tensor, (crops, *grid)
        1 for the cells that count. The outside never does, and held-out cells do only in the validation.
    seed : int
        For the step's noise.
    conditions : Tensor, (crops, numbers)
        The `Conditions.code` of each crop's image.

    Examples
    --------
    >>> top, _ = FlowStages("example:section", cell=4)
    >>> tuple(top.training_batch(np.random.default_rng(0)).data.shape[1:])
    (2, 32, 32)
    """

    data: Tensor
    parent: Tensor | None
    fabric: Tensor
    weights: Tensor
    seed: int
    conditions: Tensor


@dataclass(frozen=True)
class Grid:
    """An image's values (channels, *cells). Cells have the side `cell`, and start every `stride` voxels."""

    values: Tensor
    cell: int
    stride: int

    def crop(self, corner: np.ndarray, side: np.ndarray) -> Tensor:
        """`corner` and `side` are in voxels."""
        step, ends = self.cell // self.stride, (corner + side - self.cell) // self.stride + 1
        return self.values[
            (slice(None), *(slice(a, b, step) for a, b in zip(corner // self.stride, ends, strict=True)))
        ]


class StageData(SeededDataModule[FlowBatch]):
    """Random crops for one stage, turned and mirrored by the symmetries that the images have."""

    def __init__(self, stages: "FlowStages", layout: Layout, seed: int) -> None:
        super().__init__(layout.name, seed)
        self.layout, self.symmetries, self.fabrics = layout, stages.symmetries, stages.fabrics
        self.grey_moments, self.codes = stages.grey_moments, torch.from_numpy(stages.training_set.codes)
        self.voxels = sum(image.size for image in stages.training_set.images)
        self.grids = [stages.grids(layout, k) for k in range(len(stages.training_set.images))]
        self.device, self._patches = torch.device("cpu"), list[DevicePatches]()

    def on(self, device: torch.device) -> Self:
        duplicate = copy.copy(self)
        duplicate.device, duplicate.fabrics, duplicate._patches = device, self.fabrics.to(device), []
        duplicate.codes = self.codes.to(device)
        return duplicate

    def training_batch(self, rng: np.random.Generator) -> FlowBatch:
        return self._batch(rng, self.layout.batch, TRAINING)

    def validation_batch(self) -> FlowBatch:
        role = (
            HELD_OUT if any(bool((roles.values == HELD_OUT).any()) for *_, roles in self.grids) else TRAINING
        )
        return self._batch(np.random.default_rng(self.seed), VALIDATION_BATCHES * self.layout.batch, role)

    def _batch(self, rng: np.random.Generator, count: int, role: int) -> FlowBatch:
        """Each crop is the first of its tries that is inside and has cells of `role`, or else the best."""
        self._patches = self._patches or list(map(self._patches_of, zip(*self.grids, strict=True)))
        strides = [grid.stride for grid in self.grids[0]]
        coarsest = self._patches[np.argmax(strides)]
        tried = coarsest.choose(count * TRIES, DeviceRandom(rng, self.device))

        def cut(grid: int, images: Tensor, corners: Tensor, views: Tensor) -> Tensor:
            return (
                self._patches[grid]
                .cut(images, corners * (max(strides) // strides[grid]), views)
                .movedim(-1, 1)
            )

        roles = cut(-1, *tried)
        scores = (roles > 0).flatten(1).float().mean(1).clamp(max=INSIDE) * (roles == role).flatten(1).any(1)
        best = scores.view(count, TRIES).argmax(1) + torch.arange(0, count * TRIES, TRIES, device=self.device)
        images, corners, views = (choice[best] for choice in tried)
        data = cut(0, images, corners, views)
        return FlowBatch(
            data if self.layout.is_last else data.float(),
            cut(1, images, corners, views).float() if self.layout.parent else None,
            self.fabrics[views],
            (roles[best, 0] == role).float(),
            int(rng.integers(2**63)),
            self.codes[images],
        )

    def _patches_of(self, grids: Sequence[Grid]) -> DevicePatches:
        images, cell = [grid.values.movedim(0, -1).numpy() for grid in grids], grids[0].cell
        return DevicePatches(
            images, self.symmetries, self.layout.crop // cell, self.device, cell // grids[0].stride
        )


class FlowStages(Sequence[StageData]):
    """The DataModules of `method=flow`: one for each stage, from the coarsest field to the voxels.

    Their batches are `FlowBatch`. One tile in eleven is held out, for the validation.

    Parameters
    ----------
    images : path, array, Microstructure, a list of them, or a table
        2D (y, x) or 3D (z, y, x), with up to eight phases. They may have an outside. Grey ones stay grey.
    phase : number, optional
        The stored value of the phase of interest. All phases are learnt alike.
    seed : int
    device : str
        The kind of hardware that the networks and batches are sized for: `cpu` or `cuda`.
    **keys
        Those of `method=flow`.

    Examples
    --------
    >>> [data.name for data in FlowStages("example:section", cell=8)]
    ['cells_8', 'cells_4', 'voxels']
    """

    top_is_scan = False

    def __init__(
        self,
        images: TrainingImages,
        phase: float | None = None,
        *,
        seed: int = 0,
        device: str = "cpu",
        **keys: Any,
    ) -> None:
        self.settings, self.seed = config.method_settings(FlowSettings, "flow", keys), seed
        keeps_grey = self.settings.grey is not False
        self.training_set = data = TrainingSet.read(images, phase, learns_grey=keeps_grey, keeps_outside=True)
        data.in_boxes().require_side(LEAST_SIDE)
        self.segmented = fields.dark_and_bright(data) if data.material.is_grey else data
        boxes, self.phases = (
            self.segmented.in_boxes(),
            fields.described_phases(self.segmented.material.fractions),
        )
        self.cell = cell = self._top_cell()
        if 4 * cell > data.shortest_side:
            raise ReconError(
                f"method.cell={cell} needs an image of at least {4 * cell} voxels a side. Lower it."
            )
        self.moments: dict[int, np.ndarray] = {}  # Of `fields`, before they were standardised.
        self.layouts = layouts_for(data, 2 * len(self.phases), cell, self.settings, device, self.top_is_scan)
        self.symmetries = boxes.symmetries(NEAR_SYMMETRY)
        turned = self.symmetries @ fabric_of(boxes.images) @ self.symmetries.transpose(0, 2, 1)
        rows, columns = np.triu_indices(data.material.ndim)
        self.fabrics = torch.tensor(FABRIC_GAIN * turned[:, rows, columns], dtype=torch.float32).tanh()

    def _top_cell(self) -> int:
        return self.settings.cell or fields.top_cell(self.segmented)

    @property
    def grey_moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the labels."""
        shares, labels = self.training_set.material.fractions, np.arange(self.training_set.material.phases)
        return float(mean := shares @ labels), float(shares @ (labels - mean) ** 2) ** 0.5

    def __len__(self) -> int:
        return len(self.layouts)

    def __getitem__(self, index: Any) -> Any:
        return StageData(self, self.layouts[index], self.seed)

    def __iter__(self) -> Iterator[StageData]:
        return (self[index] for index in range(len(self)))

    def grids(self, layout: Layout, image: int) -> list[Grid]:
        """The stage's data, its parent if it has one, and the role of each cell of its network's grid."""
        labels = self.segmented.images[image]
        if layout.is_last:
            voxels = np.where(labels == OUTSIDE, np.uint8(0), self.training_set.images[image])
            data = Grid(torch.from_numpy(voxels)[None], 1, 1)
        else:
            data = self.fields[layout.cell][image]
        parents = [self.fields[layout.parent][image]] if layout.parent else []
        return [data, *parents, self._roles(labels, max(layout.cell, 2))]

    @cached_property
    def fields(self) -> dict[int, list[Grid]]:
        """By cell side, those of each image. Their channels have mean 0 and variance 1, and are 0 outside."""
        data, found = self.segmented, {}
        strides = {layout.cell: fields.stride_of(data, layout.cell) for layout in self.layouts[:-1]}
        each = [
            fields.fields_of(labels, self.phases, strides, None if data is self.training_set else grey)
            for labels, grey in zip(data.images, self.training_set.images, strict=True)
            if strides
        ]
        for cell, stride in strides.items():
            insides = [self._roles(labels, cell).values[0] > 0 for labels in data.images]
            values = torch.cat(
                [by_cell[cell][:, inside] for by_cell, inside in zip(each, insides, strict=True)], 1
            )
            deviation, mean = (
                moment.view(-1, *[1] * data.material.ndim) for moment in torch.std_mean(values, 1)
            )
            deviation = deviation.clamp(min=1e-3)
            self.moments[cell] = torch.stack([mean, deviation]).flatten(1).numpy()
            found[cell] = [
                Grid(((by_cell[cell] - mean) / deviation * inside).half(), cell, stride)
                for by_cell, inside in zip(each, insides, strict=True)
            ]
        return found

    def top_fields_in_boxes(self) -> list[Tensor]:
        """(channels, *cells) for the largest box inside each image, with cells that do not overlap."""
        found = []
        for labels, grid in zip(self.segmented.images, self.fields[self.cell], strict=True):
            box = (
                largest_box(labels != OUTSIDE)
                if labels.max() == OUTSIDE
                else tuple(map(slice, [0] * labels.ndim, labels.shape))
            )
            found.append(grid.crop(blocks.corner_of(box), blocks.sides_of(box) // grid.cell * grid.cell))
        return found

    def _roles(self, labels: np.ndarray, cell: int) -> Grid:
        stride = fields.stride_of(self.training_set, cell)
        is_inside = fields.pooled(torch.from_numpy(labels == OUTSIDE)[None], cell, stride) == 0
        tile = HELD_OUT_TILE * self.cell
        tiles = [(np.arange(side) * stride + cell // 2) // tile for side in is_inside.shape[1:]]
        counts = [numbers[-1] + 1 for numbers in tiles]
        held_out = is_held_out(np.indices(counts).reshape(len(counts), -1).T, 1).reshape(counts)
        return Grid(is_inside * (1 + torch.from_numpy(held_out[np.ix_(*tiles)]).byte()), cell, stride)
