"""The parts that several kinds of report share."""

from collections.abc import Mapping, Sequence

import numpy as np

from recon.errors import by
from recon.image import Microstructure
from recon.image.microstructure import axis_names, number
from recon.reporting import pictures, plots
from recon.reporting.page import Picture, Section

PICTURE_WIDTH = 260


def summary_of(image: Microstructure) -> str:
    size = f" of {by(f'{h:.4g}' for h in image.voxel_size)} µm" if image.voxel_size else ""
    return f"{by(image.shape)} voxels ({', '.join(axis_names(image.ndim))}){size}"


def slices(
    title: str, images: Mapping[str, Microstructure], values: np.ndarray | None, phase: float = 0
) -> Section:
    """Middle slices at one scale, and a 3D view of each volume. With no `values` they are grey."""
    arrays = {name: np.asarray(image) for name, image in images.items()}
    first, is_volume = next(iter(arrays.values())), any(a.ndim == 3 for a in arrays.values())
    # The first image is the original. No more of it is shown than there is of the others.
    widest = np.max([a.shape[-2:] for a in list(arrays.values())[1:] or [first]])
    rows, cut = [], (slice(widest),) * 2
    zoom = PICTURE_WIDTH / min(widest, pictures.LONGEST_SLICE)
    for axis in range(3 if is_volume else 1):
        row = []
        for name, array in arrays.items():
            plane = pictures.middle_slice(array, axis)[cut]
            if values is None:
                pixels = pictures.greys(plane, first.min(), first.max())
            else:
                colours = pictures.palette(len(values), int(np.searchsorted(values, phase)))
                pixels = colours[np.searchsorted(values, plane)]
            normal = f", normal to {'zyx'[axis]}" if array.ndim == 3 else ""
            row.append(Picture.of(pixels, name + normal, zoom))
        rows.append(row)
    if values is None:
        return Section(title, "All at one scale, and on one grey scale.", rows=rows)
    block = (slice(min(widest, pictures.LONGEST_BLOCK)),) * 3
    views = {n: pictures.shaded_view(a[block] == phase) for n, a in arrays.items() if a.ndim == 3}
    if views:
        scale = PICTURE_WIDTH / max(view.shape[1] for view in views.values())
        rows.append([Picture.of(view, f"{name}, a corner in 3D", scale) for name, view in views.items()])
    return Section(title, f"All at one scale. Phase {number(phase)} is blue.", rows=rows)


def history(records: Mapping[str, Sequence[tuple[int, float]]]) -> list[Section]:
    """What a method logged, one plot for each stage, or one for all samples' energies."""
    stages: dict[str, plots.Series] = {}
    for name, points in records.items():
        stage, _, metric = name.partition("/")
        if len(points) > 1 and len(stages.setdefault(stage, {})) < 8:
            steps, values = np.array(points).T
            stages[stage][metric] = (steps, values)
    drawn = []
    for stage, series in stages.items():
        positive = all((values > 0).all() for _, values in series.values())
        scales = {"yscale": "log" if positive else "linear"}
        drawn.append(Picture(plots.plot(stage, "step", [series], scales=scales)))
    return [Section("The course of the run", rows=[drawn])] if drawn else []
