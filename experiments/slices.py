"""3D from slices, judged against the volumes that the slices were cut from."""

import json
import sys
from pathlib import Path

import numpy as np
from harness import OUTPUTS, ROOT, image_path, kept, main, publish, published_rows, run_once
from judging import noted

import recon
from recon import descriptors, transport
from recon.evaluation.slice_limits import BENCHMARK
from recon.evaluation.subvolumes import windows

SIDE = 192
MATERIALS = ("berea", "ketton", "nmc", "separator")
FURTHER = ("sand-grey", "bilayer")  # For `patterns` alone.
ROCKS = ("berea", "ketton", "sand-grey")  # Only their permeability is of interest.
# How many samples, and of what side. The baselines are slow, or far off, so they get fewer and smaller ones.
SAMPLES = {"patterns": (4, SIDE), "slicegan": (2, 128), "anneal": (2, 128), "grf": (2, 128)}
FITTED = {
    "patterns": "the slices' patterns, which fix the fraction, the surface, and S2 and L in large part",
    "objects": "the slices' patterns",
    "slicegan": "the look of the slices and their S2",
    "anneal": "the curves in method.targets, by default S2 and L",
    "grf": "S2",
}
HEADER = [
    "method",
    "material",
    "slices",
    "tortuosity z, y, x",
    "their mean",
    "permeability",
    "Euler / real",
    "S2, L, C2",
]


def volume_of(name: str) -> recon.Microstructure:
    """With the pores as 0. The bilayer has a trend, so one of its layers is taken."""
    keys = (
        {"threshold": 79.281, "denoise": 0.6} if name == "sand-grey" else {}
    )  # Otsu's cut, after smoothing.
    labels = recon.read(image_path(name), **keys).labels()
    return recon.Microstructure(labels[:112] if name == "bilayer" else labels)


def slices_of(name: str) -> list[Path]:
    """On each axis, the slice whose fraction of pores is nearest to the volume's."""
    labels, paths = np.asarray(volume_of(name)), []
    for axis, normal in enumerate("zyx"):
        fractions = (labels == 0).mean(axis=tuple({0, 1, 2} - {axis}))
        nearest = labels.take(np.abs(fractions - fractions.mean()).argmin(), axis)
        paths.append(recon.write(OUTPUTS / "slices" / f"{name}-{normal}.tif", nearest))
    return paths


def properties_of(images: list[recon.Microstructure], is_rock: bool) -> dict[str, list[float] | float]:
    """Tortuosity is the mean fraction over the mean diffusivity, so that a blocked image counts."""
    masks = [image.mask(0) for image in images]
    factors = [transport.formation_factor(mask).values() for mask in masks]
    diffusivity = np.mean([[1 / factor if factor else 0 for factor in row] for row in factors], axis=0)
    return {
        "tortuosity": (np.mean([mask.mean() for mask in masks]) / diffusivity.clip(1e-9)).tolist(),
        "permeability": float(
            np.mean([transport.permeability(mask, "z")["z"] for mask in masks * is_rock] or 0)
        ),
        "euler": float(np.mean([descriptors.minkowski(mask)["euler"] for mask in masks])),
    }


def row_of(method: str, name: str, count: int) -> list[str]:
    volume, inputs = volume_of(name), slices_of(name)[:count]
    samples_count, side = SAMPLES[method]
    shape = np.minimum(volume.shape, side).tolist()
    words = [f"method={method}", f"n={samples_count}", "shape={}x{}x{}".format(*shape), "phase=0"]
    words += ["normals=[z,y,x]"] * (count == 3)
    folder, _ = kept("run", *inputs, *words, "properties=[]", "descriptors=c2")
    samples = sorted(folder.glob("samples/*.tif"))
    ours = noted(
        folder / "properties.json",
        lambda: properties_of([recon.read(path) for path in samples], name in ROCKS),
    )
    real = noted(
        OUTPUTS / "slices" / f"{name}-{side}.json",
        lambda: properties_of(windows(volume, shape, 8), name in ROCKS),
    )
    errors = json.loads((folder / "metrics.json").read_text())["errors"]
    return [
        method,
        name,
        str(count),
        ", ".join(map(off_by, ours["tortuosity"], real["tortuosity"])),
        off_by(np.mean(ours["tortuosity"]), np.mean(real["tortuosity"])),
        off_by(ours["permeability"], real["permeability"]) if name in ROCKS else "",
        f"{ours['euler']:.0f} / {real['euler']:.0f}",
        ", ".join(f"{errors[curve]:.1f}" for curve in ("s2", "lineal_path", "c2")) + " %",
    ]


def off_by(found: float, real: float) -> str:
    return "no path" if found > 1e5 else f"{100 * (found / real - 1):+.0f} %"


def transport_errors() -> None:
    rows = []
    for method in SAMPLES:
        for name in MATERIALS + FURTHER * (method == "patterns"):
            for count in (3, 1) if name == "berea" else (3,):
                rows.append(row_of(method, name, count))
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    publish_rows(rows)


def of_patterns() -> None:
    """Its rows alone."""
    rows = published_rows("slices")
    publish_rows([row_of("patterns", row[1], int(row[2])) if row[0] == "patterns" else row for row in rows])


def publish_rows(rows: list[list[str]]) -> None:
    publish("slices", HEADER, rows, measured=False)
    content = {"header": HEADER, "rows": rows, "fitted": FITTED}
    (ROOT / "recon" / "evaluation" / BENCHMARK).write_text(json.dumps(content, indent=1) + "\n")


def costs() -> None:
    fitted, _ = kept("fit", *slices_of("berea"), "normals=[z,y,x]")
    sample = run_once("sample", fitted / "model.safetensors", "n=1", f"shape={SIDE}")
    rows = [[f"berea, {SIDE}³", json.loads((fitted / "cost.json").read_text())["seconds"], *sample]]
    publish("slice_costs", ["whole processes", "fit (s)", "one sample (s)", "its GiB"], rows)


if __name__ == "__main__":
    main(transport_errors, of_patterns, costs)
