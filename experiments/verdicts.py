"""The verdict on samples whose truth is known: other parts of the same rock, and Gaussian fields."""

import json

import numpy as np
from harness import PHASES, image_path, kept, main, publish
from judging import trial

import recon

COUNT, TRIALS = 4, 12
TESTS = ("walls", "shapes")
SIDES = {"berea": 128, "ketton": 96}


def outcomes(original: recon.Microstructure, samples: list[recon.Microstructure], phase: int) -> list[bool]:
    verdict = recon.compare(
        original, samples, phase=phase, descriptors="c2", read={"outside": "none"}
    ).verdict
    differing = {name for name, row in verdict.items() if row["verdict"] == "differs"}
    return [bool(differing), bool(differing & {*TESTS}), "tortuosity" in differing]


def verdicts() -> None:
    """Each trial takes the samples from a slab at one of the six faces. The rest is the original."""
    rng, rows = np.random.default_rng(0), []
    for name, side in SIDES.items():
        image, found = np.asarray(recon.read(image_path(name))), []
        for number in range(TRIALS):
            turned = np.moveaxis(image, number % 3, 0)[:: (-1) ** (number // 3)]
            half = len(image) // 2
            corners = [half * np.array(at) + rng.integers(half - side + 1, size=2) for at in np.ndindex(2, 2)]
            parts = [turned[side:], *(turned[:side, y : y + side, x : x + side] for y, x in corners)]
            original, *samples = (np.moveaxis(part, 0, number % 3) for part in parts)
            found.append(outcomes(original, samples, PHASES[name]))
        rows.append(
            [f"{name}, other parts of {side}³", *(f"{own} of {TRIALS}" for own in np.sum(found, axis=0))]
        )
    image = recon.read(image_path("berea"), crop=256)
    model = recon.fit(image, "grf")
    found = [outcomes(image, model.sample(COUNT, 128, seed=seed), 0) for seed in range(3)]
    rows.append(["berea, `grf`", *(f"{own} of {len(found)}" for own in np.sum(found, axis=0))])
    publish(
        "verdicts", [f"{COUNT} samples", "anything differs", "walls or shapes do", "tortuosity does"], rows
    )


def shape_test() -> None:
    """On samples that match the curves and lose the shapes."""
    rows = []
    for name in ("ketton", "fibres"):
        found = trial(name, f"method=pyramid phase={PHASES[name]}", f"n={COUNT} shape=192")
        folder, record = kept("compare", found.reference, *found.samples, f"phase={PHASES[name]}")
        verdict = json.loads((folder / "metrics.json").read_text())["verdict"]
        cells = ["{verdict}: {samples:.0f}, over {reference:.0f}".format(**verdict[key]) for key in TESTS]
        rows.append([name, *cells, record["seconds"]["shapes"]])
    publish("shape_test", [f"{COUNT} samples of 192³ by `pyramid`", *TESTS, "seconds for the test"], rows)


if __name__ == "__main__":
    main(verdicts, shape_test)
