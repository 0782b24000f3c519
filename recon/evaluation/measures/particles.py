"""`descriptors=[particles]`"""

from collections.abc import Sequence

import numpy as np

from recon.descriptors.particles import label_particles, measure_particles
from recon.evaluation.measures.base import Measure, Measurement
from recon.image import Microstructure, blocks
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import axis_names
from recon.reporting import pictures

PLOT_STEP = 0.5  # In voxels.


class ParticleMeasure(Measure):
    name, title = "particles", "Particles"
    note = (
        "The pores or grains of the phase of interest, cut apart at their necks. Means are weighted by "
        "volume, and include the particles that the border cuts."
    )
    caption = "the particles in the middle slice"
    plot_labels = ("Share of the volume in larger particles", "equivalent diameter (voxels)")
    tested = {"particles": "mean"}  # noqa: RUF012

    def __init__(self, phase: float, periodic: bool) -> None:
        self.phase, self.periodic = phase, periodic

    def of(self, image: Microstructure, is_pictured: bool = True) -> Measurement:
        labels = label_particles(image.where(self.phase), self.periodic, image.voxel_size)
        columns = measure_particles(labels, self.periodic, image.voxel_size, image.inside)
        volumes, voxel = columns["volume"], min(image.voxel_size or [1.0])
        means = {
            name: float(np.average(columns[name], weights=volumes)) if len(volumes) else None
            for name in ("equivalent_diameter", "sphericity", "neighbours")
        }
        numbers = {
            "count": len(volumes),
            f"mean diameter ({'µm' if image.voxel_size else 'voxels'})": means["equivalent_diameter"],
            "mean sphericity": means["sphericity"],
            "mean number of neighbours": means["neighbours"],
        }
        shares = np.bincount((columns["equivalent_diameter"] / voxel / PLOT_STEP).astype(int), volumes, 1)
        larger = np.append(shares[::-1].cumsum()[::-1], 0) / (volumes.sum() or 1)
        return Measurement(
            {"phase": self.phase, "count": len(volumes), "volume_weighted_means": means},
            numbers,
            {"share": (PLOT_STEP * np.arange(len(larger)), larger)},
            pictures.labelled(pictures.middle_slice(labels)) if is_pictured else None,
            columns,
        )

    def pooled(self, found: Sequence[Measurement], image: LazyMicrostructure) -> Measurement:
        """The rows are those of all windows, at their places in the image."""
        result, scale = super().pooled(found, image), image.size_in_windows
        result.numbers["count"] = round(result.content["count"] * scale)
        result.content |= {"phase": self.phase, "count": result.numbers["count"]}
        result.arrays = {
            name: np.concatenate([each.arrays[name] for each in found]) for name in found[0].arrays
        }
        owners = np.repeat(range(len(found)), [len(each.arrays["label"]) for each in found])
        corners = np.array([blocks.corner_of(own) for own in blocks.spread(image.shape, image.window_shape)])
        for axis, offsets in zip(axis_names(image.ndim), (corners * (image.voxel_size or 1)).T, strict=True):
            result.arrays[axis] += offsets[owners]
        result.arrays |= {"label": np.arange(len(owners)) + 1, "window": owners}
        return result
