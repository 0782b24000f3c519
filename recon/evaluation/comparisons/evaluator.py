"""Measuring an original and its samples for a Comparison. Samples are taken one at a time."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from recon import cluster, idle_keys, progress
from recon.config.options import CompareOptions
from recon.descriptors.lags import checked_lag
from recon.errors import ReconError, by, warn
from recon.evaluation import catalogue, large, metric_errors, slice_limits, subvolumes
from recon.evaluation.catalogue import S2_ALONG_AXES, Scope
from recon.evaluation.comparisons.evidence import Evidence
from recon.evaluation.comparisons.grey import GreyComparison
from recon.evaluation.comparisons.measures import MeasureComparison
from recon.evaluation.comparisons.samples import Comparison, PhaseRecord, SliceEvidence
from recon.evaluation.copying import CopyFinder
from recon.evaluation.fitted import fitted_in
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.measures.base import Request
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.phases import Phases
from recon.evaluation.physical import warn_of_guessed_units
from recon.evaluation.trends import warn_of_trends
from recon.evaluation.verdict import Finding, Quantity, Verdict
from recon.image import Microstructure, as_image, blocks, lazy
from recon.image.kinds import kind_of
from recon.image.microstructure import ImageLike, number, one_an_axis
from recon.image.reading import as_samples
from recon.image.scale import require_one_scale, with_square_pixels
from recon.image.segmentation import all_as_phases, as_phases_like, joined
from recon.image.thresholds import cut
from recon.reporting.sliders import Sliders

ALWAYS = ("c2", "lineal_path", "minkowski")
DEFAULT = (*catalogue.QUICK, "pore_size")
MOST_SHOWN = 3


class SampleKind(NamedTuple):
    """What is known of the samples before they come."""

    shape: tuple[int, ...]
    is_grey: bool = False
    is_lazy: bool = False
    method: str | None = None


class Evaluator:
    """Building one checks the request, so a run can do that before it fits. `truth` replaces its key."""

    def __init__(
        self,
        references: Sequence[Microstructure],
        kind: SampleKind,
        options: CompareOptions,
        seconds: progress.Stopwatch,
        truth: ImageLike | None = None,
    ) -> None:
        shape, is_grey, is_lazy, method = kind
        first, read = references[0], options.read
        if len(shape) < first.ndim:
            raise ReconError("The original is 3D and the samples are 2D. Compare with one of its slices.")
        self.options, self.shape, self.is_slice_to_volume = options, tuple(shape), len(shape) > first.ndim
        self.references = all_as_phases(references, read)
        if self.is_slice_to_volume:
            self.references = with_square_pixels(self.references, options.normals)
        for image in self.references if not options.normals else ():
            require_one_scale(self.references[0], image)
        self.grey = None
        if is_grey and kind_of(first) == "grey" and (record := self.references[0].provenance.segmentation):
            self.grey = GreyComparison(subvolumes.pieces(first)[0], record.cuts)
        first, self.phases = self.references[0], Phases.of(self.references, options.phase)
        self.values = self.phases.values
        others = [*map(number, self.values)] if len(self.values) > 2 else []
        self.records = {value: PhaseRecord() for value in (*self.phases.each, *others)}

        self.piece = (min(shape),) * 2 if self.is_slice_to_volume else self.shape
        if is_lazy and not self.is_slice_to_volume:
            self.piece = blocks.bounded(shape, lazy.WINDOW_VOXELS)
        smallest = np.min([self.piece, *(image.largest_box().shape for image in self.references)], axis=0)
        max_lag = checked_lag(options.max_lag, smallest.tolist())
        self.lags = options.max_lag or min(metric_errors.ERROR_LAGS, max_lag)
        names = catalogue.chosen(options.descriptors, DEFAULT)
        self.names = list(dict.fromkeys([*names, *ALWAYS, "s2" if "s2" in names else S2_ALONG_AXES]))
        device = catalogue.descriptor_device(options.device)
        # A run's original need not tile as its samples do, and a window of a periodic image does not.
        is_periodic = (
            options.periodic and method is None and all(image.shape == self.shape for image in references)
        )
        if options.periodic and method is None and not is_periodic:
            warn("periodic=true has no effect here, since the samples and the original differ in shape.")
        self.scope = Scope(max_lag, is_periodic, first.voxel_size, options.connectivity, device, seconds)
        self.shown = {"original": self.references[0]}
        self.sample_names: list[str] = []
        self.method = method
        self.truth = self._evaluator_of(options.truth if truth is None else truth)
        self.doubts = []
        if self.is_slice_to_volume:
            self.doubts = slice_limits.doubts(self.references, self.phases.shown, options.normals)
            slice_limits.warn_of(self.doubts)
        for image in self.references if not self.grey else ():
            self.doubts += warn_of_trends(image, options.phase)
        if method is None and not self.is_slice_to_volume:
            idle_keys.warn_if_set(options, ["normals"], "unless the original is 2D and the samples are 3D")
        # A real volume is better evidence than the slices that were learnt from.
        self.real: list[Microstructure] = [image.largest_box() for image in (self.truth or self).references]
        self.window = subvolumes.verdict_window((self.truth or self).piece, self.real)
        self.tested: list[MeasureComparison] = self.truth.tested if self.truth else self._tests()
        self.solved = self._comparisons()

    def compare(
        self, samples: Iterable[Microstructure], count: int, fitted: Collection[str] | None = None
    ) -> Comparison:
        """`fitted` names the quantities that the samples' method fitted, if that is known."""
        self.sliders.add("original", self.references[0], count + 1)
        with progress.track("compare", count + 1) as advance:
            for done, sample in enumerate(samples, 1):
                self._gather_evidence(self._add_sample(sample), count)
                advance(done)
            return self._finish(fitted or (), self._evidence(fitted))

    @cached_property
    def copies(self) -> CopyFinder:
        return CopyFinder(self.references, self.piece, self.phases.shown)

    @cached_property
    def sliders(self) -> Sliders:
        return Sliders(self.values, self.phases.shown, self.shape)

    def _tests(self) -> list[MeasureComparison]:
        """Those of every verdict, with the shapes first."""
        size, window = self.scope.voxel_size, self.window
        request = Request(self.options, self.phases, len(window), False, size, (), window, self.real)
        return [
            MeasureComparison(each, window, self.scope.seconds) for each in measures_for(request, "verdict")
        ]

    def _comparisons(self) -> list[MeasureComparison]:
        options, scope, ndim = self.options, self.scope, len(self.shape)
        window = self.window if len(self.window) == ndim else self.shape
        default = ("tortuosity",) * (ndim == 3 and options.conductivities is None)
        size = None if self.is_slice_to_volume else scope.voxel_size
        request = Request(options, self.phases, ndim, scope.periodic, size, default, window)
        measures = measures_for(request, "properties") + measures_for(request, "descriptors")
        for measure in measures:
            originals = [volume for volume in self._real_volumes() if not volume.is_lazy]
            measure.check(self.shape if self.is_slice_to_volume else self.piece, originals)
        self.doubts += warn_of_guessed_units(self.references[0], options)
        if not {"transport", "drainage"} & {measure.name for measure in measures}:
            idle_keys.warn_if_set(options, ["axes"], "without transport or drainage in properties=")
        return [MeasureComparison(measure, window, scope.seconds) for measure in measures]

    def _real_volumes(self) -> list[Microstructure]:
        """The real images that have the samples' rank."""
        return [image for image in self.real if image.ndim == len(self.shape)]

    def _gather_evidence(self, sample: Microstructure, count: int) -> None:
        pieces = [sample]
        if sample.ndim > len(self.window):
            pieces = subvolumes.few_planes(sample.largest_box(), self._shares_of_normals())
        for comparison, piece in itertools.product(self.tested, pieces):
            comparison.add_sample(piece, count * len(pieces))
        self.copies.add(sample, count)
        self.sliders.add(f"sample {len(self.sample_names) - 1}", sample, count + 1)
        for comparison in self.solved:
            comparison.add_sample(sample, count)

    def _evidence(self, fitted: Collection[str] | None) -> Evidence:
        findings: dict[Quantity, Finding] = {}
        for comparison in (*self.tested, *self.solved):
            comparison.finish(self.real if comparison in self.tested else self._real_volumes())
            findings |= comparison.findings()
        with self.scope.seconds.stage("copy check"):
            copying = self.copies.check()
        intervals = {
            self.phases.tag(phase): FractionInterval.of(self.references, phase, self.options.interval_width)
            for phase in self.phases.each
        }
        return Evidence(Verdict.of(findings, fitted, self.window), self.tested[0], copying, intervals)

    def _finish(self, fitted: Collection[str], evidence: Evidence | None = None) -> Comparison:
        self._add_references()
        slices = None
        if self.is_slice_to_volume:
            slices = SliceEvidence(self.method, self.truth._finish(fitted) if self.truth else None)
        return Comparison(
            _phases=self.phases,
            _records=self.records,
            _shown=self.shown,
            _names=self.sample_names,
            _scope=self.scope,
            _lags=self.lags,
            _solved=self.solved if evidence else (),
            _grey=self.grey,
            _slices=slices,
            _doubts=self.doubts,
            _evidence=evidence,
            _fitted=fitted,
            _sliders=self.sliders if evidence else None,
        )

    def _evaluator_of(self, truth: ImageLike | None) -> "Evaluator | None":
        """What judges the samples as volumes, against the real one that the slices come from."""
        if truth is None:
            return None
        if not self.is_slice_to_volume:
            warn("truth= has no effect here: it judges 3D samples of 2D images, and upscaled scans.")
            return None
        volume = self._in_reference_values(as_image(truth)).changed(is_segmented=True)
        if volume.ndim != 3:
            raise ReconError(f"truth= takes a volume, and {volume.name} is {by(volume.shape)}. Leave it out.")
        if any(np.less(volume.shape, self.shape)):
            warn(
                f"The truth of {by(volume.shape)} is smaller than the samples, and connections depend on "
                "size. For a fair comparison, give a shape= that fits in it."
            )
        keys = {
            "truth": None,
            "normals": None,
            "properties": (),
            "axes": None,
            "descriptors": tuple(catalogue.chosen(self.options.descriptors, DEFAULT)),
            "max_lag": None,
            "phase": self.phases.of_interest,
            "periodic": False,
        }
        return Evaluator(
            [volume], SampleKind(self.shape), self.options.model_copy(update=keys), self.scope.seconds
        )

    def _add_sample(self, sample: Microstructure) -> Microstructure:
        """Gives the sample as it was measured."""
        if sample.ndim != len(self.shape):
            raise ReconError(f"{sample.name} is {sample.ndim}D, unlike the first sample. Compare them apart.")
        if sample.is_lazy and (self.grey or self.is_slice_to_volume):  # Those comparisons take it whole.
            sample = sample.loaded()
        self._require_its_scale(sample)
        if self.grey:
            self.grey.add(sample)
        sample = self._in_reference_values(sample)
        if len(self.shown) <= MOST_SHOWN:
            self.shown[f"sample {len(self.sample_names)}"] = sample
        self.sample_names.append(sample.name)
        if self.is_slice_to_volume:
            for normal, share in self._shares_of_normals().items():
                planes = subvolumes.planes(sample.largest_box(), normal)
                self._measure("samples", planes, self.names, weights=[share / len(planes)] * len(planes))
        else:
            self._measure("samples", [sample], self.names)
        if self.truth:
            self.truth._add_sample(sample)
        return sample

    def _require_its_scale(self, sample: Microstructure) -> None:
        """Lengths are compared in voxels."""
        normals = self.options.normals if self.is_slice_to_volume else None
        for image, normal in zip(self.references, normals or "z", strict=False):
            for axis in (
                ([normal] if normals else "zyx") if self.is_slice_to_volume and sample.voxel_size else ()
            ):
                require_one_scale(
                    image, sample, np.delete(sample.voxel_size or (), "zyx".index(axis)).tolist()
                )
            if not self.is_slice_to_volume:
                require_one_scale(image, sample)

    def _shares_of_normals(self) -> dict[str, float]:
        """The samples' slices of each orientation count as much as the original's do."""
        normals = self.options.normals
        if not normals:
            return dict.fromkeys("zyx", 1.0)
        sizes = [image.size for image in self.references] if len(normals) == len(self.references) else None
        shares = np.bincount(["zyx".index(normal) for normal in normals], sizes, 3)
        return {normal: share for normal, share in zip("zyx", shares.tolist(), strict=True) if share}

    def _add_references(self) -> None:
        cheap = [S2_ALONG_AXES, "lineal_path", "minkowski"]
        further = [name for name in self.names if name not in ("s2", "entropic", "local_porosity")]
        most = subvolumes.most_windows(self.piece)
        for image in self.references:
            self._measure("windows", subvolumes.windows(image, self.piece, most), self.names)
            self._measure("whole", [image], cheap, self.lags, [image.size if self.is_slice_to_volume else 1])
            if max(image.largest_box().shape) // 2 > self.lags:
                self._measure(
                    "halves", subvolumes.halves(image.largest_box()), [S2_ALONG_AXES, *further], self.lags
                )

    def _measure(
        self,
        group: str,
        images: Sequence[Microstructure],
        names: list[str],
        lags: int | None = None,
        weights: Sequence[float] | None = None,
    ) -> None:
        scope = replace(self.scope, max_lag=self.scope.max_lag if lags is None else lags)
        scope = replace(scope, periodic=scope.periodic and group != "halves")
        measure = partial(_entries_of, values=list(self.records), names=names, scope=scope)
        if images[0].is_lazy:  # Its blocks are the tasks.
            found = list(map(measure, images))
        else:  # A volume fills the cores by itself, and a slice does not.
            found = list(cluster.mapped(measure, images, images[0].ndim == 2 and scope.device == "cpu"))
        for phases, weight in zip(found, weights or [1] * len(images), strict=True):
            for value, entries in phases.items():
                getattr(self.records[value], group).append(entries | {"weight": weight})

    def _segmented(self, image: Microstructure) -> Microstructure:
        read = self.options.read
        if (
            self.grey and kind_of(image) != "grey"
        ):  # Such as the flat picture of a GAN that has learnt nothing.
            return joined(cut(image, self.grey.thresholds), read.join, is_strict=False)
        # The original's grey levels say nothing of a sample's labels, and a sample may lack a phase.
        idle = [
            "join",
            *["threshold", "phases", "denoise", "flatten"]
            * (kind_of(image) == "phases" and read.threshold != "none"),
        ]
        return joined(
            as_phases_like(image, self.references[0], read.model_copy(update=dict.fromkeys(idle))),
            read.join,
            is_strict=False,
        )

    def _in_reference_values(self, sample: Microstructure) -> Microstructure:
        """Another tool may store the phases otherwise. They are matched in ascending order."""
        if self.grey or not all(np.isin(part.values, self.values).all() for part in (sample.excerpt, sample)):
            sample = self._segmented(sample)
        size = sample.voxel_size or (None if self.is_slice_to_volume else self.scope.voxel_size)
        sample = sample.changed()
        sample.voxel_size = one_an_axis(size, sample.ndim)
        if np.isin(sample.values, self.values).all():
            return sample
        stored = f"{sample.name} stores {sample.values[:12].tolist()} and the original {self.values.tolist()}"
        if len(sample.values) != len(self.values) or _is_in_another_order(
            sample.fractions, self.phases.fractions
        ):
            raise ReconError(
                f"{stored}, and their fractions do not pair them off. Give each phase the same value in both."
            )
        warn(f"{stored}. They are matched in that order.")
        stored_values, wanted = sample.values, self.values
        return sample.mapped(lambda data: wanted.take(np.searchsorted(stored_values, data), mode="clip"))


def _is_in_another_order(fractions: np.ndarray, wanted: np.ndarray) -> bool:
    as_stored, by_size = np.abs(fractions - wanted).max(), np.abs(np.sort(fractions) - np.sort(wanted)).max()
    return bool(as_stored > max(0.1, 2 * by_size))


def _entries_of(
    image: Microstructure, values: list[float], names: list[str], scope: Scope
) -> dict[float, catalogue.Entries]:
    found = large.measure_phases(image, values, names, scope)
    return {value: entries | {"size": image.counts.sum()} for value, entries in found.items()}


def evaluate_samples(
    references: Sequence[Microstructure],
    sources: Sequence[ImageLike],
    options: CompareOptions,
    seconds: progress.Stopwatch,
    truth: ImageLike | None = None,
) -> Comparison:
    """`sources` are read one at a time. A first that is a folder of separate images counts as those."""
    if not sources:
        raise ReconError("There are no samples to compare. Give at least one.")
    listed = (
        [references[0]] if source is references[0] else as_samples(source, references[0], options.read)
        for source in sources
    )
    first, *others = next(listed)
    count, rest = len(sources) + len(others), itertools.chain(others, itertools.chain.from_iterable(listed))
    kind = SampleKind(first.shape, kind_of(first) == "grey", first.is_lazy)
    evaluator = Evaluator(references, kind, options, seconds, truth)
    evaluator.phases.announce()
    return evaluator.compare(itertools.chain([first], rest), count, fitted_in(sources))
