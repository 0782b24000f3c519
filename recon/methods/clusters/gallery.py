"""What `method=clusters` adds to the report."""

from collections.abc import Sequence

import numpy as np

from recon import descriptors
from recon.descriptors.entropic import TRIPLET
from recon.evaluation.catalogue import Series
from recon.methods.clusters.library import Cluster, clusters_of
from recon.reporting import pictures, plots
from recon.reporting.page import Picture, Section


def gallery(
    pairs: Sequence[Sequence[Cluster]],
    volumes: Sequence[int],
    sides: np.ndarray,
    wanted: np.ndarray,
    masks: Sequence[np.ndarray],
) -> Section:
    zoom = min(4.0, 120 / max(max(pair[0].mask.shape) for pair in pairs))
    shots = [
        Picture.of(_side_by_side(pair), f"{pair[0].volume} voxels", zoom / (pair[0].mask.ndim - 1))
        for pair in pairs
    ]
    edges = np.geomspace(1, max(volumes) + 1, 40)

    def sizes(found: Sequence[int]) -> Series:
        return {"share": (edges, (np.array(found)[:, None] <= edges).mean(axis=0))}

    found = [sizes([cluster.volume for cluster in clusters_of(mask)] or [0]) for mask in masks]
    drawn = [
        Picture(
            plots.plot("Share of clusters up to a size", "voxels", [sizes(volumes)], found, {"xscale": "log"})
        )
    ]
    kept = sides <= min(masks[0].shape)
    if kept.any():
        target = {name: (sides[kept], curve[kept]) for name, curve in zip(TRIPLET, wanted, strict=True)}
        measured = [descriptors.entropic(mask, sides[kept].tolist()) for mask in masks]
        curves = [{name: (sides[kept], each[name]) for name in TRIPLET} for each in measured]
        drawn.append(Picture(plots.plot("Entropic descriptors", "cell (voxels)", [target], curves)))
    return Section(
        "Clusters",
        "In each pair the real cluster is on the left, and its synthetic twin on the right."
        if len(pairs[0]) == 2
        else "These are some of the synthetic twins.",
        rows=[shots, drawn],
    )


def account_of_copies(copies: np.ndarray, volumes: Sequence[int]) -> str:
    """`copies` says of each twin whether it is one."""
    return (
        f"{copies.sum()} of the {len(copies)} twins are copies of their inclusions, perhaps turned or "
        f"mirrored. They hold {100 * (copies @ volumes) / sum(volumes):.1f} % of the phase."
    )


def _side_by_side(pair: Sequence[Cluster]) -> np.ndarray:
    colours = np.array([(255, 255, 255), pictures.INTEREST], np.uint8)
    views = [pictures.shaded_view(c.mask) if c.mask.ndim == 3 else colours[c.mask.astype(int)] for c in pair]
    height = max(map(len, views))
    return np.hstack(
        [np.pad(view, ((height - len(view), 0), (0, 2), (0, 0)), constant_values=255) for view in views]
    )
