"""The verdict on samples whose truth is known: crops of the image itself, and Gaussian fields."""

import numpy as np
from harness import image_path, main, publish

import recon
from recon import config
from recon.evaluation.comparisons.evaluator import Evaluator
from recon.evaluation.comparisons.transport import TransportComparison
from recon.evaluation.verdict import Verdict
from recon.progress import Stopwatch

SIDE, COUNTS, ENSEMBLES = 128, (1, 4, 16), 200


def verdicts() -> None:
    """Each image is measured once, and ensembles are drawn from these pools."""
    image, rng, rows = recon.read(image_path("berea")), np.random.default_rng(0), []
    corners = rng.integers(np.subtract(image.shape, SIDE) + 1, size=(96, 3))
    pools = {
        "random crops": [image[tuple(map(slice, at, at + SIDE))] for at in corners],
        "`grf`": recon.fit(image, "grf").sample(24, SIDE),
    }
    evaluator = Evaluator([image], (SIDE,) * 3, False, config.compose({}), Stopwatch())
    windows, transport = evaluator.windows, evaluator.transport
    transport.add_references([image])
    for name, pool in pools.items():
        windows.samples, solved = [], TransportComparison(transport.problem, evaluator.phase, Stopwatch())
        for sample in pool:
            windows.add(sample, len(pool), {})
            solved.add_sample(sample, len(pool))
        measured = windows.samples
        for count in COUNTS:
            outcomes = []
            for _ in range(ENSEMBLES):
                chosen = rng.permutation(len(pool))[:count]
                windows.samples = [measured[k] for k in chosen]
                transport.results["samples"] = [
                    solved.results["samples"][k] for k in chosen[: transport.most]
                ]
                found = Verdict.of(windows.contrasts() | transport.contrasts(), None, windows.window).findings
                outcomes.append([all(own.same for own in found.values()), not found["tortuosity"].same])
            rows.append(
                [f"{name}, {count} at a time", *(f"{share:.0%}" for share in np.mean(outcomes, axis=0))]
            )
    publish("verdicts", [f"{ENSEMBLES} ensembles of {SIDE}³", "nothing differs", "tortuosity differs"], rows)


if __name__ == "__main__":
    main(verdicts)
