"""The verdict on samples whose truth is known: other parts of the same rock, and Gaussian fields."""

import numpy as np
from harness import PHASES, image_path, main, publish

import recon

COUNT, TRIALS = 4, 12
SIDES = {"berea": 128, "ketton": 96}


def outcomes(original: recon.Microstructure, samples: list[recon.Microstructure], phase: int) -> list[bool]:
    verdict = recon.compare(
        original, samples, phase=phase, descriptors="c2", read={"outside": "none"}
    ).verdict
    differing = {name for name, row in verdict.items() if row["verdict"] == "differs"}
    return [bool(differing), bool(differing & {"walls", "shapes"}), "tortuosity" in differing]


def verdicts() -> None:
    """Each trial takes the samples from a slab at one of the six faces. The rest is the original."""
    rng, rows = np.random.default_rng(0), []
    for name, side in SIDES.items():
        image, found = np.asarray(recon.read(image_path(name))), []
        for trial in range(TRIALS):
            turned = np.moveaxis(image, trial % 3, 0)[:: (-1) ** (trial // 3)]
            half = len(image) // 2
            corners = [half * np.array(at) + rng.integers(half - side + 1, size=2) for at in np.ndindex(2, 2)]
            parts = [turned[side:], *(turned[:side, y : y + side, x : x + side] for y, x in corners)]
            original, *samples = (np.moveaxis(part, 0, trial % 3) for part in parts)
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


if __name__ == "__main__":
    main(verdicts)
