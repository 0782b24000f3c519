"""`method=mps`: multiple-point statistics on multiple grids, conditioned on the coarse scan."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from recon import progress
from recon.data.pair import Pair
from recon.image.resampling import cubic, dyadic_cell
from recon.kernels.mps import multipoint
from recon.methods.core.arrays import Arrays
from recon.methods.core.upscaler import Upscaler
from recon.methods.mps.settings import MultiPointSettings
from recon.training.context import FitContext

SLAB_VOXELS = 1 << 22


class Pass(NamedTuple):
    """The nodes at `start` plus multiples of `period`, and the nearest nodes that are drawn before them."""

    start: np.ndarray
    period: int
    template: np.ndarray


def passes(ndim: int, factor: int, neighbours: int) -> list[Pass]:
    """From a grid about as coarse as the scan down to every voxel, halving the spacing each time."""
    top = dyadic_cell(factor)
    corners = np.array(list(itertools.product((0, 1), repeat=ndim)))
    grids = [(corners[0], top)]
    grids += [
        (corner * (top >> k + 1), top >> k) for k in range(top.bit_length() - 1) for corner in corners[:0:-1]
    ]
    found = []
    for turn, (start, period) in enumerate(grids):
        reach = 3 * period if ndim == 2 or not turn else 2 * period
        steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=ndim)))
        is_drawn = (steps % period == 0).all(axis=1) & (np.arange(len(steps)) < len(steps) // 2)
        for earlier, spacing in grids[:turn]:
            is_drawn |= ((start + steps - earlier) % spacing == 0).all(axis=1)
        nearest = np.argsort((steps[is_drawn] ** 2).sum(axis=1), kind="stable")[:neighbours]
        found.append(Pass(start, period, steps[is_drawn][nearest]))
    return found


class MultiPoint(Upscaler[MultiPointSettings]):
    Settings = MultiPointSettings
    trains_networks = False
    holds_of_image = "a table of the small patterns that recur in the fine image"

    @classmethod
    def learn(cls, pair: Pair, settings: MultiPointSettings, context: FitContext) -> Arrays:
        labels, phases, rng = (
            pair.data.images[0],
            pair.data.material.phases,
            np.random.default_rng(context.seed),
        )
        greys, schedule = (
            _classes(cubic(pair.low, pair.factor), settings),
            passes(labels.ndim, pair.factor, settings.neighbours),
        )
        rim = _rim(schedule)
        padded, keys, shares = np.pad(labels, rim, "symmetric"), [], []
        strides = np.array(padded.strides)
        with progress.track("count patterns", len(schedule)) as advance:
            for turn, (start, period, template) in enumerate(schedule):
                grid = tuple(slice(at, None, period) for at in start)
                count = labels[grid].size
                nodes = np.column_stack(
                    np.unravel_index(np.sort(rng.permutation(count)[: settings.events]), labels[grid].shape)
                )
                nodes = nodes * period + start
                contexts = greys[tuple(nodes.T)] + np.int64(256 * turn)
                seen = multipoint.pattern_keys(
                    padded.ravel(), (nodes + rim) @ strides, contexts, template @ strides
                )
                distinct, which = np.unique(seen, return_inverse=True)
                outcomes = which.reshape(seen.shape) * phases + labels[tuple(nodes.T)][:, None]
                counts = np.bincount(outcomes.ravel(), minlength=len(distinct) * phases).reshape(-1, phases)
                kept = counts.sum(axis=1) >= settings.replicas
                keys.append(distinct[kept])
                shares.append(counts[kept].cumsum(axis=1) / counts[kept].sum(axis=1, keepdims=True))
                advance(turn + 1)
        table = np.bincount(
            greys.ravel() * np.int32(phases) + labels.ravel(), minlength=settings.classes * phases
        )
        return {
            "keys": np.concatenate(keys),
            "cumulative": np.vstack(shares).astype(np.float32),
            "likeliest": table.reshape(-1, phases).argmax(axis=1).astype(np.uint8),
        }

    def enlarge(self, low: np.ndarray, rng: np.random.Generator, device: str) -> np.ndarray:
        schedule, table = (
            passes(low.ndim, self.factor, self.settings.neighbours),
            multipoint.hash_table(np.array(self.arrays["keys"])),
        )
        rim, shape, cumulative = (
            _rim(schedule),
            [side * self.factor for side in low.shape],
            np.array(self.arrays["cumulative"]),
        )
        greys = np.empty(shape, np.uint8)
        for rows in _slabs(shape, 1):
            greys[rows] = _classes(cubic(low, self.factor, rows=rows), self.settings)
        padded = np.pad(greys, rim, "symmetric")
        for layer in padded:  # Beyond the border, and until it is drawn, a voxel has its likeliest phase.
            layer[...] = self.arrays["likeliest"][layer]
        strides = np.array(padded.strides)
        with progress.track("upscale", len(schedule)) as advance:
            for turn, (start, period, template) in enumerate(schedule):
                for rows in _slabs(shape, period):
                    axes = [np.arange(at, side, period) for at, side in zip(start, shape, strict=True)]
                    nodes = np.ix_(axes[0][(axes[0] >= rows.start) & (axes[0] < rows.stop)], *axes[1:])
                    places = np.ravel(
                        sum((index + rim) * stride for index, stride in zip(nodes, strides, strict=True))
                    )
                    contexts, uniforms = (
                        greys[nodes].ravel() + np.int64(256 * turn),
                        rng.random(len(places), np.float32),
                    )
                    multipoint.simulate(
                        padded.ravel(), places, contexts, template @ strides, table, cumulative, uniforms
                    )
                advance(turn + 1)
        greys[...] = padded[(slice(rim, -rim),) * low.ndim]
        return greys


def _classes(grey: np.ndarray, settings: MultiPointSettings) -> np.ndarray:
    return np.clip((grey + 0.1) / 1.2 * settings.classes, 0, settings.classes - 1).astype(np.uint8)


def _rim(schedule: list[Pass]) -> int:
    return int(max(np.abs(each.template).max() for each in schedule))


def _slabs(shape: list[int], period: int) -> Iterator[slice]:
    layers = max(1, SLAB_VOXELS // int(np.prod(shape[1:]))) * period
    return (slice(at, at + layers) for at in range(0, shape[0], layers))
