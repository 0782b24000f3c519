"""Ensembles of `pyramid` beside real windows: their means, their spreads, and the verdict."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from harness import OUTPUTS, PHASES, ROOT, cost_of, image_path, kept, last_release, main, publish
from judging import noted

import recon
from recon import descriptors, transport
from recon.evaluation.subvolumes import windows
from recon.resources import in_threads, single_threaded_blas

VOLUMES = ("berea", "tight-berea", "ketton", "nmc", "separator")
SEEDS, COUNT, SIDE, RIM = (0, 1, 2), 32, 128, 5
FLOWS = {"berea": 27, "tight-berea": 27, "ketton": 27, "nmc": 12, "separator": 8}  # Wide pores take long.

Figures = dict[str, np.ndarray]


def model_of(name: str) -> Path:
    return kept("fit", image_path(name), "method=pyramid", f"phase={PHASES[name]}")[0] / "model.safetensors"


def masks_of(name: str, seed: int | None, count: int) -> list[np.ndarray]:
    """Of samples or, with no `seed`, of evenly spread real windows."""
    if seed is None:
        images = windows(recon.read(image_path(name)), (SIDE,) * 3, count)
    else:
        images = recon.load_model(model_of(name)).sample(count, SIDE, seed=seed)
    return [image.where(PHASES[name]) for image in images]


def measured(name: str, seed: int | None, count: int, measure: Callable[[np.ndarray], Any]) -> Figures:
    def work() -> list[Any]:
        masks = masks_of(name, seed, count)
        with single_threaded_blas():
            return in_threads(measure, masks)

    rows = noted(OUTPUTS / f"ensemble-{name}-{seed}-{count}-{measure.__name__}.json", work)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def structure(mask: np.ndarray) -> dict[str, Any]:
    inner = mask[(slice(RIM, -RIM),) * 3]
    return {
        "fraction": float(mask.mean()),
        "rim": float((mask.sum() - inner.sum()) / (mask.size - inner.size)),
        "euler": descriptors.euler_number(mask),
        "chords": np.concatenate(list(descriptors.chords(mask).values())).tolist(),
        "conductance": [1 / tau if tau else 0 for tau in transport.tortuosity(mask, tolerance=0.02).values()],
    }


def flow(mask: np.ndarray) -> dict[str, Any]:
    return {"permeability": transport.permeability(mask, "z")["z"]}


def error(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Of the mean, in percent."""
    return 100 * (ours.mean(axis=0) / theirs.mean(axis=0) - 1)


def two_errors(values: np.ndarray) -> np.ndarray:
    """Two standard errors of the mean, in percent."""
    return 200 * values.std(axis=0, ddof=1) / len(values) ** 0.5 / np.abs(values.mean(axis=0))


def listed(values: Any, form: str) -> str:
    return ", ".join(f"{value:{form}}" for value in np.atleast_1d(values))


def with_error(errors: Any, values: np.ndarray) -> str:
    return f"{listed(errors, '+.0f')} (±{listed(two_errors(values), '.0f')})"


def median_of(ensembles: Sequence[Figures], figure: Callable[[Figures], Any]) -> np.ndarray:
    return np.median([figure(ensemble) for ensemble in ensembles], axis=0)


def mean_row(name: str, real: Figures, each: Sequence[Figures]) -> list[str]:
    wanted = real["chords"].mean(axis=0)
    chords = median_of(each, lambda e: np.linalg.norm(e["chords"].mean(axis=0) - wanted))
    tortuosity = median_of(each, lambda e: error(real["conductance"], e["conductance"]))
    ours, theirs = (measured(name, seed, FLOWS[name], flow)["permeability"] for seed in (0, None))
    return [
        name,
        with_error(tortuosity, each[0]["conductance"]),
        with_error(median_of(each, lambda e: error(e["euler"], real["euler"])), each[0]["euler"]),
        f"{100 * chords / np.linalg.norm(wanted):.1f}",
        f"{error(ours, theirs):+.0f} (±{np.hypot(two_errors(ours), two_errors(theirs)):.0f})",
    ]


def spread_row(name: str, real: Figures, each: Sequence[Figures]) -> list[str]:
    def spread(key: str) -> np.ndarray:
        return median_of(each, lambda e: e[key].std(axis=0, ddof=1) / real[key].std(axis=0, ddof=1))

    pairs = np.concatenate([ensemble["fraction"] for ensemble in each]).reshape(-1, 2)
    own = recon.read(image_path(name)).mask(PHASES[name]).mean()
    return [
        name,
        listed(100 * (pairs.mean() / own - 1), "+.1f"),
        listed(spread("fraction"), ".2f"),
        listed(spread("conductance"), ".2f"),
        listed(np.corrcoef(pairs.T)[0, 1], "+.2f"),
        listed(median_of(each, lambda e: error(e["rim"], e["fraction"])), "+.1f"),
    ]


def ensembles() -> None:
    means, spreads = [], []
    for name in VOLUMES:
        real, *each = (measured(name, seed, COUNT, structure) for seed in (None, *SEEDS))
        means.append(mean_row(name, real, each))
        spreads.append(spread_row(name, real, each))
        print(means[-1], spreads[-1], flush=True)
    header = ["tortuosity z, y, x (fitted)", "Euler (fitted)", "chords (fitted)", "permeability z"]
    publish("pyramid_means", ["error (%)", *header], means)
    header = [
        "mean fraction (%)",
        "spread of the fraction / real",
        "of 1/τ along z, y, x",
        "correlation in pairs",
    ]
    publish("pyramid_spreads", ["", *header, f"outer {RIM} layers (%)"], spreads)


def networks() -> None:
    model, real, rows = recon.load_model(model_of("voronoi")), recon.read(image_path("voronoi")), []
    for side in (256, 768):
        sides = (model.sample(COUNT, side), windows(real, (side, side), COUNT))
        shares = (np.mean([descriptors.connected_fraction(image.mask(1)) for image in own]) for own in sides)
        rows.append([f"{COUNT} of {side}²", *(f"{share:.3f}" for share in shares)])
    publish("pyramid_networks", ["share in the largest cluster", "samples", "real windows"], rows)


def against_release() -> None:
    """Each side samples its own model. Only Berea's fit is timed, so the release's NMC is a draft."""
    draw = "import recon, sys, time; m = recon.load_model(sys.argv[1]); m.sample(2, 32); t = time.time();"
    draw += "m.sample(int(sys.argv[2]), int(sys.argv[3])); open(sys.argv[4], 'w').write(str(time.time() - t))"
    cases = {"berea": [(16, 128), (1, 256)], "nmc": [(8, 128)], "sandstone-2d": [(32, 256), (2, 2048)]}
    rows, note = [], OUTPUTS / "seconds"
    for name, requests in cases.items():
        with mock.patch.dict(os.environ, PYTHONPATH=str(last_release()), PYTHONSAFEPATH="1"):
            quality = "draft" if name == "nmc" else "standard"
            folder, record = kept("fit", image_path(name), f"method.quality={quality}")
        models = {ROOT: model_of(name), last_release(): folder / "model.safetensors"}
        if name == "berea":
            own = kept("fit", image_path(name), "method=pyramid", "phase=0")[1]
            rows.append(["fit of berea", own["seconds"]["fit"], record["seconds"]["fit"]])
        for count, side in requests:
            seconds: dict[Path, list[float]] = {checkout: [] for checkout in models}
            for checkout in 2 * list(models):
                with mock.patch.dict(os.environ, PYTHONPATH=str(checkout)):
                    cost_of(sys.executable, "-P", "-c", draw, models[checkout], count, side, note)
                seconds[checkout].append(float(note.read_text()))
            power = "²" if name.endswith("2d") else "³"
            rows.append([f"{count} of {side}{power}, {name}", *map(min, seconds.values())])
    publish(
        "pyramid_speed",
        ["", "seconds", "dd9b1d4", "times as fast"],
        [[*r, f"{r[2] / r[1]:.1f}"] for r in rows],
    )


if __name__ == "__main__":
    main(ensembles, networks, against_release)
