"""LSSR beside its paper (Wang, Arns, Rahman and Arns, 2018), and what its dictionary is worth."""

import json
from pathlib import Path

import numpy as np
from harness import OUTPUTS, image_path, kept, main, publish
from scipy import ndimage
from upscaling import change, parts

import recon
from recon import descriptors, transport
from recon.evaluation.similarity import degradation_distances, local_similarity
from recon.image.resampling import block_means, cubic

# The paper's Tables I and II, as changes in percent: fraction, surface, and the mean conductivity.
PAPER = [
    ["*paper, LSSR*", -1.6, -35.5, -53.2, ""],
    ["*paper, MPS*", -23.3, -37.5, -75.6, ""],
    ["*paper, coarse image*", -29.9, -47.0, -75.0, ""],
]


def segmented_scan(factor: int) -> list[Path]:
    """As `parts` of Berea, but each coarse voxel has the commonest phase of its block."""
    low, train, truth = parts("berea", factor)
    values = recon.read(train).values
    coarse = values[(np.asarray(recon.read(low, threshold="none")) > values.mean()).astype(int)]
    return [recon.write(low.with_name(f"segmented-x{factor}.tif"), coarse), train, truth]


def comparison() -> None:
    rows = []
    for factor, cases in (
        (8, ["experiment=lssr_paper method.cube=3", "method=mps"]),
        (4, ["experiment=lssr_paper"]),
    ):
        low, train, truth = segmented_scan(factor)
        for words in cases:
            folder = kept("upscale", low, train, *words.split(), f"factor={factor}", "phase=0", truth=truth)[
                0
            ]
            metrics = json.loads((folder / "metrics.json").read_text())
            for side, label in [("result", f"`{words}`"), *[("cubic", "cubic")] * (words == cases[-1])]:
                changes = [
                    change(metrics, side, key) for key in ("fraction of 0", "surface_density", "conductivity")
                ]
                rows.append([f"×{factor}, {label}", *changes, f"{metrics[side]['psnr']:.2f}"])
        if factor == 8:
            coarse, fine = (
                np.kron(recon.read(low).mask(0), np.ones((8, 8, 8), bool)),
                recon.read(truth).mask(0),
            )
            measures = (np.mean, descriptors.surface_area, lambda m: sum(transport.conductivity(m).values()))
            rows.append(
                ["×8, coarse image", *(f"{100 * (f(coarse) / f(fine) - 1):+.1f}" for f in measures), ""]
            )
    publish("lssr_paper", ["change (%)", "fraction†", "surface", "conductivity", "PSNR (dB)"], PAPER + rows)


def grey_berea() -> list[Path]:
    """As `parts`, of Berea blurred by one voxel, with noise of 5 % of its contrast."""
    solid = (~recon.read(image_path("berea"), crop=256).mask(0)).astype(np.float32)
    noise = np.random.default_rng(0).normal(0, 0.05, solid.shape)
    image = (60 + 140 * (ndimage.gaussian_filter(solid, 1) + noise)).round().clip(0, 255).astype(np.uint8)
    named = {"grey-berea": block_means(image[128:], 4), "train": image[:128], "truth": image[128:]}
    return [recon.write(OUTPUTS / "inputs" / "grey-berea" / f"{k}.tif", data) for k, data in named.items()]


def dictionary() -> None:
    rows = []
    for name, (low, train, truth) in (("sand-grey", parts("sand-grey", 4)), ("grey Berea", grey_berea())):
        scan, fine = (np.asarray(recon.read(path), np.float32) for path in (low, truth))
        row, plain = [name], np.mean((cubic(scan, 4) - fine) ** 2)
        for words in (["method.steps=0"], []):
            model = recon.load_model(
                kept("upscale", low, train, "factor=4", "method=lssr", *words)[0] / "model.safetensors"
            )
            for weights in (0 * model.arrays["module/fine"], model.arrays["module/fine"]):
                model.arrays["module/fine"] = weights
                row.append(
                    f"{10 * np.log10(plain / np.mean((np.asarray(model.upscale(low)) - fine) ** 2)):+.2f}"
                )
        rows.append(row)
    header = [
        "the linear filter alone",
        "with K-SVD's dictionary",
        "fine-tuned, dictionary zeroed",
        "the default",
    ]
    publish("lssr", ["PSNR over cubic, ×4 (dB)", *header], rows)


def similarity() -> None:
    """The paper's Figs. 3 and 4, on two phases and on three."""
    rows = []
    for name in ("berea", "estaillades"):
        labels = recon.read(image_path(name), crop=200).labels()
        found = {cube: local_similarity(labels, cube, count=60) for cube in (3, 4, 5)}
        row = [name, ", ".join(f"{np.mean(own['similar']):,.0f}" for own in found.values())]
        is_balanced = np.abs(found[3]["porosity"] - 0.5) < 0.25
        row.append(
            ", ".join(f"{found[3]['similar'][kind].mean():,.0f}" for kind in (~is_balanced, is_balanced))
        )
        shares = []
        for factor in (2, 4, 8):
            coarse = np.argmax([block_means(labels == phase, factor) for phase in np.unique(labels)], axis=0)
            shares.append(100 * np.mean(degradation_distances(coarse, labels, count=60) <= 0.1))
        rows.append([*row, ", ".join(f"{share:.0f}" for share in shares)])
    header = ["recurrences of a cube of 3³, 4³, 5³", "of 3³: mostly one phase, balanced"]
    publish(
        "lssr_similarity",
        ["", *header, "like coarse cubes whose fine ones agree to 90 %: ×2, ×4, ×8 (%)"],
        rows,
    )


if __name__ == "__main__":
    main(comparison, dictionary, similarity)
