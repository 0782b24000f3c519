"""The parts that several kinds of report share."""

from collections.abc import Mapping, Sequence

import numpy as np

from recon.errors import by
from recon.image import Microstructure, blocks
from recon.image.microstructure import axis_names, number
from recon.reporting import pictures, plots
from recon.reporting.page import Picture, Section, Table

PICTURE_WIDTH, OUTLINE_WIDTH = 260, 712
SHOWN_OF_LAZY = {2: 640, 3: 320}  # Voxels along each side.
LEVEL_TASKS = {"split": "Learning to draw", "settle": "Learning to redraw", "level": "Learning to draw"}
STAGE_TITLES = {"gan": "Training the GAN", "energy": "Energy while annealing"}


def summary_of(image: Microstructure) -> str:
    size = f" of {by(f'{h:.4g}' for h in image.voxel_size)} µm" if image.voxel_size else ""
    rest = "" if image.inside is None else f", {100 * (1 - image.inside.mean()):.0f} % of them outside"
    return f"{by(image.shape)} voxels ({', '.join(axis_names(image.ndim))}){size}{rest}"


def slices(
    title: str, images: Mapping[str, Microstructure], values: np.ndarray | None, phase: float = 0
) -> Section:
    """Middle slices at one scale, and a 3D view of each volume. With no `values` they are grey."""
    images = {name: _middle_of(image) if image.is_lazy else image for name, image in images.items()}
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
                pixels = colours.take(np.searchsorted(values, plane), axis=0, mode="clip")
                if (inside := images[name].inside) is not None:
                    pixels[~pictures.middle_slice(inside, axis)[cut]] = pictures.OUTSIDE
            normal = f", normal to {'zyx'[axis]}" if array.ndim == 3 else ""
            size = images[name].voxel_size
            across = size[-2 if array.ndim == 3 and axis == 2 else -1] if size else None
            row.append(Picture.to_scale(pixels, name + normal, zoom, across))
        rows.append(row)
    if values is None:
        return Section(title, "All at one scale, and on one grey scale.", rows=rows)
    block = (slice(min(widest, pictures.LONGEST_BLOCK)),) * 3
    views = {
        n: pictures.shaded_view(i.largest_box()[block].where(phase)) for n, i in images.items() if i.ndim == 3
    }
    if views:
        scale = PICTURE_WIDTH / max(view.shape[1] for view in views.values())
        rows.append([Picture.of(view, f"{name}, a corner in 3D", scale) for name, view in views.items()])
    outside = " The outside is white." * any(image.inside is not None for image in images.values())
    return Section(title, f"All at one scale. Phase {number(phase)} is blue.{outside}", rows=rows)


def _middle_of(image: Microstructure) -> Microstructure:
    return image[blocks.middle(image.shape, [SHOWN_OF_LAZY[image.ndim]] * image.ndim)]


def the_image(image: Microstructure, phase: float) -> list[Section]:
    """One image's slices in a row, and how it was segmented."""
    shown = slices("The image", {"image": image}, image.values, phase)
    shown.rows = [[picture for row in shown.rows for picture in row]]
    return [shown, *segmentation(image)]


def flows(fields: Mapping[str, np.ndarray], caption: str = "{}") -> list[Picture]:
    """Of the `flux` and the `velocity`, whose names go into `caption`."""
    shots = []
    for name, field in fields.items():
        pixels = pictures.heat(np.linalg.norm(field, axis=0) if name == "velocity" else field)
        shots.append(Picture.of(pixels, caption.format(name), PICTURE_WIDTH / max(pixels.shape)))
    return shots


def segmentation(image: Microstructure | None) -> list[Section]:
    """How a grey or colour image was segmented, if it was."""
    if image is None or (record := image.provenance.segmentation) is None:
        return []
    pixels = pictures.outlined(record.picture, record.labels, record.inside)
    rows = [[Picture.of(pixels, "the outline of the phases", OUTLINE_WIDTH / max(pixels.shape))]]
    table = None
    if record.histogram:
        counts, edges, cuts, leeways = record.histogram
        shares, label = (
            counts / counts.sum(),
            "grey level" if record.picture.ndim == 2 else "unlikeness to the colour",
        )
        below = [np.interp(cuts + k * leeways, edges[1:], shares.cumsum()) for k in (0, -1, 1)]
        header = ["cut", "±", "fraction below it", "if it were so much lower", "or higher"]
        table = Table(header, np.transpose([cuts, leeways, *below]).tolist())
        curves = {
            ("Histogram", "log"): {"share": ((edges[1:] + edges[:-1]) / 2, np.where(shares, shares, np.nan))},
            ("Fraction below a cut", "linear"): {"fraction": (edges[1:], shares.cumsum())},
        }
        rows.append(
            [
                Picture(plots.plot(title, label, [curve], scales={"yscale": scale}, marks=cuts))
                for (title, scale), curve in curves.items()
            ]
        )
    note = f"{image.name} {record.account} Check that the red outline follows the features."
    return [Section("Segmentation", note, table, rows, record.doubts)]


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
        if not series:
            continue
        logged = np.concatenate([values for _, values in series.values()])
        scales = {"yscale": "log" if 0 < 100 * logged.min() < logged.max() else "linear"}
        named = {
            metric.replace("held_out", "held-out").replace("_", " "): points
            for metric, points in series.items()
        }
        drawn.append(Picture(plots.plot(stage_title(stage), "step", [named], scales=scales)))
    return [Section("The course of the run", rows=[drawn], is_folded=True)] if drawn else []


def stage_title(stage: str) -> str:
    """The name of a stage in words. Those of a pyramid's networks end in their level."""
    task, _, level = stage.rpartition("_")
    if task in LEVEL_TASKS and level.isdecimal():
        return (
            f"{LEVEL_TASKS[task]} {f'cells of {2 ** int(level)} voxels' if int(level) else 'single voxels'}"
        )
    return STAGE_TITLES.get(stage, stage.replace("_", " ").capitalize())
