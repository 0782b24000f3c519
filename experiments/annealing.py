"""Annealing beside its paper (Jiao, 2014), and what it does to a rock's faces."""

import numpy as np
from harness import OUTPUTS, kept, main, publish
from judging import trial
from scipy import fft, spatial

import recon
from recon import descriptors

SIDE = 100
TARGETS = ("[s2]", "[s2,fss]", "[s2,fsv]", "[s2,c2]")


def clustered_disks() -> np.ndarray:
    """Hard disks at the paper's fraction of 0.52, of which every fourth is then moved into contact.

    Random addition jams before that fraction if the disks must not touch, so a lattice is shaken instead.
    """
    rng, diameter = np.random.default_rng(0), 12.7
    centres = (np.argwhere(np.ones((7, 6))) + 0.5) * SIDE / (7, 6)

    def apart(k: int, place: np.ndarray) -> np.ndarray:
        return (np.delete(centres, k, axis=0) - place + SIDE / 2) % SIDE - SIDE / 2

    for k in rng.integers(len(centres), size=40_000):
        place = (centres[k] + rng.normal(0, 1, 2)) % SIDE
        if np.hypot(*apart(k, place).T).min() > diameter + 1.2:
            centres[k] = place
    for k in range(0, len(centres), 4):
        way = min(apart(k, centres[k]), key=np.linalg.norm)
        centres[k] = (centres[k] + way * (1 - (diameter - 1) / np.linalg.norm(way))) % SIDE
    distances = spatial.KDTree(centres, boxsize=SIDE).query(np.argwhere(np.ones((SIDE, SIDE))))[0]
    return distances.reshape(SIDE, SIDE) < diameter / 2


def speckle() -> np.ndarray:
    """The intensity behind a round aperture, cut at the paper's fraction of 0.64."""
    aperture = np.hypot(*np.meshgrid(*[fft.fftfreq(SIDE)] * 2)) < 0.08
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((SIDE, SIDE)))
    intensity = np.abs(fft.ifft2(aperture * phases)) ** 2
    return intensity > np.quantile(intensity, 0.36)


def ranking() -> None:
    rows = []
    for image in (clustered_disks, speckle):
        mask, row = image(), [image.__name__.replace("_", " ")]
        path = recon.write(OUTPUTS / "images" / f"{image.__name__}.tif", mask.astype(np.uint8))
        for targets in TARGETS:
            words = [
                "experiment=anneal_paper",
                f"method.targets={targets}",
                "phase=1",
                "n=2",
                "descriptors=c2",
            ]
            if image is speckle and "c2" in targets:  # Following a percolating phase's clusters takes long.
                words.append("method.max_seconds=100")
            masks = [recon.read(file).mask(1) for file in kept("run", path, *words)[0].glob("samples/*.tif")]
            ours, theirs = (
                np.mean([[*descriptors.lineal_path(own, SIDE // 2).values()] for own in side], axis=(0, 1))
                for side in (masks, [mask])
            )
            row.append(f"{100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.1f}")
        rows.append(row)
    publish("anneal_paper", ["error of L (%)", "S2", "S2 and Fss", "S2 and Fsv", "S2 and C2"], rows)


def rock() -> None:
    rows = []
    for method, count in (("anneal", 2), ("grf", 4)):
        found = trial("berea", f"method={method} phase=0", f"n={count} shape=128")
        mean = np.mean([recon.read(path).mask(0) for path in found.samples], axis=0)
        rim = (mean.sum() - mean[2:-2, 2:-2, 2:-2].sum()) / (128**3 - 124**3)
        rows.append([f"`{method}`", f"{rim:.3f}", f"{mean.mean():.3f}"])
    publish("anneal", ["porosity of Berea's samples of 128³", "in the outer two layers", "in all"], rows)


if __name__ == "__main__":
    main(ranking, rock)
