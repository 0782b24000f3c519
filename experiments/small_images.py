"""Where `flow` stops being the better default: each method learns a corner, and is judged on the whole."""

import sys

from harness import PHASES, publish, published_rows
from judging import classified, trial

CORNERS = ["concrete-2d:128", "concrete-2d:256", "berea:48", "ketton:80"]


def measure(name: str, side: str) -> None:
    ndim, samples = (2, "n=30 shape=256") if name.endswith("2d") else (3, "n=4 shape=128")
    words = f"read.crop=[{','.join([side] * ndim)}] phase={PHASES[name]}"
    found = [trial(name, f"method={method} {words}", samples) for method in ("flow", "pyramid")]
    row = [name, side + "²³"[ndim - 2], *(", ".join(classified(each)) for each in found)]
    rows = [*(other for other in published_rows("small_images") if other[:2] != row[:2]), row]
    publish("small_images", ["image", "corner", "`flow`: walls, shapes", "`pyramid`"], rows, measured=False)


if __name__ == "__main__":
    for argument in sys.argv[1:] or CORNERS:
        measure(*argument.split(":"))
