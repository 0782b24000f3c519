"""The manual's pictures, made from the built-in examples with default settings unless they say so."""

import tempfile
from collections.abc import Mapping
from functools import cache

import numpy as np
import trimesh
from harness import ROOT, main
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from PIL import Image

import recon
from recon.image.formats.omezarr import TILE
from recon.image.resampling import block_means, cubic
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.pyramid.sampling.state import trimmed
from recon.reporting import pictures

SIDE = 192  # Of the slices that are shown.
PORE, SOLID = np.array(pictures.INTEREST), np.array(pictures.OTHERS[0])


def save(name: str, panels: Mapping[str, np.ndarray]) -> None:
    """A row of pictures with their titles. Each is colours, or the share of each pixel that is dark."""
    figure = Figure(figsize=(2.4 * len(panels), 2.65), dpi=110, layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        if pixels.ndim == 2:
            pixels = (SOLID + pixels[..., None] * (PORE - SOLID)).astype(np.uint8)
        axes.imshow(pixels, interpolation="nearest" if max(pixels.shape) < 260 else "antialiased")
        axes.set_title(title, fontsize=11)
        axes.axis("off")
    path = ROOT / "docs" / "pictures" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def grey(plane: np.ndarray) -> np.ndarray:
    return np.dstack([pictures.greys(np.asarray(plane), 40, 200)] * 3)


def flux(pores: np.ndarray) -> np.ndarray:
    return pictures.heat(recon.transport.diffuse(pores, "z", fields=True).flux)


def cuts(volume: recon.Microstructure) -> dict[str, np.ndarray]:
    return {
        f"sample, across {axis}": pictures.middle_slice(volume.mask(0), at) for at, axis in enumerate("zyx")
    }


@cache
def section() -> recon.Microstructure:
    return recon.read("example:section")


def overview() -> None:
    (volume,) = recon.fit(section(), "patterns").sample(1, (96, 96, 96))
    plane, pores = section().mask(0)[:96, :96], volume.mask(0)
    save(
        "overview",
        {
            "part of one slice": plane,
            "the pores of a volume": pictures.shaded_view(pores, 3),
            "diffusion through them": flux(pores),
        },
    )
    save("patterns", {"original": plane} | cuts(volume))


def objects() -> None:
    kinds = {
        "platelets": (0.3, {"radius": 9, "aspect": 0.25, "orientation": [8, 1, 1]}),
        "fibres": (0.15, {"kind": "fibres", "radius": 3, "orientation": [1, 9, 9], "waviness": 0.2}),
        "foam": (0.1, {"kind": "foam", "radius": 18, "nodes": 0.2}),
        "cells": (0.7, {"kind": "cells", "radius": 18, "rounding": 0.2}),
        "sheets": (0.35, {"kind": "sheets", "radius": 8}),
    }
    drawn = {
        name: recon.fit(method="objects", fraction=fraction, **keys).sample(1, 96)[0].mask(1)
        for name, (fraction, keys) in kinds.items()
    }
    save("objects", {name: pictures.shaded_view(mask, 3) for name, mask in drawn.items()})


def from_a_scan() -> None:
    scan = recon.read("example:scan")
    phases = recon.describe(scan, descriptors="chords").image
    model = recon.fit(phases)
    samples = {f"sample {k}": sample.mask(0)[48] for k, sample in enumerate(model.sample(2))}
    save("scan", {"the scan": grey(scan[48]), "its pores": phases.mask(0)[48]} | samples)

    steered = {
        tau: model.sample(1, target={"tortuosity": {"z": tau}}, fraction="exact")[0] for tau in (2.5, 5)
    }
    save("targets", {f"tortuosity {tau:g}": flux(sample.mask(0)) for tau, sample in steered.items()})

    with tempfile.TemporaryDirectory() as out:
        (sample,) = model.sample(1, (32, TILE[3] + 80, TILE[3] + 80), format="zarr", out=out)
    plane = sample.mask(0)[16, -160:, -160:]
    lined = (SOLID + plane[..., None] * (PORE - SOLID)).astype(np.uint8)
    lined[80] = lined[:, 80] = pictures.OUTLINE
    save("tiles", {"where four tiles meet": plane, "with their faces marked": lined})


def mesh() -> None:
    image = recon.read("example:sandstone", crop=36)
    with tempfile.TemporaryDirectory() as folder:
        surface = trimesh.load_mesh(recon.export(image, f"{folder}/pores.stl"))
    voxels = trimesh.voxel.VoxelGrid(image.mask(0).T).as_boxes()
    save("mesh", {"voxels": rendered(voxels), "the surface": rendered(surface)})


def rendered(solid: trimesh.Trimesh) -> np.ndarray:
    """Its triangles from the back to the front, lit from above."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    turn = trimesh.transformations.euler_matrix(-1.05, 0, 0.6, "rxyz")[:3, :3]
    triangles, normals = solid.triangles @ turn.T, solid.face_normals @ turn.T
    order = np.argsort(triangles[..., 2].mean(axis=1))
    order = order[normals[order, 2] > 0]
    colours = (0.35 + 0.65 * (normals[order] @ [0.3, 0.5, 0.8]).clip(0))[:, None] * (0.5, 0.73, 1)
    figure = Figure(figsize=(5, 5))
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal")
    axes.add_collection(
        PolyCollection(triangles[order, :, :2], facecolors=colours, edgecolors=colours, lw=0.2)
    )
    axes.autoscale()
    axes.axis("off")
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def flow() -> None:
    image = recon.read("example:inclusions")
    samples = {name: recon.fit(image, name).sample(1, SIDE)[0].mask(255) for name in ("flow", "pyramid")}
    save("flow", {"original": image.mask(255)[:SIDE, :SIDE]} | samples)


def pyramid() -> None:
    model = recon.fit(section(), "pyramid")
    top, state = model._top(SampleSpec((SIDE, SIDE)), 0)
    levels = {}
    for depth, grid in model.cascade.descend(top, state):
        shares = model.cascade.splitters[depth].level.child_codes[trimmed(grid, state.margin(depth)), 0]
        levels[f"cells of {2**depth} pixels" if depth else "the sample"] = shares
    save("pyramid", levels | {"original": section().mask(0)[:SIDE, :SIDE]})


def methods() -> None:
    original = section().mask(0)[:SIDE, :SIDE]
    for method in ("grf", "anneal", "tree", "ssae"):
        save(
            method, {"original": original, "sample": recon.fit(section(), method).sample(1, SIDE)[0].mask(0)}
        )
    particles = recon.read("example:inclusions")
    save(
        "clusters",
        {"original": particles.mask(255), "sample": recon.fit(particles, "clusters").sample(1)[0].mask(255)},
    )


def gans() -> None:
    original = section().mask(0)[:SIDE, :SIDE]
    early, late = (
        recon.fit(section(), "dcgan", **keys).sample(1, SIDE)[0].mask(0) for keys in ({"steps": 20}, {})
    )
    save("dcgan", {"original": original, "sample": late})
    save("training", {"original": original, "after 20 steps": early, "the default fit": late})
    (volume,) = recon.fit(section(), "slicegan").sample(1, 96)
    save("slicegan", {"original": original[:96, :96]} | cuts(volume))


def upscaling() -> None:
    """Each model learns from one part of an image, and enlarges another."""
    learnt, truth = section()[:256], section()[256:, :128]
    coarse = block_means(np.asarray(truth), 4)
    for name, method in (("upscale", "pyramid"), ("mps", "mps")):
        result = recon.upscale(coarse, learnt, method=method, factor=4)
        panels = {"coarse": 1 - coarse / 255, "cubic, thresholded": cubic(coarse, 4) < 128}
        save(name, panels | {f"{method}, ×4": result.mask(0), "truth": truth.mask(0)})
    scan = recon.read("example:scan")
    coarse = block_means(np.asarray(scan[64:]), 4)
    result = recon.upscale(coarse, scan[:64], method="lssr", factor=4)
    panels = {"coarse": coarse[4], "cubic": cubic(coarse, 4)[17], "lssr, ×4": result[17], "truth": scan[81]}
    save("lssr", {title: grey(plane) for title, plane in panels.items()})


if __name__ == "__main__":
    main(overview, objects, from_a_scan, mesh, flow, pyramid, methods, gans, upscaling)
