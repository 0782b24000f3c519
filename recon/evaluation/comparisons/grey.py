"""Comparing grey images: their histograms, their covariance, and their threshold curves."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from recon import descriptors
from recon.evaluation import curve_sections
from recon.evaluation.catalogue import Entries
from recon.evaluation.comparisons.comparison import Part
from recon.evaluation.fitted import marked
from recon.evaluation.metric_errors import ERROR_LAGS, relative_error
from recon.image import Microstructure
from recon.image.microstructure import axis_names
from recon.reporting import plots, sections
from recon.reporting.page import Picture, Section, Table, percent

MAX_VOXELS = 1 << 23


class GreyLevels:
    """Measures grey images on the reference's scale. `thresholds` are where it was cut into phases."""

    def __init__(self, reference: Microstructure, thresholds: Sequence[float]) -> None:
        reference = reference.largest_box()
        self.thresholds = thresholds
        low, high = float(reference.values[0]), float(reference.values[-1])
        self.levels = reference.values if len(reference.values) <= 256 else np.linspace(low, high, 256)
        self.cuts = np.linspace(low, high, 32)
        self.shown = {"original": reference}
        self.reference = self._measure(reference)
        self.samples: list[Entries] = []

    def add(self, sample: Microstructure) -> None:
        sample = sample.largest_box()
        self.samples.append(self._measure(sample))
        if len(self.shown) < 4:
            self.shown[f"sample {len(self.samples) - 1}"] = sample

    def _measure(self, image: Microstructure) -> Entries:
        below = np.insert(image.fractions.cumsum(), 0, 0)[image.values.searchsorted(self.levels, "right")]
        part = _corner(image)
        centred = np.asarray(part, np.float32) - np.float32(np.mean(part))
        covariance = {}
        for axis, name in enumerate(axis_names(image.ndim)):
            lines = np.moveaxis(centred, axis, 0)
            lags = range(min(ERROR_LAGS, min(part.shape) // 2) + 1)
            covariance[name] = np.array([np.mean(lines[d:] * lines[: len(lines) - d]) for d in lags])
        curves = descriptors.minkowski_curves(part, self.cuts)
        return {"cumulative": below, "covariance": covariance, "minkowski_curves": curves}

    def part(self, fitted: Collection[str]) -> Part:
        return Part({"grey": self._totals()}, partial(self._sections, fitted))

    def _totals(self) -> dict[str, Any]:
        cumulative = np.mean([sample["cumulative"] for sample in self.samples], axis=0)
        lags = min(len(each["covariance"]["x"]) for each in (self.reference, *self.samples))
        wanted, *found = (
            np.array([each["covariance"][axis][:lags] for axis in self.reference["covariance"]])
            for each in (self.reference, *self.samples)
        )
        return {
            "thresholds": self.thresholds,
            "ks_distance": np.abs(cumulative - self.reference["cumulative"]).max(),
            "covariance_error": relative_error(np.mean(found, axis=0), wanted),
        }

    def _sections(self, fitted: Collection[str]) -> list[Section]:
        both, totals = [self.reference, *self.samples], self._totals()
        shares = [{"share": (self.levels, np.diff(each["cumulative"], prepend=0))} for each in both]
        spreads = [{a: (np.arange(len(y)), y) for a, y in each["covariance"].items()} for each in both]
        first, *others = (each["minkowski_curves"] for each in both)
        drawn = [
            Picture(plots.plot("Grey histogram", "grey level", shares[:1], shares[1:])),
            Picture(plots.plot("Grey covariance", "distance (voxels)", spreads[:1], spreads[1:])),
            *curve_sections.threshold_plots(first, others),
        ]
        rows = [
            [
                marked("histograms' Kolmogorov-Smirnov distance", "grey_histogram" in fitted),
                totals["ks_distance"],
            ],
            [marked("error of the covariance", "s2" in fitted), percent(totals["covariance_error"])],
        ]
        cuts = ", ".join(f"{value:g}" for value in self.thresholds)
        note = f"Elsewhere, each image is segmented as `describe` does it. The original is cut at {cuts}."
        return [
            sections.slices("Grey slices", self.shown, None),
            Section("Grey levels", note, Table(["", "value"], rows), [drawn]),
        ]


def _corner(image: Microstructure) -> Microstructure:
    return image[(slice(round(MAX_VOXELS ** (1 / image.ndim))),) * image.ndim]
