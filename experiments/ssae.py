"""SSAE+Softmax and the decision tree, beside their paper (Fu, Cui, Cen and Li, 2021)."""

import numpy as np
from harness import main, publish, warm
from judging import ERRORS, Trial, topology, transport_errors, transport_of, trial
from scipy import ndimage

import recon

SLICES = [
    ("sandstone-2d", "experiment=ssae_paper"),
    ("sandstone-2d", "method=ssae"),
    ("sandstone-2d", "method=tree"),
    ("carbonate-2d", "method=ssae"),
]
CHANNELS = ["experiment=ssae_pyramid_paper", "method=ssae_pyramid", "method=ssae", "method=tree"]
ROCK = ["method=ssae_pyramid", "experiment=ssae_pyramid_paper", "method=tree"]
MORE = ("steps=7500", "hidden=[300,120]")  # Three times the training, and the paper's largest layers.
CAUSES = ("", "widening=1.4", "steps=2500", "steps=2500 widening=1.3")
SHORT = "method=ssae method.steps=600 method.calibration_rounds=6"
# The paper's own figures, on its own images.
PAPER_SLICES = ["*paper, Tables 2 and 4*", "2.6 to 4.3", "2.4 to 4.4", "1.1 to 5.6", "0.9 to 3.6", ""]
PAPER_CHANNELS = [
    ["*paper, three levels*", 4.8, 5.2, 3.7, 4.5, ""],
    ["*paper, tree*", 10.3, 12.7, 32.5, 8.7, ""],
]
PAPER_INCLUSIONS = ["*paper, Table 6*", "2.3 to 4.9", "2.0 to 4.8", "1.9 to 4.8", "1.2 to 4.7"]
PAPER_ROCK = [
    ["*paper, three levels*", *[""] * 4, "within 5", "within 5"],
    ["*paper, tree*", *[""] * 5, "-80 to -36"],
]


def marked(found: Trial) -> list[str]:
    """The errors, with † where the method fitted the quantity."""
    fraction, *curves = found.errors()
    return [fraction + "†" * ("fraction" in recon.load_model(found.model).fitted()), *curves]


def slices() -> None:
    rows = []
    for name, words in SLICES:
        found = trial(name, words, "n=50")
        rows.append([f"{name}, `{words}`", *marked(found), found.score["copy_score"]])
    publish("ssae", ["50 samples", *ERRORS, "copy score"], [PAPER_SLICES, *rows])


def channels() -> None:
    def running_through(mask: np.ndarray) -> float:
        labels = ndimage.label(mask)[0]
        return 100 * np.isin(labels, np.intersect1d(labels[:, 0], labels[:, -1]))[mask].mean()

    rows = []
    for words in CHANNELS:
        found = trial("strebelle-2d", words, "n=50")
        share = np.mean([running_through(recon.read(path).mask(1)) for path in found.samples])
        rows.append([f"`{words}`", *marked(found), f"{share:.0f}"])
    real = running_through(recon.read(found.reference).mask(1))
    header = ["Strebelle, 50 samples", *ERRORS, f"in channels that run through (real: {real:.0f} %)"]
    publish("ssae_channels", header, PAPER_CHANNELS + rows)


def with_keys(words: str, keys: str) -> str:
    return " ".join([words, *(f"method.{key}" for key in keys.split())])


def inclusions() -> None:
    rows = [
        [f"`{keys or 'method=ssae'}`", *marked(trial("cast-iron", with_keys("method=ssae", keys), "n=50"))]
        for keys in ("", *MORE)
    ]
    header = ["cast-iron, 50 samples of 100³", *ERRORS]
    publish("ssae_inclusions", header, [PAPER_INCLUSIONS, *rows], measured=False)


def rock() -> None:
    rows = []
    for words in ROCK:
        count = 16 if words == ROCK[0] else 6
        found = trial("berea", words, f"n={count} shape=150")
        transport = (
            transport_errors(found, "tortuosity", count=count),
            transport_errors(found, "permeability", "z", count),
        )
        rows.append([f"`{words}`, {count} samples", *marked(found), *transport])
    header = ["Berea, 150³", *ERRORS, "tortuosity z, y, x", "permeability z"]
    publish("ssae_3d", header, PAPER_ROCK + rows)


def causes() -> None:
    """Of a rock's tortuosity."""
    rows = []
    for name, keys in (*(("berea", keys) for keys in CAUSES), ("ketton", "")):
        found = trial(name, with_keys(ROCK[0], keys), "n=32 shape=144")
        ours, theirs = transport_of(found, "tortuosity", "zyx", 32, 27)
        errors = ", ".join(f"{error:+d}" if error else "0" for error in map(round, 100 * (ours / theirs - 1)))
        label = f"{name}, " + (f"`{keys}`" if keys else "the defaults")
        rows.append([label, *marked(found), *topology([found])[:1], errors])
    header = ["`ssae_pyramid`, 32 samples of 144³", *ERRORS, "Euler / real", "tortuosity z, y, x"]
    publish("ssae_causes", header, rows, measured=False)


def studies() -> None:
    keys = [f"block=1 radius={radius}" for radius in (1, 2, 4, 8, 15)] + [
        "block=2",
        "block=3",
        "pretrain=false",
    ]
    rows = []
    for key in keys:
        found = trial("copolymer-2d", with_keys(SHORT, key), "n=10")
        rows.append([f"`{key}`", *marked(found)])
    publish("ssae_studies", ["copolymer-2d, a quarter of the training", *ERRORS], rows)


def speed() -> None:
    rows = []
    for name, words, sample, side, paper in (
        ("sandstone-2d", "method=ssae", "n=50", 200, "25 to 205"),
        ("berea", ROCK[0], "n=16 shape=150", 150, "1,809 or more, with one level"),
    ):
        model = recon.load_model(trial(name, words, sample).model)
        seconds = warm(lambda model=model, side=side: model.sample(1, side), 1)[0]
        rows.append([f"{name}, `{words}`, a side of {side}", seconds, paper])
    publish("ssae_speed", ["one sample", "seconds", "the paper's"], rows)


if __name__ == "__main__":
    main(slices, channels, inclusions, rock, causes, studies, speed)
