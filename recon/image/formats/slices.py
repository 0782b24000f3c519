"""A volume saved as one file for each slice."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from recon.errors import ReconError, by, warn
from recon.image.formats.stored import Stored


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """slice2 before slice10."""

    def key(path: Path) -> list[int | str]:
        parts = re.split(r"([0-9]+)", str(path).lower())
        return [int(part) if at % 2 else part for at, part in enumerate(parts)]

    return sorted(paths, key=key)


def series_of(path: Path) -> str:
    """What the names of one stack's slices share."""
    return re.sub(r"[0-9]+", "#", str(path).lower())


def stack(paths: Sequence[Path], open_file: Callable[[Path], Stored]) -> Stored:
    paths = natural_order(paths)
    _warn_of_gaps(paths)
    first = open_file(paths[0])
    spatial = [at for at in range(len(first.shape)) if at != first.channel_axis]
    if sum(first.shape[at] > 1 for at in spatial) > 2:
        raise ReconError(f"{paths[0].name} is a volume, not a slice. Name one file.")

    def load_window(window: tuple[slice, ...] = (slice(None),)) -> np.ndarray:
        layers = []
        for path in paths[window[0]]:
            layer = open_file(path)
            if layer.shape != first.shape:
                sizes = [by(side for side in s.shape if side > 1) for s in (first, layer)]
                raise ReconError(
                    f"Its slices differ in size: {paths[0].name} is {sizes[0]} and {path.name} is "
                    f"{sizes[1]}. Remove or crop the odd ones."
                )
            layers.append(layer.load()[window[1:]].copy())
        return np.stack(layers)

    return replace(
        first,
        shape=(len(paths), *first.shape),
        load=load_window,
        load_window=load_window,
        channel_axis=None if first.channel_axis is None else first.channel_axis + 1,
        order=None,
        frame_axis=None,
        voxel_size=first.voxel_size and [first.voxel_size[0], *first.voxel_size],
    )


def _warn_of_gaps(paths: Sequence[Path]) -> None:
    numbers = [[int(n) for n in re.findall(r"[0-9]+", path.stem)] for path in paths]
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) == len(paths)]
    if not varying:
        return
    step = min(abs(b - a) for a, b in pairwise(varying[-1]))
    gaps = [
        f"{a + step}" + (f" to {b - step}" if b - a > 2 * step else "") + f" (after {path.name})"
        for (a, b), path in zip(pairwise(varying[-1]), paths, strict=False)
        if b - a > step
    ]
    if gaps:
        warn(f"Slices are missing: {', '.join(gaps[:8])}. The others were stacked with no gap.")
