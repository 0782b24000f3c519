"""The descriptors by name: what each adds to descriptors.json, and which curves that holds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recon import descriptors as d
from recon.config import flatten
from recon.config.options import DescribeOptions
from recon.descriptors import within
from recon.descriptors.clusters import c2_of_labels, cluster_sizes, largest_share
from recon.descriptors.minkowski import functionals_within
from recon.descriptors.pore_size import distribution
from recon.errors import warn
from recon.image import Microstructure
from recon.image.masks import spacing_of
from recon.kernels import cuda
from recon.kernels.twins import Twins, porous_cube
from recon.progress import Stopwatch, note_device
from recon.reporting.plots import Series
from recon.resources import gpu_memory_shortfall, resolve_device, using_device

Entries = dict[str, Any]


@dataclass(frozen=True)
class Scope:
    """How to measure."""

    max_lag: int
    periodic: bool = False
    voxel_size: tuple[float, ...] | None = None
    connectivity: str = "faces"
    device: str = "cpu"
    seconds: Stopwatch = field(default_factory=Stopwatch)
    inside: np.ndarray | None = None  # Of the image in hand, if it has an outside.

    @classmethod
    def of(
        cls, options: DescribeOptions, max_lag: int, periodic: bool, image: Microstructure, seconds: Stopwatch
    ) -> "Scope":
        device = descriptor_device(options.device)
        return cls(max_lag, periodic, image.voxel_size, options.connectivity, device, seconds)

    @property
    def unit(self) -> str:
        return "µm" if self.voxel_size else "voxels"

    def step(self, direction: str) -> float:
        """The length of one lag along an axis, a diagonal such as `y-x`, or `radial`."""
        sizes = dict(zip("xyz", (self.voxel_size or (1.0,) * 3)[::-1], strict=False))
        if direction == "radial":
            return min(sizes.values())
        return float(np.linalg.norm([size for axis, size in sizes.items() if axis in direction]))


def _probability(descriptor: Callable[..., Any], mask: Any, scope: Scope, *more: Any) -> Any:
    options = (scope.max_lag, scope.periodic, *more)
    return (
        descriptor(mask, *options)
        if scope.inside is None
        else within.probability(descriptor, mask, scope.inside, *options)
    )


def per_pair_inside(curves: Any, scope: Scope) -> Any:
    """Probabilities of pairs along the axes, for those that are inside."""
    return (
        curves
        if scope.inside is None
        else within.ratio(curves, d.s2(scope.inside, scope.max_lag, scope.periodic))
    )


def _s2_axes(mask: Any, scope: Scope) -> Entries:
    return {"s2": _probability(d.s2, mask, scope)}


def _s2(mask: Any, scope: Scope) -> Entries:
    curves = _s2_axes(mask, scope)["s2"]
    curves["radial"] = _probability(d.s2_radial, mask, scope, scope.voxel_size)
    return {
        "s2": curves,
        "s2_diagonal": _probability(d.s2_diagonal, mask, scope),
        "correlation_length": correlation_lengths(curves, scope),
    }


def correlation_lengths(curves: Entries, scope: Scope) -> Entries:
    lags = {name: d.correlation_length(curve) for name, curve in curves.items()}
    return {name: lag and lag * scope.step(name) for name, lag in lags.items()}


def _c2(mask: Any, scope: Scope) -> Entries:
    labels = d.label_clusters(mask, scope.periodic, scope.connectivity)
    sizes = cluster_sizes(labels)
    return {
        "c2": per_pair_inside(c2_of_labels(labels, scope.max_lag, scope.periodic), scope),
        "clusters": len(sizes),
        "specks": int((sizes <= 2**mask.ndim).sum()),
        "connected_fraction": largest_share(sizes),
    }


def _chords(mask: Any, scope: Scope) -> Entries:
    inside = scope.inside
    found = (
        d.chords(mask, scope.periodic)
        if inside is None
        else within.whole_chords(mask, inside, scope.periodic)
    )
    return chord_entries({name: cuda.to_host(c) for name, c in found.items()}, scope)


def chord_entries(shares: Entries, scope: Scope) -> Entries:
    means = {name: c @ np.arange(len(c)) * scope.step(name) or None for name, c in shares.items()}
    return {"chords": shares, "mean_chord": means}


def _pore_size(mask: Any, scope: Scope) -> Entries:
    if scope.inside is not None:
        return {"pore_size": within.pore_size(mask, scope.inside, scope.periodic, scope.voxel_size)}
    return {"pore_size": d.pore_size(mask, scope.periodic, scope.voxel_size)}


def _surface_correlation(name: str, mask: Any, scope: Scope) -> Entries:
    if scope.inside is not None:
        return {
            name: within.surface_correlation(mask, scope.inside, scope.max_lag, scope.periodic, name == "fsv")
        }
    return {name: getattr(d, name)(mask, scope.max_lag, scope.periodic)}


def _local_thickness(mask: Any, scope: Scope) -> Entries:
    field = d.local_thickness(mask, scope.periodic, scope.voxel_size) if mask.any() else None
    width = 2 * spacing_of(scope.voxel_size, mask.ndim).min()
    return {"local_thickness": None if field is None else distribution(field[mask], width, "diameter")}


DESCRIPTORS: dict[str, Callable[[Any, Scope], Entries]] = {
    "s2": _s2,
    "c2": _c2,
    "lineal_path": lambda m, s: {"lineal_path": _probability(d.lineal_path, m, s)},
    "chords": _chords,
    "minkowski": lambda m, s: {
        "minkowski": functionals_within(m, s.inside, s.periodic, s.voxel_size, s.connectivity)
    },
    "representative_volume": lambda m, s: {"representative_volume": d.representative_volume(m)},
    "pore_size": _pore_size,
    "local_thickness": _local_thickness,
    "fss": lambda m, s: _surface_correlation("fss", m, s),
    "fsv": lambda m, s: _surface_correlation("fsv", m, s),
    "local_porosity": lambda m, s: {"local_porosity": d.local_porosity(m, None, s.periodic, s.connectivity)},
    "entropic": lambda m, s: {"entropic": d.entropic(m, None, s.periodic)},
}
QUICK = ("s2", "c2", "lineal_path", "chords", "minkowski", "representative_volume")
# These need whole cells or balls, so they are taken in the largest box of an image that has an outside.
IN_A_BOX = ("representative_volume", "local_thickness", "local_porosity", "entropic")
# At most, with the Fourier transforms of a whole image.
DEVICE_BYTES_A_VOXEL = 90
S2_ALONG_AXES = "s2_axes"  # The part of `s2` that errors are taken on, without the FFTs.


def measure(mask: Any, names: Sequence[str], scope: Scope) -> Entries:
    """The fraction and the descriptors `names` of one phase, with every array on the host.

    `mask` is on the host, or is a CuPy array or a tensor on the scope's GPU.
    """
    if shortfall := gpu_memory_shortfall(DEVICE_BYTES_A_VOXEL * math.prod(mask.shape), scope.device):
        warn(f"Descriptors are taken on the CPU, since this image {shortfall}.")
        scope, mask = replace(scope, device="cpu"), cuda.to_host(mask)
    with using_device(scope.device):
        placed = cuda.to_device(mask, scope.device)
        entries: Entries = {"fraction": d.fraction(placed)}
        for name in names:
            on_gpu = scope.device != "cpu" and KERNELS[name].agree_on(scope.device)
            placed_scope = scope if on_gpu else replace(scope, device="cpu")
            with scope.seconds.stage("s2" if name == S2_ALONG_AXES else name):
                note_device(placed_scope.device)
                entries |= _DESCRIPTORS[name](placed if on_gpu else cuda.to_host(mask), placed_scope)
        return on_host(entries)


def _numbers(name: str, device: str, side: int) -> list[np.ndarray]:
    entries = on_host(
        _DESCRIPTORS[name](cuda.to_device(porous_cube(side), device), Scope(side // 4, device=device))
    )
    return [np.nan_to_num(np.array(value, float), nan=-1) for _, value in flatten(entries)]


_DESCRIPTORS = DESCRIPTORS | {S2_ALONG_AXES: _s2_axes}
KERNELS = {
    name: Twins(f"the descriptor {name}", partial(_numbers, name), tolerance=1e-4) for name in _DESCRIPTORS
}


def measure_phase(image: Microstructure, value: float, names: Sequence[str], scope: Scope) -> Entries:
    """As `measure`, for the phase of an image that may have an outside. Such a one is measured on the CPU."""
    mask = image.where(value)
    if image.inside is None:
        return measure(mask, names, scope)
    inside = np.ascontiguousarray(image.inside)
    entries = measure(
        mask[image.box], [name for name in names if name in IN_A_BOX], replace(scope, periodic=False)
    )
    entries |= measure(
        mask, [name for name in names if name not in IN_A_BOX], replace(scope, device="cpu", inside=inside)
    )
    return entries | {"fraction": np.count_nonzero(mask) / np.count_nonzero(inside)}


def on_host(entry: Any) -> Any:
    if isinstance(entry, dict):
        return {key: on_host(value) for key, value in entry.items()}
    return cuda.to_host(entry) if cuda.on_device(entry) else entry


class Panel(NamedTuple):
    """One plot of an entry. `x` is the key of its abscissa, or None for the lag."""

    path: str
    title: str
    x: str | None = None
    x_label: str = "distance ({unit})"
    only: tuple[str, ...] = ()
    has_error: bool = False  # Whether a comparison gives one, beside those of `metric_errors.HEADLINE`.


PANELS = (
    Panel("s2", "Two-point probability S2"),
    Panel("s2_diagonal", "S2 along the diagonals"),
    Panel("c2", "Two-point cluster function C2"),
    Panel("lineal_path", "Lineal path L"),
    Panel("chords", "Share of chords", None, "length ({unit})", has_error=True),
    Panel(
        "pore_size",
        "Pore-size density",
        "radius",
        "distance to a wall ({unit})",
        ("density",),
        has_error=True,
    ),
    Panel(
        "local_thickness", "Local thickness", "diameter", "diameter ({unit})", ("density",), has_error=True
    ),
    Panel("fss", "Surface-surface Fss", has_error=True),
    Panel("fsv", "Surface-volume Fsv", has_error=True),
    Panel("representative_volume", "Scatter of the fraction", "side", "window (voxels)"),
    Panel("local_porosity.distribution", "Local porosity, by cell side", "porosity", "porosity"),
    Panel("local_porosity.percolation_probability", "Local percolation", "porosity", "porosity"),
    Panel("local_porosity.percolating", "Percolating cells", "side", "cell (voxels)"),
    Panel("entropic", "Entropic descriptors", "side", "cell (voxels)", has_error=True),
)


def curves(entries: Entries, scope: Scope) -> Iterator[tuple[Panel, Series]]:
    """Each panel that `entries` has data for, with its curves as (x, y)."""
    for panel in PANELS:
        name, _, part = panel.path.partition(".")
        if not (entry := entries.get(name)):
            continue
        ys = {
            key: np.array(y, float)
            for key, y in (entry[part] if part else entry).items()
            if key != panel.x and (key in panel.only or not panel.only)
        }
        yield panel, {
            key: (np.array(entry[panel.x]) if panel.x else np.arange(len(y)) * scope.step(key), y)
            for key, y in ys.items()
        }  # fmt: skip


def descriptor_device(device: str) -> str:
    """Descriptors use a GPU only if CuPy is there to drive it."""
    resolved = resolve_device(device)
    return resolved if resolved != "cpu" and cuda.has_cupy(resolved) else "cpu"
