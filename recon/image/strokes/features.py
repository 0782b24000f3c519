"""What the classifier sees of a voxel: the greys, edges and texture around it, on several scales."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.image import blocks
from recon.image.blocks import Window
from recon.image.microstructure import Microstructure
from recon.image.strokes.greys import Greys, channels_in

# Of a Gaussian pyramid, by the rank of the image. The widest filters have σ = 19 pixels and 4.7 voxels.
LEVELS = {2: 5, 3: 3}
BANDS, AVERAGES = 3, 3  # The energy of each of the finest bands is averaged on so many further levels.
ORIENTED = (2, 3)  # The levels that have the structure tensor.
FAINT = 1e-4  # An energy that is no texture, in variances of the image.
TILE_VOXELS, SLAB_VOXELS, THINNEST = 1 << 21, 1 << 16, 32


def tiles(window: Window) -> list[Window]:
    """A thin window gets wide tiles, since its margin is most of the work."""
    corner, sides = blocks.corner_of(window), blocks.sides_of(window)
    tile = blocks.bounded(np.maximum(sides, THINNEST), TILE_VOXELS)
    return [blocks.shifted(each, corner) for each in blocks.tiling(sides.tolist(), tile)]


class Features:
    """Those of one tile. Each is kept on the level that resolves it, and interpolated when it is asked for.

    A voxel's features do not depend on the tile. The image is mirrored beyond its faces.
    """

    def __init__(self, image: Microstructure, tile: Window, greys: Greys, device: str) -> None:
        cell = 2 ** (LEVELS[image.ndim] - 1)
        first, end = blocks.corner_of(tile), blocks.corner_of(tile) + blocks.sides_of(tile)
        self.tile, self._corner = tile, first // cell * cell - 6 * cell
        end = -(-end // cell) * cell + 6 * cell
        low, high = np.maximum(self._corner, 0), np.minimum(end, image.shape)
        values = channels_in(image, blocks.at_corner(low, high - low))
        for channel, mean, deviation in zip(values, greys.mean, greys.deviation, strict=True):
            channel -= mean
            channel /= deviation
        values[np.isnan(values)] = 0
        values = np.pad(values, [(0, 0), *zip(low - self._corner, end - high, strict=True)], "symmetric")
        self._levels = list(_levels(torch.from_numpy(values).to(device)))

    @property
    def scales(self) -> np.ndarray:
        """The side of each feature's cells, in voxels."""
        return np.repeat(2 ** np.arange(len(self._levels)), [len(level) for level in self._levels])

    def of(self, points: np.ndarray) -> Tensor:
        """(count, feature), for the image's voxels (count, ndim)."""
        finest = self._levels[0]
        places = (2 * (points - self._corner) + 1) / finest.shape[1:] - 1
        grid = torch.from_numpy(places[:, ::-1].astype(np.float32)).to(finest.device)
        grid = grid.reshape(*[1] * points.shape[1], *grid.shape)
        found = [functional.grid_sample(level[None], grid, align_corners=False) for level in self._levels]
        return torch.cat(found, 1).reshape(-1, len(points)).T

    def slabs(self) -> Iterator[tuple[Window, Tensor]]:
        """The tile in parts that the cache holds, each with its (voxel, feature)."""
        corner, sides = blocks.corner_of(self.tile), blocks.sides_of(self.tile).tolist()
        for part in blocks.tiling(sides, blocks.bounded(sides, SLAB_VOXELS)):
            slab = blocks.shifted(part, corner)
            window = blocks.shifted(slab, -self._corner)
            yield (
                slab,
                torch.cat([_enlarged(each, window, 2**k) for k, each in enumerate(self._levels)])
                .flatten(1)
                .T,
            )


def _enlarged(level: Tensor, window: Window, cell: int) -> Tensor:
    """Linearly interpolated onto the voxels of `window`."""
    if cell == 1:
        return level[:, *window]
    places = [
        (torch.arange(part.start, part.stop, device=level.device) + 0.5) / cell - 0.5 for part in window
    ]
    first = [(part.start - cell // 2) // cell for part in window]
    values = level[:, *(slice(at, part.stop // cell + 2) for at, part in zip(first, window, strict=True))]
    # Thin axes go first. Then the last, which is the slowest to gather, while there is still little.
    for axis in sorted(range(len(window), 0, -1), key=lambda axis: len(places[axis - 1]) > cell):
        own = places[axis - 1] - first[axis - 1]
        before, after = (values.index_select(axis, own.long() + step) for step in (0, 1))
        values = before.lerp_(after, own.frac().view(-1, *[1] * (len(window) - axis)))
    return values


def _levels(values: Tensor) -> Iterator[Tensor]:
    """Each level's (feature, *cells), from the standardised (channel, *voxels)."""
    ndim, axes = values.ndim - 1, range(1, values.ndim)
    energies: list[tuple[int, Tensor]] = []  # Each with the level of its band.
    for level in range(LEVELS[ndim]):
        smooth = _blurred(values)
        band, slopes = values - smooth, [_slope(smooth, axis) for axis in axes]
        steepness = _dot(slopes, slopes).sqrt_()
        energies = [(own, _blurred(energy)) for own, energy in energies if level <= own + AVERAGES]
        found = [smooth, band, steepness, *((energy + FAINT).log_() for _, energy in energies)]
        if level == 0:
            pairs = itertools.combinations_with_replacement(slopes, 2)
            tensor = torch.cat([_halved(_dot([a], [b])) for a, b in pairs])
            trace = _halved(steepness**2)
        elif level <= ORIENTED[-1]:
            tensor, trace = _blurred(tensor), _blurred(trace)
            found += [tensor / (trace + FAINT)] * (level in ORIENTED)
            tensor, trace = _halved(tensor), _halved(trace)
        yield torch.cat(found)
        energies += [(level, _dot([band], [band]))] * (level < BANDS)
        values, energies = _halved(smooth), [(own, _halved(energy)) for own, energy in energies]


def _dot(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """The sum of their products, also over the channels: (1, *cells)."""
    pairs = [pair for sides in zip(left, right, strict=True) for pair in zip(*sides, strict=True)]
    total = pairs[0][0] * pairs[0][1]
    for a, b in pairs[1:]:
        total.addcmul_(a, b)
    return total[None]


def _blurred(values: Tensor) -> Tensor:
    """By the binomial filter, whose σ is one cell. Sums of shifts are far quicker than convolutions."""
    for axis in range(1, values.ndim):
        total, side = values * (6 / 16), values.shape[axis]
        for shift, weight in ((1, 4 / 16), (2, 1 / 16)):
            for to, of in ((0, shift), (shift, 0)):
                total.narrow(axis, to, side - shift).add_(values.narrow(axis, of, side - shift), alpha=weight)
        values = total
    return values


def _slope(values: Tensor, axis: int) -> Tensor:
    slope, inner = torch.zeros_like(values), values.shape[axis] - 2
    torch.sub(values.narrow(axis, 2, inner), values.narrow(axis, 0, inner), out=slope.narrow(axis, 1, inner))
    return slope


def _halved(values: Tensor) -> Tensor:
    for axis in range(1, values.ndim):
        values = torch.add(
            *values.narrow(axis, 0, values.shape[axis] // 2 * 2).unflatten(axis, (-1, 2)).unbind(axis + 1)
        )
    return values.mul_(2.0 ** (1 - values.ndim))
