"""The two-stage clusters beside their paper."""

import numpy as np
from harness import PHASES, main, pores, publish
from judging import trial
from scipy import ndimage

import recon


def clusters() -> None:
    def inclusions(mask: np.ndarray) -> tuple[list[int], int]:
        interface = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(mask.ndim))
        return sorted(np.bincount(ndimage.label(mask)[0].ravel())[1:]), interface

    rows = []
    for name, cases in (
        ("silica-2d", "experiment=clusters_paper method=clusters"),
        ("concrete-2d", "experiment=clusters_paper method=clusters"),
        ("cast-iron", "method=clusters"),
    ):
        for words in cases.split():
            found = trial(name, words, "n=1")
            model, sample = recon.load_model(found.model), recon.read(found.samples[0]).mask(PHASES[name])
            (ours, our_interface), (theirs, interface) = inclusions(sample), inclusions(pores(name))
            _, moves, energy = (found.folder / "log.csv").read_text().splitlines()[-1].split(",")
            copies, (s2, lineal_path) = model.arrays["copies"], found.errors("s2", "lineal_path")
            rows.append(
                [
                    f"{name}, `{words}`",
                    f"{len(ours)} / {len(theirs)}" + ", the same sizes" * (ours == theirs),
                    f"{copies.sum()} ({100 * (copies @ theirs[::-1]) / sum(theirs):.1f} %)",
                    f"{100 * (our_interface / interface - 1):+.1f}",
                    f"{float(energy):.1e}",
                    moves,
                    s2,
                    lineal_path + "†" * ("lineal_path" in model.fitted()),
                ]
            )
    paper = [
        ["*paper, silica*", "113 / 113", "", "0", "6.7e-05", 792, "", ""],
        ["*paper, concrete*", "42 / 42", "", "0", "6.8e-05", 483, "", ""],
    ]
    header = ["inclusions / real†", "copies (of the phase)", "interface (%)†", "E†", "moves", "S2", "L"]
    publish("clusters", ["one sample", *header], paper + rows)


if __name__ == "__main__":
    main(clusters)
