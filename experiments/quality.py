"""How close the published methods' samples are to the real images, by the independent judge."""

import json
import tempfile

import numpy as np
from harness import PHASES, image_path, kept, main, pores, publish
from judging import trial
from scipy import ndimage

import recon


def clusters() -> None:
    def inclusions(mask: np.ndarray) -> tuple[list[int], int]:
        interface = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(mask.ndim))
        return sorted(np.bincount(ndimage.label(mask)[0].ravel())[1:]), interface

    rows = []
    for name, cases in (
        ("silica-2d", "experiment=clusters_paper method=clusters"),
        ("concrete-2d", "experiment=clusters_paper method=clusters"),
        ("cast-iron", "method=clusters"),
    ):
        for words in cases.split():
            found = trial(name, words, "n=1")
            model, sample = recon.load_model(found.model), recon.read(found.samples[0]).mask(PHASES[name])
            (ours, our_interface), (theirs, interface) = inclusions(sample), inclusions(pores(name))
            _, moves, energy = (found.folder / "log.csv").read_text().splitlines()[-1].split(",")
            copies, (s2, lineal_path) = model.arrays["copies"], found.errors("s2", "lineal_path")
            rows.append(
                [
                    f"{name}, `{words}`",
                    f"{len(ours)} / {len(theirs)}" + ", the same sizes" * (ours == theirs),
                    f"{copies.sum()} ({100 * (copies @ theirs[::-1]) / sum(theirs):.1f} %)",
                    f"{100 * (our_interface / interface - 1):+.1f}",
                    f"{float(energy):.1e}",
                    moves,
                    s2,
                    lineal_path + "†" * ("lineal_path" in model.fitted()),
                ]
            )
    paper = [
        ["*paper, silica*", "113 / 113", "", "0", "6.7e-05", 792, "", ""],
        ["*paper, concrete*", "42 / 42", "", "0", "6.8e-05", 483, "", ""],
    ]
    header = ["inclusions / real†", "copies (of the phase)", "interface (%)†", "E†", "moves", "S2", "L"]
    publish("clusters", ["one sample", *header], paper + rows)


def gan() -> None:
    rows = []
    for name, method, sample in (
        ("berea", "dcgan", "n=16 shape=128"),
        ("sandstone-2d", "slicegan", "n=4 shape=[64,64,64]"),
    ):
        found = trial(name, f"method={method}", sample)
        rows.append(
            [
                f"`{method}`, {name}, `{sample}`",
                *found.errors("fraction", "s2", "lineal_path"),
                found.score["copy_score"],
                found.fit_seconds,
            ]
        )
    folder, record = kept("run", image_path("sand-grey"), "method=dcgan", "descriptors=[c2]")
    metrics = json.loads((folder / "metrics.json").read_text())
    errors = [f"{metrics['errors'][name]:.1f}" for name in ("fraction", "s2", "lineal_path")]
    distance = metrics["grey"]["ks_distance"]
    label = f"`dcgan`, sand-grey, by `recon compare` (Kolmogorov-Smirnov distance {distance:.3f}†)"
    rows.append([label, *errors, "", record["seconds"]["fit"]])
    publish("gan", ["", "fraction†", "S2†", "L†", "copy score", "fit (s)"], rows)


def gan_limits() -> None:
    real, known = np.asarray(recon.read(image_path("berea"), crop=64)), np.ones((64,) * 3, np.uint8)
    for axis in range(3):
        np.moveaxis(known, axis, 0)[32] = np.moveaxis(real, axis, 0)[32]
    with tempfile.TemporaryDirectory() as folder:
        path = recon.write(f"{folder}/planes.tif", known)
        model = kept("fit", image_path("berea"), "method=dcgan")[0] / "model.safetensors"
        recon_log = kept("sample", model, "n=1", known=path)[0] / "log.csv"
    words = ["experiment=dcgan_paper", "method.steps=1", "method.batch=2", "trainer.precision=32-true"]
    paper = kept("fit", image_path("sand-grey"), *words)[0] / "model.safetensors"
    large = kept("sample", paper, "n=1", "shape=450")[1]
    rows = [
        [
            "three planes of Berea in 64³: known voxels honoured before any overwrite",
            f"{100 * float(recon_log.read_text().split(',')[-1]):.1f} %",
        ],
        [
            "one sample of 450³ from the paper's network",
            f"{large['gib']:.1f} GiB, {large['seconds']['sample']:.0f} s",
        ],
    ]
    publish("gan_limits", ["", "measured"], rows)


if __name__ == "__main__":
    main(clusters, gan, gan_limits)
