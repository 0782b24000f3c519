"""The descriptors of a lazy image: exact where they stream, and from evenly spread windows where not."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from recon import cluster
from recon.descriptors.streaming import STREAMED, StreamedCounts
from recon.evaluation import catalogue
from recon.evaluation.catalogue import S2_ALONG_AXES, Entries, Scope
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import pooled
from recon.image import Microstructure, blocks
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import number
from recon.reporting.page import Section

COUNTS = ("clusters", "specks")  # These grow with the volume.


def measure_phases(
    image: Microstructure, values: Sequence[float], names: Sequence[str], scope: Scope
) -> dict[float, Entries]:
    """As `catalogue.measure_phase` for each of `values`, and for any image."""
    if isinstance(image, LazyMicrostructure):
        return measure_lazily(image, values, names, scope)[0]
    scope = replace(scope, device=catalogue.descriptor_device(cluster.device_here(scope.device)))
    return {value: catalogue.measure_phase(image, value, names, scope) for value in values}


def measure_lazily(
    image: LazyMicrostructure,
    values: Sequence[float],
    names: Sequence[str],
    scope: Scope,
    crossed: bool = False,
) -> tuple[dict[float, Entries], Entries]:
    """The entries of each phase and, if `crossed`, the cross-correlations of each pair."""
    windowed = in_windows(image, names)
    streamed = {
        "s2" if name == S2_ALONG_AXES else name for name in names if name == "s2" or name not in windowed
    }
    with scope.seconds.stage("stream"):
        counts = StreamedCounts(
            image, values, streamed, scope.max_lag, scope.periodic, crossed, scope.voxel_size
        )
    phases = _in_windows(image, values, windowed, scope)
    for value, entries in phases.items():
        entries["fraction"] = counts.fraction(value)
        if "s2" in streamed:
            entries["s2"] = curves = entries.get("s2", {}) | counts.correlation(value, value)
            if "s2" in names:
                entries["correlation_length"] = catalogue.correlation_lengths(curves, scope)
        if "lineal_path" in streamed:
            entries["lineal_path"] = counts.lineal_path(value)
        if "chords" in streamed:
            entries |= catalogue.chord_entries(counts.chords(value), scope)
        if "minkowski" in streamed:
            entries["minkowski"] = counts.minkowski(value, scope.connectivity)
    pairs = itertools.combinations(values, 2) if crossed else ()
    return phases, {f"{number(a)},{number(b)}": counts.correlation(a, b) for a, b in pairs}


def in_windows(image: LazyMicrostructure, names: Sequence[str]) -> list[str]:
    """`s2` is among them for its radial and diagonal curves. Streamed chords know of no outside."""
    exact = {*STREAMED, S2_ALONG_AXES} - {"s2", "chords" if image.outline else ""}
    return [name for name in names if name not in exact]


def record(image: LazyMicrostructure, names: Sequence[str]) -> Entries:
    """For the JSON file. `names` are of what is taken in windows."""
    listed = [
        entry for name in names for entry in (("s2.radial", "s2_diagonal") if name == "s2" else (name,))
    ]
    return {
        "shape": image.window_shape,
        "corners": [blocks.corner_of(place) for place in image.places],
        "of": listed,
    }


def section(images: Sequence[Microstructure], has_descriptors: bool = True) -> list[Section]:
    """Says what was taken in windows, if any of `images` is lazy."""
    large = {image.name: image for image in images if isinstance(image, LazyMicrostructure)}
    if not large:
        return []
    first = next(iter(large.values()))
    windows = Pieces([first])
    note = f"Read part by part: {', '.join(large)}. "
    if has_descriptors:
        note += (
            "The fraction, S2 along the axes, the lineal path, the chords and the Minkowski functionals are "
            f"exact, and of every voxel. Everything else is estimated from {windows}, and numbers of "
            "clusters and particles are scaled up from those. The pictures show the middle."
        )
    else:
        note += (
            "The fraction and the percolation are of every voxel. The properties are estimates from "
            f"{windows}, with 95 % intervals."
        )
    return [Section("Large images", note)]


def _in_windows(
    image: LazyMicrostructure, values: Sequence[float], names: Sequence[str], scope: Scope
) -> dict[float, Entries]:
    if not names:
        return {value: {} for value in values}
    shape = image.window_shape
    window_scope = replace(
        scope, periodic=scope.periodic and shape == image.shape, max_lag=min(scope.max_lag, min(shape) - 1)
    )
    measure = partial(measure_phases, values=values, names=names, scope=window_scope)
    found = list(cluster.mapped(measure, image.windows(), side_by_side=False))
    phases = {value: pooled([each[value] for each in found]) for value in values}
    for entries in phases.values():
        for name in entries.keys() & set(COUNTS):
            entries[name] = round(entries[name] * image.size_in_windows)
        if "s2" in entries:  # A window may be too small for the longest lags.
            widths = (0, scope.max_lag - window_scope.max_lag)
            entries["s2"]["radial"] = np.pad(entries["s2"]["radial"], widths, constant_values=np.nan)
    return phases
