"""Fetch the public images that the benchmarks use: those named on the command line, or all.

images.json has each one's home and the checksum of its voxels. docs/benchmarks.md has the credits.
"""

import hashlib
import itertools
import json
import os
import shutil
import sys
import tempfile
import urllib.parse
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import folder_of

import recon
from recon.descriptors.windows import running_totals, window_sums

IMAGES = json.loads(Path(__file__).with_suffix(".json").read_text())
GITHUB = "https://raw.githubusercontent.com"  # RECON_MIRROR names another server with the same paths.


def checksum(voxels: np.ndarray) -> str:
    return hashlib.sha256(str(voxels.shape).encode() + voxels.astype(np.uint8).tobytes()).hexdigest()


def readings(image: recon.Microstructure, values: list[int] | None) -> Iterator[np.ndarray]:
    """Programs differ in the order of the axes, and in which phase they store as black."""
    if values is None or len(values) != len(image.values):
        arrays = [np.asarray(image)]
    else:
        arrays = [np.array(order, np.uint8)[image.labels()] for order in (values, values[::-1])]
    for array, axes in itertools.product(arrays, itertools.permutations(range(image.ndim))):
        yield array.transpose(axes)


def cubes(voxels: np.ndarray, side: int, zeros: int) -> Iterator[np.ndarray]:
    """Every cube of `side` with so many zeros. Few have, so this finds a crop whose place is not known."""
    counts = window_sums(running_totals(voxels == 0), (side,) * 3)
    for corner in np.argwhere(counts == zeros):
        yield voxels[tuple(map(slice, corner, corner + side))]


def fetch(name: str, folder: Path, server: str) -> Path:
    about, path = IMAGES[name], folder / f"{name}.tif"
    if path.exists() and checksum(np.asarray(recon.read(path, outside="none"))) == about["sha256"]:
        return path
    address = f"{server}/{urllib.parse.quote(about['home'])}"
    with tempfile.TemporaryDirectory() as scratch:
        original = Path(scratch, Path(about["home"]).name)
        try:
            with urllib.request.urlopen(address, timeout=60) as reply, original.open("wb") as file:
                shutil.copyfileobj(reply, file)
        except OSError as error:
            raise recon.ReconError(f"Cannot fetch {address}: {error}.") from error
        image = recon.read(original, outside="none", **about.get("read", {}))
    candidates = readings(image, about.get("values"))
    if crop := about.get("crop"):
        candidates = (cube for whole in candidates for cube in cubes(whole, **crop))
    for voxels in candidates:
        if checksum(voxels) == about["sha256"]:
            return recon.write(path, recon.Microstructure(voxels, about["voxel_size"]))
    raise recon.ReconError(f"{address} fails its checksum, so it is not the {name} that was measured.")


def main(names: list[str]) -> int:
    """One image that fails does not stop the others."""
    status = 0
    for name in names or IMAGES:
        try:
            if name not in IMAGES:
                raise recon.ReconError(f"No address is known for {name}. There are: {', '.join(IMAGES)}.")
            print(fetch(name, folder_of("RECON_DATA", "images"), os.environ.get("RECON_MIRROR", GITHUB)))
        except recon.ReconError as error:
            print(error, file=sys.stderr)
            status = 2
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
