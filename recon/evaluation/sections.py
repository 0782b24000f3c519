"""The parts that several kinds of report share."""

from collections.abc import Mapping, Sequence

import numpy as np

from recon.descriptors.minkowski import DENSITIES
from recon.errors import by
from recon.evaluation import catalogue, figures, pictures
from recon.evaluation.catalogue import Entries, Scope
from recon.evaluation.report import Picture, Section
from recon.image import Microstructure
from recon.image.microstructure import axis_names, number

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


def curves(
    title: str, scope: Scope, originals: Sequence[Entries], samples: Sequence[Entries] = ()
) -> Section:
    found = [[dict(catalogue.curves(e, scope)) for e in group] for group in (originals, samples)]
    plots = []
    for panel in catalogue.PANELS:
        lines, bands = ([each[panel] for each in group if panel in each] for group in found)
        if lines:
            label = panel.x_label.format(unit=scope.unit)
            plots.append(Picture(figures.plot(panel.title, label, lines, bands)))
    note = "The samples' mean is dashed, and the band holds all of them." if samples else ""
    return Section(title, note, rows=[plots])


def threshold_plots(original: Entries, samples: Sequence[Entries] = ()) -> list[Picture]:
    """The Minkowski functionals of a grey image against the threshold."""
    plots = []
    for name in DENSITIES:
        first, *others = ({name: (each["threshold"], each[name])} for each in (original, *samples))
        title = name.replace("_", " ").capitalize()
        plots.append(Picture(figures.plot(title, "threshold", [first], others)))
    return plots


def history(records: Mapping[str, Sequence[tuple[int, float]]]) -> list[Section]:
    """What a method logged, one plot for each stage, or one for all samples' energies."""
    stages: dict[str, catalogue.Series] = {}
    for name, points in records.items():
        stage, _, figure = name.partition("/")
        if len(points) > 1 and len(stages.setdefault(stage, {})) < 8:
            steps, values = np.array(points).T
            stages[stage][figure] = (steps, values)
    plots = []
    for stage, series in stages.items():
        positive = all((values > 0).all() for _, values in series.values())
        scales = {"yscale": "log" if positive else "linear"}
        plots.append(Picture(figures.plot(stage, "step", [series], scales=scales)))
    return [Section("The course of the run", rows=[plots])] if plots else []
