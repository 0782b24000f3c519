"""How close each method's samples are to the real images, by the independent judge."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import PHASES, Trial, image_path, judged, kept, main, pores, publish, trial
from scipy import ndimage

import recon
from recon import transport
from recon.evaluation.pieces import halves, windows

ERRORS = ["fraction", "S2", "C2", "L"]
FLAT = "n=30 shape=256"


def real_floor(name: str, side: int | None, count: int = 16) -> dict:
    """The judge's figures for random crops of the real image or, with no `side`, between its halves."""
    image, rng = recon.read(image_path(name)), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        reference, *pieces = [image] if side else halves(image)
        for corner in rng.integers(
            np.array(image.shape) - (side or 0) + 1, size=(count * bool(side), image.ndim)
        ):
            pieces.append(image[tuple(map(slice, corner, corner + side))])
        for k, piece in enumerate(pieces):
            recon.write(f"{folder}/samples/{k}.tif", piece)
        return judged(recon.write(f"{folder}/reference.tif", reference), Path(folder), PHASES[name])


def transport_errors(name: str, found: Trial, solve: Callable, axes: str, count: int = 8) -> str:
    """Of the first samples' mean against that of real windows of their size, in percent, by axis."""
    samples = [recon.read(path) for path in sorted(found.folder.glob("samples/*.tif"))[:count]]
    real = windows(recon.read(image_path(name)), samples[0].shape, 8)
    ours, theirs = (
        np.mean([[*solve(i.mask(PHASES[name]), axes).values()] for i in side], axis=0)
        for side in (samples, real)
    )
    return ", ".join(f"{error:+.0f}" for error in 100 * (ours / theirs - 1))


def pyramid() -> None:
    found = trial("berea", "method=pyramid", "n=16 shape=192")
    large = kept("sample", found.model, "n=1", "shape=640")[1]
    rows = [
        ["fit", f"{found.fit_seconds:.0f} s"],
        ["sampling at 192³", f"{192**3 / found.sample_seconds / 1e6:.1f} million voxels a second"],
        [
            "one sample of 640³",
            f"{640**3 / large['seconds']['sample'] / 1e6:.1f} million voxels a second, {large['gib']:.1f} "
            "GiB",
        ],
        ["errors of fraction, S2, C2, L, surface (%)", ", ".join(found.errors() + found.errors("surface"))],
        [
            "error of tortuosity along z, y, x (%, 8 samples)",
            transport_errors("berea", found, transport.tortuosity, "zyx"),
        ],
        ["Euler characteristic (samples / real)", found.pair("euler")],
        ["specks (samples / real)", found.pair("specks")],
        ["copy score", found.score["copy_score"]],
    ]
    publish("pyramid", ["Berea, 16 samples of 192³", "measured"], rows)


def pyramid_2d() -> None:
    rows = []
    for name in ("sandstone-2d", "carbonate-2d", "copolymer-2d", "composite-2d", "strebelle-2d"):
        found = trial(name, "method=pyramid", FLAT)
        rows.append([name, *found.errors(), found.score["copy_score"], found.fit_seconds])
    publish("pyramid_2d", ["30 samples of 256²", *ERRORS, "copy score", "fit (s)"], rows)


def ssae() -> None:
    rows = []
    cases = [("ssae", name) for name in ("sandstone-2d", "carbonate-2d", "copolymer-2d", "strebelle-2d")]
    for method, name in [*cases, ("ssae_pyramid", "strebelle-2d"), ("tree", "sandstone-2d")]:
        found = trial(name, f"method={method}", "n=30")
        copies = f"{found.score['copy_score']} / {real_floor(name, None)['copy_score']}"
        rows.append([f"`{method}`, {name}", *found.errors(), copies, found.fit_seconds, found.sample_seconds])
    publish(
        "ssae",
        ["30 samples of the image's size", *ERRORS, "copy score / real halves", "fit (s)", "one sample (s)"],
        rows,
    )


def ssae_3d() -> None:
    found = trial("berea", "method=ssae_pyramid", "n=16 shape=150")
    row = [
        *found.errors(),
        transport_errors("berea", found, transport.tortuosity, "zyx"),
        transport_errors("berea", found, transport.permeability, "z"),
        found.score["copy_score"],
    ]
    header = [
        "Berea, 16 samples of 150³",
        *ERRORS,
        "tortuosity",
        "permeability",
        "copy score",
        "fit (s)",
        "one sample (s)",
    ]
    publish("ssae_3d", header, [["`ssae_pyramid`", *row, found.fit_seconds, found.sample_seconds]])


def ssae_studies() -> None:
    cases = [
        ("sandstone-2d", f"method=ssae {key}".strip(), "n=30")
        for key in ("method.block=1", "", "method.block=3", "method.pretrain=false")
    ]
    cases += [
        ("cast-iron", f"method=ssae method.block=1 method.radius=4 method.template={kind}", "n=8")
        for kind in ("full", "partial")
    ]
    rows = []
    for name, fit, sample in cases:
        found = trial(name, fit, sample)
        rows.append([f"{name}, `{fit}`", *found.errors(), found.fit_seconds, found.sample_seconds])
    publish("ssae_studies", ["", *ERRORS, "fit (s)", "one sample (s)"], rows)


def anneal() -> None:
    cases = [
        ("berea", "method=anneal", "n=2 shape=128"),
        ("sandstone-2d", "method=anneal", "n=2 shape=[128,128,128]"),
        *(
            ("silica-2d", f"method=anneal method.targets={targets}", "n=2 shape=200")
            for targets in ("[s2]", "[s2,fss]", "[s2,c2]")
        ),
        ("silica-2d", "method=anneal method.targets=[s2,c2]", "n=2 shape=300"),
        ("berea", "method=grf", "n=1 shape=256"),
    ]
    rows = []
    for name, fit, sample in cases:
        found = trial(name, fit, sample)
        seconds = found.sample_seconds * len(list(found.folder.glob("samples/*")))
        rows.append([f"{name}, `{fit} {sample}`", *found.errors(), found.fit_seconds, seconds])
    publish("anneal", ["", *ERRORS, "fit (s)", "all samples (s)"], rows)


def clusters() -> None:
    def inclusions(mask: np.ndarray) -> tuple[list[int], int]:
        interface = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(mask.ndim))
        return sorted(np.bincount(ndimage.label(mask)[0].ravel())[1:]), interface

    rows = []
    for name, methods in (
        ("silica-2d", "clusters anneal pyramid"),
        ("concrete-2d", "clusters anneal pyramid"),
        ("cast-iron", "clusters"),
    ):
        for method in methods.split():
            found = trial(name, f"method={method}", "n=1")
            sample = recon.read(found.folder / "samples/sample_000.tif").mask(PHASES[name])
            (ours, our_interface), (theirs, interface) = inclusions(sample), inclusions(pores(name))
            energy = (found.folder / "log.csv").read_text().split(",")[-1] if method == "clusters" else ""
            count = f"{len(ours)} / {len(theirs)}" + ", the same sizes" * (ours == theirs)
            change = f"{100 * (our_interface / interface - 1):+.1f}"
            rows.append(
                [
                    f"{name}, `{method}`",
                    count,
                    change,
                    energy and f"{float(energy):.1e}",
                    *found.errors("s2", "lineal_path"),
                    found.fit_seconds + found.sample_seconds,
                ]
            )
    publish("clusters", ["one sample", "inclusions / real", "interface (%)", "E", "S2", "L", "seconds"], rows)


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
    label = f"`dcgan`, sand-grey, by `recon compare` (Kolmogorov-Smirnov distance {distance:.3f})"
    rows.append([label, *errors, "", record["seconds"]["fit"]])
    publish("gan", ["", "fraction", "S2", "L", "copy score", "fit (s)"], rows)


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
    main(pyramid, pyramid_2d, ssae, ssae_3d, ssae_studies, anneal, clusters, gan, gan_limits)
