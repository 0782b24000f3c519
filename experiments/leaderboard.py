"""Every method that makes samples, with its defaults, on one volume and on one slice."""

from harness import main, publish
from judging import ERRORS, Trial, classified, real_floor, topology, transport_errors, trial

import recon

# Samples of Berea are 128³, and there are fewer for the methods that draw them slowly.
VOLUME = {"flow": 16, "pyramid": 16, "ssae_pyramid": 16, "dcgan": 16, "grf": 4, "anneal": 2}
SLICE = {
    "flow": "n=30",
    "pyramid": "n=30",
    "ssae": "n=30",
    "tree": "n=30",
    "grf": "n=30",
    "anneal": "n=2",
    "clusters": "n=2",
    "slicegan": "n=4 shape=[64,64,64]",
}


def row(label: str, found: Trial, is_volume: bool) -> list:
    """What a method has fitted gets a dagger."""
    tortuosity = transport_errors(found, "tortuosity") if is_volume else ""
    fitted = recon.load_model(found.model).fitted() if found.model else ()
    names = ("fraction", "s2", "c2", "lineal_path", "euler", "specks", "copy_score", "tortuosity")
    figures = zip(names, [*found.errors(), *topology([found]), tortuosity], strict=True)
    cost = [found.fit_seconds, found.speed, f"{found.gib:.1f}"] if found.model else [""] * 3
    return [
        label,
        len(found.samples),
        *classified(found),
        *(text + "†" * (name in fitted) for name, text in figures),
        *cost,
    ]


def leaderboard() -> None:
    rows = [row("**berea**, real crops", real_floor("berea", 128), True)]
    for method, count in VOLUME.items():
        rows.append(
            row(f"`{method}`", trial("berea", f"method={method} phase=0", f"n={count} shape=128"), True)
        )
    rows.append(row("**sandstone-2d**, real halves", real_floor("sandstone-2d", None), False))
    for method, words in SLICE.items():
        rows.append(row(f"`{method}`", trial("sandstone-2d", f"method={method} phase=1", words), False))
    figures = ["Euler / real", "specks / real", "copy score", "tortuosity z, y, x"]
    publish(
        "leaderboard",
        ["", "n", "walls", "shapes", *ERRORS, *figures, "fit (s)", "million voxels/s", "GiB"],
        rows,
    )


if __name__ == "__main__":
    main(leaderboard)
