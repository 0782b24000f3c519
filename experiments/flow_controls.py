"""What `method=flow` gives when more is asked of it. It shares its fits with flow.py."""

import json

import numpy as np
from harness import PHASES, image_path, kept, main, publish
from judging import Trial, trial
from scipy import stats

import recon
from recon import transport
from recon.descriptors import particles
from recon.image.formats.omezarr import TILE

TILED_SIDE = 1024


def drawn(name: str, words: str) -> Trial:
    return trial(name, f"method=flow method.quality=standard phase={PHASES[name]}", words)


def changes(images: list) -> np.ndarray:
    """For each layer along z, the share that differs from the one before. The first follows the last."""
    return np.mean(
        [(image != np.roll(image, 1, 0)).mean(axis=(1, 2)) for image in map(np.asarray, images)], 0
    )


def denser_electrode() -> list[str]:
    def grains(images: list) -> np.ndarray:
        found = [particles(image.mask(1)) for image in images]
        columns = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
        whole = columns["volume"] * ~columns["touches_border"]
        return np.array(
            [np.average(columns[name], weights=whole) for name in ("sphericity", "equivalent_diameter")]
        )

    samples, image = drawn("nmc", "n=4 shape=144 fraction=0.33").samples, recon.read(image_path("nmc"))
    windows = [image[50:194, y : y + 144, x : x + 144] for y in (0, 150) for x in (0, 150)]
    errors = 100 * (grains([*map(recon.read, samples)]) / grains(windows) - 1)
    return [
        "NMC, `fraction=0.33`",
        "the particles' sphericity is {:+.0f} % off, and their diameter {:+.0f} %".format(*errors),
    ]


def steered(share: float) -> list[str]:
    wanted, words = (
        share * transport.tortuosity(recon.read(image_path("berea")).mask(0), "z")["z"],
        "n=4 shape=128",
    )
    found, free = drawn("berea", f"{words} target.tortuosity={{z:{wanted:.3f}}}"), drawn("berea", words)
    miss = max(
        abs(transport.tortuosity(recon.read(path).mask(0), "z")["z"] / wanted - 1) for path in found.samples
    )
    scores = f"shapes score {found.score['shapes']:.0f}, and {free.score['shapes']:.0f} with no target"
    return [f"Berea, {share:g} times its tortuosity", f"within {100 * miss:.1f} %; {scores}"]


def seams() -> list[list[str]]:
    found, image = drawn("berea", "n=4 shape=128 periodic=true"), recon.read(image_path("berea"))
    wrapped, model = changes([*map(recon.read, found.samples)]), recon.load_model(found.model)
    grown = changes(
        [
            model.sample(1, (64, 128, 128), seed=z, known=image[z : z + 24, :128, :128], unknown=7)[0]
            for z in range(0, 384, 48)
        ]
    )
    beside = ", ".join(f"{ratio:.2f}" for ratio in grown[24:28] / grown[28:].mean())
    return [
        [
            "Berea, `periodic=true`",
            f"{wrapped[0] / wrapped[1:].mean():.2f} times the usual phase changes across the faces",
        ],
        ["Berea, beyond a `known` slab", f"{beside} times the usual phase changes in the first four layers"],
    ]


def controls() -> None:
    rows = [*seams(), denser_electrode(), steered(1.25), steered(0.75)]
    publish("flow_controls", ["asked", "measured"], rows, measured=False)


def grey() -> None:
    def roughness(levels: np.ndarray) -> float:
        """Second differences pass over smooth slopes, and the largest are those of walls."""
        steps = np.sort(np.abs(np.diff(levels.astype(np.int32), 2)), axis=None)
        return float(steps[: len(steps) * 3 // 4].mean())

    real, rows = np.asarray(recon.read(image_path("sand-grey"))), []
    for method in ("flow", "dcgan"):
        folder, _ = kept(
            "run", image_path("sand-grey"), f"method={method}", "n=4", "shape=96", "properties=[]"
        )
        metrics = json.loads((folder / "metrics.json").read_text())
        samples = np.array([recon.read(path) for path in sorted(folder.glob("samples/*.tif"))])
        figures = [
            100 * stats.wasserstein_distance(samples.ravel()[::97], real.ravel()[::97]) / real.std(),
            100 * (roughness(samples) / roughness(real) - 1),
            *(metrics["errors"][name] for name in ("fraction", "s2", "surface")),
            *(metrics["verdict"][name]["samples"] for name in ("walls", "shapes")),
        ]
        rows.append([f"`{method}`", *(f"{figure:.0f}" for figure in figures)])
    header = ["sand-grey, 4 samples of 96³", "grey levels", "noise", "fraction", "S2", "surface"]
    publish("flow_grey", [*header, "walls", "shapes"], rows, measured=False)


def tiles() -> None:
    folder, record = kept(
        "sample", drawn("berea", "n=4 shape=128").model, "n=1", f"shape={TILED_SIDE}", "format=zarr"
    )
    sample = recon.read(next(folder.glob("samples/*.zarr")), lazy=True)
    rates = changes([sample[:, :512, :512]])[1:]
    borders, seconds = rates[TILE[3] // 2 - 1 :: TILE[3] // 2] / rates.mean(), record["seconds"]["total"]
    header = ["Berea into Zarr", "seconds", "GiB", "phase changes at the tiles' borders", "at all planes"]
    spans = [f"{ratios.min():.2f} to {ratios.max():.2f}" for ratios in (borders, rates / rates.mean())]
    publish("flow_tiles", header, [[f"{TILED_SIDE}³", seconds, record["gib"], *spans]])


if __name__ == "__main__":
    main(controls, grey, tiles)
