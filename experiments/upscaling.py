"""Super-resolution: trained on one part of an image, and judged on a part that does not overlap it."""

import json
from pathlib import Path

import numpy as np
from harness import OUTPUTS, folder_of, image_path, kept, main, publish, warm
from peers import peer

import recon
from recon.descriptors import minkowski
from recon.image.resampling import block_means, cubic
from recon.methods.lssr.coding import pursue

PAIRS_THRESHOLD = 117


def parts(name: str, factor: int, side: int = 192) -> list[Path]:
    """The coarse scan, the training image (the first half along z), and the truth (from the second)."""
    image = np.asarray(recon.read(image_path(name)))
    half = len(image) // 2
    truth = image[half:][tuple(slice(min(side, n) // factor * factor) for n in image[half:].shape)]
    named = {f"{name}-x{factor}-{side}": block_means(truth, factor), "train": image[:half], "truth": truth}
    return [
        recon.write(OUTPUTS / "inputs" / f"{name}-{factor}-{side}" / f"{key}.tif", data)
        for key, data in named.items()
    ]


def enlarged(name: str, factor: int, words: str) -> tuple[dict, float]:
    low, train, truth = parts(name, factor)
    folder, record = kept("upscale", low, train, f"factor={factor}", *words.split(), truth=truth)
    return json.loads((folder / "metrics.json").read_text()), record["seconds"]["fit"] + record["seconds"][
        "sample"
    ]


def change(metrics: dict, side: str, key: str) -> str:
    """In percent. Figures that have an axis are averaged over them."""
    ours, truth = (sum(v or 0 for k, v in metrics[s].items() if k.startswith(key)) for s in (side, "truth"))
    return f"{100 * (ours / truth - 1):+.1f}" if truth else "–"


def errors(metrics: dict, side: str) -> list[str]:
    fractions = (change(metrics, side, key) for key in metrics["truth"] if key.startswith("fraction of"))
    figures = (change(metrics, side, key) for key in ("surface_density", "conductivity", "tortuosity"))
    return [", ".join(fractions), f"{metrics[side]['s2_error']:.1f}", *figures]


def segmented() -> None:
    judged = {
        "berea": "properties=[conductivity,tortuosity]",
        "estaillades": "phase=0 conductivities=[1,0.0144,0]",
    }
    cases = [("berea", 4, method) for method in ("pyramid", "flow")]
    cases += [
        ("berea", 8, name + keys) for name in ("pyramid", "flow") for keys in ("", " seed=1", " seed=2")
    ]
    cases += [("estaillades", 4, method) for method in ("pyramid", "flow", "lssr", "mps")]
    rows = []
    for name, factor, method in cases:
        metrics, seconds = enlarged(name, factor, f"method={method} {judged[name]}")
        if method == "pyramid":
            rows.append([f"{name} ×{factor}, cubic", *errors(metrics, "cubic"), ""])
        rows.append([f"{name} ×{factor}, `{method}`", *errors(metrics, "result"), seconds])
    publish(
        "upscaling",
        ["errors in percent", "each fraction", "S2", "surface", "conductivity", "tortuosity", "seconds"],
        rows,
    )


def real_pairs() -> None:
    """A sandstone that was scanned at two resolutions. Its twelve training pieces are laid side by side."""
    folder = folder_of("RECON_DATA", "images") / "pairs"
    train, test = (
        {
            kind: [np.asarray(recon.read(path)) for path in sorted((folder / part).glob(f"{kind}_*.tif"))]
            for kind in ("fine", "coarse")
        }
        for part in ("train", "test")
    )
    mosaics = [
        recon.write(
            OUTPUTS / "inputs" / f"pairs-{kind}.tif",
            np.block([[pieces[at : at + 2], pieces[at + 2 : at + 4]] for at in (0, 4, 8)]),
        )
        for kind, pieces in train.items()
    ]

    def figures(images: list) -> np.ndarray:
        masks = [np.asarray(image) <= PAIRS_THRESHOLD for image in images]
        return np.mean([[mask.mean(), minkowski(mask)["surface_density"]] for mask in masks], axis=0)

    results = {"cubic": [cubic(piece.astype(np.float32), 3) for piece in test["coarse"]]}
    for method in ("lssr", "flow"):
        model = recon.fit_upscaler(*mosaics, method=method)
        results[f"`{method}`"] = [model.upscale(piece) for piece in test["coarse"]]
    rows = [
        [name, *(f"{100 * error:+.1f}" for error in figures(images) / figures(test["fine"]) - 1)]
        for name, images in results.items()
    ]
    publish("real_pairs", ["six held-out pieces, ×3: errors in percent", "porosity", "surface"], rows)


def studies() -> None:
    keys = ("factor=2", "method.cube=3", "method.atoms=128", "method.sparsity=8", "method.overlap=1")
    rows = []
    for words in (f"method.steps=0 {key}" for key in keys):
        factor = int(words.partition("factor=")[2] or 4)
        metrics, seconds = enlarged("sand-grey", factor, f"method=lssr properties=[] {words}")
        ours, plain = metrics["result"], metrics["cubic"]
        gain, similarity = ours["psnr"] - plain["psnr"], f"{ours['ssim']:.3f} / {plain['ssim']:.3f}"
        rows.append([f"`{words}`", f"{ours['psnr']:.2f}", f"{gain:+.2f}", similarity, seconds])
    publish(
        "lssr_studies",
        ["`lssr` on sand-grey, ×4", "PSNR (dB)", "over cubic", "SSIM / cubic", "seconds"],
        rows,
    )


def speed() -> None:
    rng = np.random.default_rng(0)
    dictionary, signals = (rng.standard_normal((rows, 64), np.float32) for rows in (3000, 30_000))
    dictionary /= np.linalg.norm(dictionary, axis=1, keepdims=True)
    seconds, (_, weights) = warm(lambda: pursue(signals, dictionary, 15))
    code = """
        import spams
        x, d = np.asfortranarray(signals.T), np.asfortranarray(dictionary.T)
        runs = [timed(lambda: spams.omp(x, d, L=15, eps=0.0)) for _ in range(3)]
        result = [(seconds, codes.nnz) for seconds, codes in runs]
    """
    runs = peer("spams", code, signals=signals, dictionary=dictionary)
    # A call that stops early has not done the same work.
    whole = [taken for taken, atoms in runs if atoms == np.count_nonzero(weights)]
    ours, theirs = len(signals) / seconds, len(signals) / min(whole)
    image = np.asarray(recon.read(image_path("berea")))
    low, train = (
        recon.write(OUTPUTS / "inputs" / f"{n}.tif", a)
        for n, a in (("whole", block_means(image, 4)), ("slab", image[:80]))
    )
    record = kept("upscale", low, train, "experiment=lssr_paper")[1]
    rows = [
        [
            "pursuit: 64 features, 3,000 atoms, sparsity 15",
            f"{ours:,.0f} signals a second; SPAMS {theirs:,.0f} ({ours / theirs:.1f}×)",
        ],
        ["`experiment=lssr_paper`: Berea ×4 to 400³, with the fit", f"{record['seconds']['total']:.0f} s"],
    ]
    publish("lssr_speed", ["", "measured"], rows)


if __name__ == "__main__":
    main(segmented, real_pairs, studies, speed)
