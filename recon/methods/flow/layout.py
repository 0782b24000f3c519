"""The sizes of each stage: of its cells, its network, and its training."""

import math
from typing import NamedTuple

from recon.data.training_set import TrainingSet
from recon.methods.flow.settings import BUDGETS, FlowSettings


class Defaults(NamedTuple):
    """A stage at the standard quality on a CPU."""

    width: int
    levels: int
    grid: int  # Along each side of a crop, in the cells that the network works on.
    batch: int
    steps: int


ALONE = {2: Defaults(32, 3, 32, 8, 1500), 3: Defaults(16, 3, 16, 8, 4400)}  # The only field.
TOP = {2: Defaults(32, 3, 32, 8, 1000), 3: Defaults(16, 3, 16, 8, 1700)}
FINER = {2: Defaults(32, 3, 32, 8, 1500), 3: Defaults(16, 3, 16, 8, 2700)}
# These follow their parent closely: the voxels, and every stage under a scan.
REFINING = {2: Defaults(32, 2, 32, 8, 2500), 3: Defaults(32, 2, 16, 4, 4400)}
# A drawn field has the layout right and the shapes rough. So a finer one sees it through noise, and mends the
# shapes (Ho et al., 2022). These are its largest deviation in training, and that in sampling.
TRAINING_NOISE, SAMPLING_NOISE = 0.85, 0.3
# A volume with fewer voxels has less to teach. It gets as many passes, and at least that share of the steps.
FULL_VOLUME, LEAST_SHARE = 180**3, 1 / 3


class Layout(NamedTuple):
    """One stage. A model file keeps these numbers."""

    ndim: int
    phases: int
    field_channels: int
    cell: int  # In voxels. The last stage has 1, and its network works on cells of 2.
    parent: int  # The cell of the stage before, or 0.
    width: int
    levels: int
    crop: int  # In voxels.
    batch: int
    steps: int
    is_grey: bool = False  # If so, the last stage draws one of `phases` grey levels.
    is_under_scan: bool = False  # If so, its parent is a coarse scan.
    has_noisy_parent: bool = False
    code_channels: int = 0  # For a dataset's conditions.

    @property
    def is_last(self) -> bool:
        return self.cell == 1

    @property
    def name(self) -> str:
        return "voxels" if self.is_last else f"cells_{self.cell}"

    @property
    def channels(self) -> tuple[int, int]:
        """Those that go into the stage's network, and those that come out."""
        voxels = (1 if self.is_grey else self.phases - 1) * 2**self.ndim
        outputs = voxels if self.is_last else self.field_channels
        above = 1 if self.is_under_scan else self.field_channels * bool(self.parent)
        return outputs + above + self.ndim * (self.ndim + 1) // 2 + self.code_channels, outputs

    @property
    def pitch(self) -> int:
        """The side in voxels of a cell of the network's grid."""
        return max(self.cell, 2)


def layouts_for(
    data: TrainingSet, channels: int, top: int, settings: FlowSettings, device: str, top_is_scan: bool
) -> list[Layout]:
    """Cells halve from `top` down to 4, and then come the voxels. The fields have so many `channels`."""
    material, budget = data.material, BUDGETS[device.partition(":")[0]][settings.quality]
    cells, layouts = [top, *(cell for cell in (16, 8, 4) if cell < top), 1], []
    voxels = sum(image.size for image in data.images)
    share = max(min(voxels / FULL_VOLUME, 1), LEAST_SHARE) if material.ndim == 3 else 1
    for cell, parent in [*zip(cells, (0, *cells), strict=False)][top_is_scan:]:
        kind = REFINING if cell == 1 or top_is_scan else FINER if parent else TOP if top > 4 else ALONE
        default, pitch = kind[material.ndim], max(cell, 2)
        factors = budget.refining if kind is REFINING else budget.fields
        unit = math.lcm(pitch << default.levels - 1, parent or 1)
        layouts.append(
            Layout(
                material.ndim,
                material.phases,
                channels,
                cell,
                parent,
                settings.width or round(default.width * factors.width),
                default.levels,
                min(default.grid * pitch, data.shortest_side) // unit * unit,
                settings.batch or round(default.batch * factors.batch),
                settings.steps or round(default.steps * factors.steps * share),
                material.is_grey,
                top_is_scan and parent == top,
                kind is FINER,
                data.codes.shape[1],
            )
        )
    return layouts
