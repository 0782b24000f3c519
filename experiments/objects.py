"""Models of objects: how well they are found, how their samples conduct, and how quickly they are drawn."""

import json
from collections import Counter
from typing import Any

import numpy as np
from harness import OUTPUTS, image_path, kept, main, publish, run_once, warm
from judging import noted, scores
from peers import peer
from slices import SIDE, off_by, slices_of, volume_of

import recon
from recon import descriptors, mechanics, transport
from recon.evaluation.subvolumes import windows

SAMPLES = ("n=4", f"shape={SIDE}x{SIDE}x{SIDE}", "properties=[]")
KINDS, TRIALS = ("grains", "fibres", "foam", "cells", "sheets"), 30
SOLID = [(0, 0), (1.0, 0.5)]  # The bulk and the shear modulus of the pores and of the struts.
PORESPY = """
    import porespy
    g = porespy.generators
    jobs = {
        "grains": lambda side: g.overlapping_spheres([side] * 3, r=8, porosity=0.6, seed=0),
        "fibres": lambda side: g.cylinders([side] * 3, r=4, porosity=0.8, phi_max=90, seed=0),
    }
    for job in jobs.values():
        job(128)
    result = {name: timed(lambda: job(512))[0] for name, job in jobs.items()}
"""


def tortuosity(masks: list[np.ndarray], axes: str) -> float:
    found = [transport.diffuse(mask, axis).conductivity for mask in masks for axis in axes]
    return float(np.mean(masks) / np.mean(found))


def young(masks: list[np.ndarray]) -> float:
    """Of the middles of 96³, whose solves are quick."""
    middles = [mask[48:144, 48:144, 48:144].astype(np.uint8) for mask in masks]
    return float(np.mean([mechanics.elasticity(middle, SOLID).youngs_modulus for middle in middles]))


FIGURES = {
    ("fibres", 3): {
        "the fibres' tortuosity along their plane": lambda masks: tortuosity(masks, "yx"),
        "across it": lambda masks: tortuosity(masks, "z"),
        "the pores' tortuosity": lambda masks: tortuosity([~mask for mask in masks[:2]], "zy"),
        "permeability across the plane": lambda masks: np.mean(
            [transport.permeability(~mask, "z")["z"] for mask in masks]
        ),
    },
    ("foam", 1): {"the struts' tortuosity": lambda masks: tortuosity(masks, "zyx"), "Young's modulus": young},
}


def from_slices() -> None:
    rows = []
    for (name, count), figures in FIGURES.items():
        folder, _ = kept("run", *slices_of(name)[:count], *["normals=[z,y,x]"] * (count == 3), *SAMPLES)
        samples = [recon.read(path).mask(1) for path in sorted(folder.glob("samples/*.tif"))]
        real = [window.mask(1) for window in windows(volume_of(name), samples[0].shape, 4)]
        for figure, work in figures.items():
            ours, theirs = (
                noted(home / f"{name}, {figure}.json", lambda: work(masks))  # noqa: B023
                for home, masks in ((folder, samples), (OUTPUTS / "slices", real))
            )
            rows.append([name, count, figure, ours, theirs, off_by(ours, theirs)])
    publish(
        "objects_from_slices", ["material", "slices", "", "samples", "real", "error"], rows, measured=False
    )


def from_a_volume() -> None:
    folder, record = kept("run", image_path("fibres"), "method=objects", *SAMPLES)
    found, samples = json.loads((folder / "metrics.json").read_text()), sorted(folder.glob("samples/*.tif"))
    ours, real = (
        np.mean([descriptors.orientation(recon.read(path).mask(255))["fibres"] for path in paths], axis=0)
        for paths in (samples, [image_path("fibres")])
    )
    score = scores(image_path("fibres"), samples, 255)
    row = [found["objects"]["kind"], found["objects"]["diameter"] / 2, np.abs(ours - real).max()]
    row += [f"{score['walls']:.0f}", f"{score['shapes']:.0f}", record["seconds"]["fit"]]
    header = [
        "kind",
        "radius† (4.5)",
        "the orientation tensor's largest error†",
        "walls",
        "shapes",
        "fit (s)",
    ]
    publish("objects_from_a_volume", header, [row])


def random_keys(kind: str, rng: np.random.Generator) -> dict[str, Any]:
    draw, tensor = rng.uniform, np.exp(rng.normal(0, 1, 3)).tolist()
    shaped = {"spread": draw(0, 0.3), "packed": bool(rng.integers(2))}
    keys: dict[str, dict[str, Any]] = {
        "grains": {"radius": draw(6, 12), "fraction": draw(0.2, 0.35), "aspect": draw(0.25, 1.3), **shaped},
        "fibres": {"radius": draw(2.5, 5), "fraction": draw(0.1, 0.3), "waviness": draw(0, 0.25), **shaped},
        "foam": {
            "radius": draw(16, 26),
            "fraction": draw(0.1, 0.25),
            "regularity": draw(),
            "flatness": draw(),
        },
        "cells": {
            "radius": draw(14, 26),
            "fraction": draw(0.65, 0.85),
            "regularity": draw(),
            "rounding": draw(0, 0.3),
        },
        "sheets": {
            "radius": draw(6, 12),
            "fraction": draw(0.3, 0.6),
            "extent": draw(1.5, 5),
            "forking": draw(),
        },
    }
    if kind == "foam" and rng.random() < 0.35:
        return {"closed": True, "radius": draw(16, 26), "fraction": draw(0.22, 0.35), "regularity": draw()}
    return keys[kind] | ({"orientation": tensor} if kind in ("grains", "fibres", "sheets") else {})


def kind_found(number: int) -> str:
    kind = KINDS[number % len(KINDS)]
    model = recon.fit(method="objects", kind=kind, **random_keys(kind, np.random.default_rng(number)))
    volume = np.asarray(model.sample(1, SIDE, seed=100 + number)[0])
    cuts = [volume.take(SIDE // 2, axis) for axis in range(3)]
    return recon.fit(cuts, "objects", normals=["z", "y", "x"]).fit.best.kind


def kinds() -> None:
    found = Counter(
        (KINDS[k % len(KINDS)], noted(OUTPUTS / "kinds" / f"{k}.json", lambda k=k: kind_found(k)))
        for k in range(TRIALS)
    )
    rows = [[made, *(found[made, kind] or "" for kind in KINDS)] for made in KINDS]
    publish("objects_kinds", ["made as", *(f"taken for {kind}" for kind in KINDS)], rows, measured=False)


def speed() -> None:
    theirs, rows = peer("porespy", PORESPY), []
    for name, keys in {
        "grains": {"fraction": 0.4, "packed": False},
        "packed grains": {"fraction": 0.6},
        "fibres": {"fraction": 0.2, "kind": "fibres"},
        "packed fibres": {"fraction": 0.2, "kind": "fibres", "packed": True},
        "foam": {"fraction": 0.1, "kind": "foam"},
        "cells": {"fraction": 0.85, "kind": "cells"},
    }.items():
        model = recon.fit(method="objects", **keys)
        words = [f"{'method.' * (key != 'fraction')}{key}={value}" for key, value in keys.items()]
        whole = run_once("run", "method=objects", *words, "shape=512", "n=1")
        rows.append([name, warm(lambda m=model: m.sample(1, 512), 1)[0], theirs.get(name, ""), *whole])
    publish(
        "objects_speed", ["one 512³", "drawing (s)", "PoreSpy 3.2 (s)", "`recon run`, whole (s)", "GiB"], rows
    )


if __name__ == "__main__":
    main(from_slices, from_a_volume, kinds, speed)
