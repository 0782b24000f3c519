"""What each of `pyramid`'s calibrations is worth: the same networks are calibrated without it, and judged."""

import copy
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from harness import OUTPUTS, PHASES, image_path, publish
from judging import noted

import recon
from recon.methods.pyramid.calibration import finest, top, trials
from recon.methods.pyramid.training import fitting

SAMPLES = {"strebelle-2d": (30, 128), "copolymer-2d": (30, 128), "berea": (16, 128)}
# What to replace, and by what.
WITHOUT: dict[str, list[tuple[Any, str, Any]]] = {
    "nothing": [],
    "the top's sharpness": [(top, "SHARPNESS_GAIN", 0)],
    "the slow bias": [(top._TopTrials, "heterogeneity", lambda *_: None)],
    "the potentials": [
        (trials, "FinestCalibration", lambda *given, **_: finest.FinestCalibration(*given, False))
    ],
    "the specks' survival": [(finest.specks, "counts", lambda _, phases: np.zeros((phases, 2)))],
    "the throats' opening": [(trials._Calibration, "_throats", lambda *_: {})],
}
SCATTER, TORTUOSITY = 0.15, 0.05  # Smaller changes are not listed.
_networks: dict[str, Any] = {}


def verdict(name: str, removed: str) -> dict[str, Any]:
    train = fitting.train_networks

    def trained_once(levels: Any, context: Any) -> Any:
        if name not in _networks:
            _networks[name] = train(copy.deepcopy(levels), context)
        return copy.deepcopy(_networks[name])

    image = recon.read(image_path(name), outside="none")
    with ExitStack() as stack:
        for change in [(fitting, "train_networks", trained_once), *WITHOUT[removed]]:
            stack.enter_context(mock.patch.object(*change))
        model = recon.fit(image, "pyramid", phase=PHASES[name])
    return recon.compare(image, model.sample(*SAMPLES[name]), phase=PHASES[name]).verdict


def seen(found: dict[str, Any], whole: dict[str, Any]) -> str:
    """What differs in only one of two verdicts, and the scatter and the tortuosity if those have moved."""
    differs, before = ({q for q in each if each[q]["verdict"] == "differs"} for each in (found, whole))
    changes = [
        *(f"+{name}" for name in sorted(differs - before)),
        *(f"−{q}" for q in sorted(before - differs)),
    ]
    scatter, was = (each["fraction"]["spread_ratio"] for each in (found, whole))
    changes += [f"scatter {was:.2f} to {scatter:.2f}"] * (abs(scatter / was - 1) > SCATTER)
    if "tortuosity" in whole:
        error, was = (
            each["tortuosity"]["samples"] / each["tortuosity"]["reference"] - 1 for each in (found, whole)
        )
        changes += [f"τ {was:+.0%} to {error:+.0%}"] * (abs(error - was) > TORTUOSITY)
    return ", ".join(changes)


def calibrations() -> None:
    columns = []
    for name in SAMPLES:
        whole, *others = (
            noted(OUTPUTS / f"calibrations-{name}-{removed}.json", partial(verdict, name, removed))
            for removed in WITHOUT
        )
        columns.append([seen(found, whole) for found in others])
    publish(
        "pyramid_calibrations", ["without", *SAMPLES], list(zip([*WITHOUT][1:], *columns, strict=True)), False
    )


if __name__ == "__main__":
    calibrations()
