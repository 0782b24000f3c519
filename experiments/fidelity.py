"""`pyramid` beside other pieces of the same material."""

from dataclasses import replace

from harness import PHASES, kept, main, publish
from judging import real_floor, topology, trial

import recon

VOLUMES = ("berea", "ketton", "separator", "nmc")
SLICES = ("sandstone-2d", "carbonate-2d", "copolymer-2d", "composite-2d", "sofc-2d", "strebelle-2d")
CURVES = ("fraction", "s2", "c2", "lineal_path", "surface")
METHOD = "method=pyramid"
HEADER = ["fraction†", "S2", "C2", "L†", "surface†", "Euler† / real", "specks† / real"]


def volumes() -> None:
    rows = []
    for name in VOLUMES:
        found = trial(name, f"{METHOD} phase={PHASES[name]}", "n=32 shape=128 seed=0")
        for phase in (0, 1, 2) if name == "nmc" else (PHASES[name],):
            own = replace(found, phase=phase)
            rows.append([f"{name}, phase {phase}", *own.errors(*CURVES), *topology([own])])
    crops = real_floor("berea", 128, 32)
    rows.append(["*berea, real crops*", *crops.errors(*CURVES), *topology([crops])])
    publish("pyramid", ["32 samples of 128³", *HEADER, "copy score"], rows)


def slices() -> None:
    rows = []
    for name in SLICES:
        found = trial(name, f"{METHOD} phase={PHASES[name]}", "n=30 shape=256 seed=0")
        copies = f"{found.score['copy_score']} / {real_floor(name, None).score['copy_score']}"
        rows.append([name, *found.errors(), copies])
    publish("pyramid_2d", ["30 samples of 256²", *HEADER[:4], "copy score / real halves"], rows)


def options() -> None:
    exact = trial("berea", f"{METHOD} phase=0", "n=16 shape=128 fraction=exact")
    lower = trial("berea", f"{METHOD} phase=0", "n=2 shape=128 fraction=0.15")
    large = kept("sample", exact.model, "n=1", "shape=512")[1]
    fractions = ", ".join(f"{recon.read(path).mask(lower.phase).mean():.5f}" for path in lower.samples)
    rows = [
        ["`fraction=exact`: errors of fraction, S2, C2, L (%)", ", ".join(exact.errors())],
        ["`fraction=0.15`: the samples' fractions", fractions],
        ["one sample of 512³", f"{large['gib']:.1f} GiB"],
    ]
    publish("pyramid_options", ["berea", "measured"], rows)


if __name__ == "__main__":
    main(volumes, slices, options)
