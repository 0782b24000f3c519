"""Judging an enlarged scan against a true fine image, beside cubic interpolation."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from recon import descriptors
from recon.config.options import UpscaleOptions
from recon.descriptors.minkowski import DENSITIES
from recon.errors import ReconError, by
from recon.evaluation import catalogue, curve_sections, metric_errors
from recon.evaluation.catalogue import S2_ALONG_AXES, Entries, Scope
from recon.evaluation.comparisons.comparison import Comparison, Part
from recon.evaluation.copying import CopyFinder
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.measures.geometry import figures_of
from recon.evaluation.measures.transport_problem import TransportProblem
from recon.evaluation.phases import Phases
from recon.image import Microstructure
from recon.image.doubt import histogram_of
from recon.image.kinds import kind_of
from recon.image.microstructure import number
from recon.image.resampling import block_means, cubic
from recon.image.segmentation import joined
from recon.image.thresholds import cut, otsu, recorded
from recon.progress import Stopwatch
from recon.reporting import sections
from recon.reporting.page import Section, Table
from recon.reporting.results import Results, Source

SHOWN_SIDE = 256
SSIM_SLICES = 24


def check_truth(truth: Microstructure, shape: Sequence[int]) -> None:
    if truth.shape != tuple(shape):
        raise ReconError(
            f"The truth is {by(truth.shape)}, and the result will be {by(shape)}. "
            "Crop it to the scan's region."
        )


def upscaling_evidence(
    result: Microstructure, learnt: Sequence[Microstructure], phases: Phases, interval_width: float
) -> list[Section]:
    """The interval of a segmented result's fraction, and whether it copies the `learnt` fine images."""
    parts = [FractionInterval.of([result], v, interval_width).section(phases.tag(v)) for v in phases.each]
    if learnt:
        copies = CopyFinder(learnt, result.shape, phases.shown)
        copies.add(result.largest_box(), 1)
        found = copies.check()
        parts.insert(0, replace(found.section(), warnings=found.doubts))
    return parts


class Enlargement:
    """A scan and its `result`, measured against the `truth` if there is one."""

    def __init__(
        self,
        low: Microstructure,
        result: Microstructure,
        truth: Microstructure | None,
        options: UpscaleOptions,
        seconds: Stopwatch,
    ) -> None:
        self.segmented: Microstructure | None = None  # The truth, if it had to be cut.
        if result.inside is not None:  # Only the largest box of the specimen is judged and shown.
            factor, box = result.shape[0] // low.shape[0], low.box
            fine = tuple(slice(factor * part.start, factor * part.stop) for part in box)
            low, result, truth = low[box], result[fine], truth[fine] if truth else None
        self.factor, self.is_grey = result.shape[0] // low.shape[0], kind_of(result) == "grey"
        self.low, self.result = low, result
        self.metrics: dict[str, dict[str, Any]] = {}
        self.results = Results()
        # With nothing to measure against, a corner is enough for the pictures.
        coarse = np.asarray(
            low if truth else low[(slice(-(-SHOWN_SIDE // self.factor)),) * low.ndim], np.float32
        )
        self.images = {"result": result, "cubic": self._baseline(coarse)} | (
            {"truth": truth} if truth else {}
        )
        if truth is not None:
            self._measure(truth, options, seconds)

    def _baseline(self, coarse: np.ndarray) -> Microstructure:
        """Cubic interpolation on the result's scale, cut half-way between its phases if it has any."""
        means = block_means(
            np.asarray(self.result)[tuple(slice(n * self.factor) for n in coarse.shape)], self.factor
        )
        if np.abs(means - coarse).mean() > 0.25 * means.std():
            coarse = np.polyval(np.polyfit(coarse.ravel(), means.ravel(), 1), coarse).astype(np.float32)
        smooth, values = (
            Microstructure(cubic(coarse, self.factor), self.result.voxel_size),
            self.result.values,
        )
        if self.is_grey:
            return smooth
        labels = np.asarray(cut(smooth, ((values[1:].astype(float) + values[:-1]) / 2).tolist()))
        return Microstructure.from_labels(labels, values, smooth.voxel_size)

    def _measure(self, truth: Microstructure, options: UpscaleOptions, seconds: Stopwatch) -> None:
        phased = self.images
        if kind_of(truth) == "grey":
            cuts = otsu(truth, len(self.result.values) if not self.is_grey else options.read.phases or 2)
            phased = {
                n: cut(i, cuts)
                if self.is_grey or n == "truth"
                else Microstructure(i.labels(self.result.values))
                for n, i in phased.items()
            }
            account = f"is cut at {', '.join(f'{value:g}' for value in cuts)} by Otsu's method."
            self.segmented = recorded(
                phased["truth"], truth, account, (), histogram_of(np.ravel(truth), cuts)
            )
        phased = {name: joined(image, options.read.join, is_strict=False) for name, image in phased.items()}
        values = phased["truth"].values
        self.phases = phases = Phases.of(
            [self.segmented if self.segmented and not options.read.join else phased["truth"]], options.phase
        )
        self.scope = scope = Scope(min(metric_errors.ERROR_LAGS, min(truth.shape) // 2), seconds=seconds)
        problem = TransportProblem.of(options, values, truth.ndim, None, ("conductivity",), is_alone=True)
        self.entries: dict[float, dict[str, Entries]] = {phase: {} for phase in phases.each}
        for name, image in phased.items():
            source = Source(name, voxel_size=truth.voxel_size)
            figures = {f"fraction of {number(v)}": float(np.mean(np.asarray(image) == v)) for v in values}
            for phase, entries in self.entries.items():
                mask = np.asarray(image) == phase
                entries[name] = catalogue.measure(
                    mask, [S2_ALONG_AXES, "lineal_path", "local_porosity"], scope
                )
                found = descriptors.minkowski(mask)
                densities = {"fraction": found["fraction"], "minkowski": found}
                self.results.add(source, figures_of({phase: densities}, scope, image.ndim))
                figures |= {phases.labelled(key, phase): found[key] for key in DENSITIES[1:]}
            for part in problem.for_each(phases):
                with seconds.stage("transport"):
                    solved = part.run(Microstructure(image, truth.voxel_size))[0]
                self.results.add(source, part.figures(solved))
                figures |= {
                    f"{phases.labelled(kind, part.phase)} along {axis}": value
                    for kind in part.properties
                    for axis, value in solved[kind].items()
                }
            self.metrics[name] = figures
        for name in ("result", "cubic"):
            errors = {
                phases.labelled("s2_error", phase): metric_errors.error_between(
                    "s2", [by_image[name]], [by_image["truth"]], scope.max_lag
                )
                for phase, by_image in self.entries.items()
            }
            pair = (self.images[name], truth) if self.is_grey else (phased[name], phased["truth"])
            self.metrics[name] = _psnr_and_ssim(*map(np.asarray, pair)) | errors | self.metrics[name]

    def comparison(self) -> Comparison:
        parts = [Part(sections=self._slices)]
        if found := self.metrics.get("result"):
            content = {"factor": self.factor, "phase": self.phases.of_interest, **self.metrics}
            content |= {key: found[key] for key in ("psnr", "ssim")}
            rows = [[key, *(each.get(key) for each in self.metrics.values())] for key in found]
            table = Table(["", *self.metrics], rows)
            parts.append(
                Part(content, partial(self._against_truth, table), str(table), table, results=self.results)
            )
        title = f"{self.low.name}, enlarged {self.factor} times"
        return Comparison(title, sections.summary_of(self.result), parts)

    def _slices(self) -> list[Section]:
        scan = np.asarray(self.low[(slice(-(-SHOWN_SIDE // self.factor)),) * self.low.ndim])
        for axis in range(scan.ndim):
            scan = scan.repeat(self.factor, axis)
        corner = tuple(map(slice, scan.shape))
        shown = {
            name: Microstructure(np.interp(a, (a.min(), a.max()), (0, 255)).astype(np.uint8))
            for name, a in {
                "scan": scan,
                **{n: np.asarray(i)[corner] for n, i in self.images.items()},
            }.items()
        }
        return [sections.slices("Slices", shown, None), *sections.segmentation(self.segmented)]

    def _against_truth(self, table: Table) -> list[Section]:
        title = f"Against the truth, for phase {', '.join(map(str, self.entries))}"
        parts = [Section(title, "Lengths are in fine voxels.", table)]
        for (phase, entries), name in itertools.product(self.entries.items(), ("result", "cubic")):
            title = f"{self.phases.labelled('Curves', phase)}: {name}, dashed, against the truth"
            parts.append(curve_sections.curves(title, self.scope, [entries["truth"]], [entries[name]]))
        return parts


def _psnr_and_ssim(found: np.ndarray, truth: np.ndarray) -> dict[str, Any]:
    """In 3D, SSIM is the mean over evenly spread slices."""
    import torch
    from torchmetrics.image import PeakSignalNoiseRatio, StructuralSimilarityIndexMeasure

    span = float(truth.max()) - float(truth.min())
    psnr, ssim = (PeakSignalNoiseRatio(data_range=span), StructuralSimilarityIndexMeasure(data_range=span))
    layers = [image.reshape(-1, *image.shape[-2:]) for image in (found, truth)]
    for z, planes in enumerate(zip(*layers, strict=True)):
        pair = [torch.from_numpy(plane.astype(np.float32))[None, None] for plane in planes]
        psnr.update(*pair)
        if z % -(-len(layers[0]) // SSIM_SLICES) == 0 and min(truth.shape[-2:]) > 11:
            ssim.update(*pair)
    return {"psnr": float(psnr.compute()), "ssim": float(ssim.compute()) if ssim.update_count else None}  # type: ignore[arg-type]
