"""`descriptors=[particles]`"""

from collections.abc import Sequence

import numpy as np

from recon.descriptors.particles import label_particles, measure_particles
from recon.evaluation.measures.base import Measure, Measurement
from recon.evaluation.measures.labels import Label, Numbers, length_unit
from recon.evaluation.pieces import Pieces
from recon.image import Microstructure
from recon.image.microstructure import axis_names
from recon.reporting import pictures

PLOT_STEP = 0.5  # In voxels.
COUNT = Label("count", is_total=True)


class Particles(Measure):
    name, key = "particles", "descriptors"
    files = ("particles.csv",)
    note = (
        "The pores or grains of the phase of interest, cut apart at their necks unless the image numbers "
        "them. Means are weighted by volume, and include the particles that the border cuts."
    )
    caption = "the particles in the middle slice"
    plot_labels = ("Share of the volume in larger particles", "equivalent diameter (voxels)")
    tested = {"particles": "mean"}  # noqa: RUF012

    def pictured(self, image: Microstructure) -> Measurement:
        return self.of(image, is_pictured=True)

    def of(self, image: Microstructure, is_pictured: bool = False) -> Measurement:
        if (objects := image.provenance.objects) is None or self.phase != 1:
            labels = label_particles(image.where(self.phase), self.periodic, image.voxel_size, image.inside)
            stored = np.arange(1, labels.max() + 1)
        else:
            stored, labels = numbered(image, objects)
        columns = measure_particles(labels, self.periodic, image.voxel_size, image.inside)
        columns["label"] = stored
        volumes, voxel = columns["volume"], min(image.voxel_size or [1.0])
        means = {
            name: float(np.average(columns[name], weights=volumes)) if len(volumes) else None
            for name in ("equivalent_diameter", "sphericity", "neighbours")
        }
        numbers: Numbers = {
            COUNT: len(volumes),
            Label("mean diameter", unit=length_unit(image.voxel_size)): means["equivalent_diameter"],
            Label("mean sphericity"): means["sphericity"],
            Label("mean number of neighbours"): means["neighbours"],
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

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        """The rows are those of all pieces, at their places in their image."""
        result, scale = super().pooled(found, pieces), pieces.scale
        result.numbers[COUNT] = round(result.content["count"] * scale)
        if ends := result.intervals["count"]:
            result.intervals["count"] = None if pieces.are_whole else (ends[0] * scale, ends[1] * scale)
        result.content |= {"phase": self.phase, "count": result.numbers[COUNT]}
        result.arrays = {
            name: np.concatenate([each.arrays[name] for each in found]) for name in found[0].arrays
        }
        owners = np.repeat(range(len(found)), [len(each.arrays["label"]) for each in found])
        corners = pieces.corners * (pieces.images[0].voxel_size or 1)
        for axis, offsets in zip(axis_names(corners.shape[1]), corners.T, strict=True):
            result.arrays[axis] += offsets[owners]
        result.arrays |= {
            "label": np.arange(len(owners)) + 1,
            "image" if pieces.are_whole else "window": owners,
        }
        return result


def numbered(image: Microstructure, objects: Microstructure) -> tuple[np.ndarray, np.ndarray]:
    """The stored number of each object, and each voxel's place among them from 1. The background has 0."""
    data = np.asarray(objects) if image.inside is None else np.where(image.inside, objects, 0)
    present, own = np.union1d(data, np.zeros(1, data.dtype)), image.provenance.grains
    return present[1:] if own is None else own[present[1:] - 1], np.searchsorted(present, data).astype(
        np.int32
    )
