"""Measuring an original and its samples for a Comparison. Samples are taken one at a time."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from recon import idle_keys, progress
from recon.config.options import JudgingOptions
from recon.descriptors.lags import checked_lag
from recon.descriptors.streaming import STREAMED
from recon.errors import ReconError, by, warn
from recon.evaluation import large, metric_errors, slice_limits, subvolumes
from recon.evaluation.catalogue import QUICK, Scope
from recon.evaluation.comparisons.comparison import Comparison, Part
from recon.evaluation.comparisons.curves import CurveErrors
from recon.evaluation.comparisons.evidence import evidence
from recon.evaluation.comparisons.grey import GreyLevels
from recon.evaluation.comparisons.labelling import in_values_of
from recon.evaluation.comparisons.measures import MeasuredSides
from recon.evaluation.comparisons.shown import Shown
from recon.evaluation.copying import CopyFinder
from recon.evaluation.fitted import fitted_in
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.measures.base import Measure, Request
from recon.evaluation.measures.curves import Curves
from recon.evaluation.measures.geometry import fractions_of
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.phases import Phases
from recon.evaluation.physical import warn_of_guessed_units
from recon.evaluation.pieces import named_apart
from recon.evaluation.trends import warn_of_trends_among
from recon.evaluation.verdict import Finding, Quantity, Verdict
from recon.image import Microstructure, as_image, blocks, lazy
from recon.image.kinds import kind_of
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import ImageLike, one_an_axis
from recon.image.reading import as_samples
from recon.image.scale import require_one_scale, with_square_pixels
from recon.image.segmentation import all_as_phases
from recon.reporting import sections
from recon.reporting.page import Section
from recon.reporting.results import Results, Source
from recon.reporting.sliders import Sliders

DEFAULT = (*QUICK, "pore_size")


class SampleKind(NamedTuple):
    """What is known of the samples before they come."""

    shape: tuple[int, ...]
    is_grey: bool = False
    is_lazy: bool = False
    method: str | None = None


class Evaluator:
    """Building one checks the request, so a run can do that before it fits. `truth` replaces its key.

    Copies are looked for in `learnt`, if the references were held out from the fit.
    """

    def __init__(
        self,
        references: Sequence[Microstructure],
        kind: SampleKind,
        options: JudgingOptions,
        seconds: progress.Stopwatch,
        truth: ImageLike | None = None,
        learnt: Sequence[Microstructure] = (),
    ) -> None:
        shape, is_grey, is_lazy, method = kind
        first, read = references[0], options.read
        if len(shape) < first.ndim:
            raise ReconError("The original is 3D and the samples are 2D. Compare with one of its slices.")
        self.options, self.shape, self.is_slice_to_volume = options, tuple(shape), len(shape) > first.ndim
        self.references, self.results = [*named_apart(all_as_phases(references, read))], Results()
        if self.is_slice_to_volume:
            self.references = with_square_pixels(self.references, options.normals)
        for image in self.references if not options.normals else ():
            require_one_scale(self.references[0], image)
        self.grey = None
        if is_grey and kind_of(first) == "grey" and (cuts := self.references[0].provenance.cuts):
            self.grey = GreyLevels(subvolumes.pieces(first)[0], cuts)
        self.phases = Phases.of(self.references, options.phase)

        self.piece = (min(shape),) * 2 if self.is_slice_to_volume else self.shape
        if is_lazy and not self.is_slice_to_volume:
            self.piece = blocks.bounded(shape, lazy.WINDOW_VOXELS)
        smallest = np.min([self.piece, *(image.largest_box().shape for image in self.references)], axis=0)
        max_lag = checked_lag(options.max_lag, smallest.tolist())
        # A run's original need not tile as its samples do, and a window of a periodic image does not.
        is_periodic = (
            options.periodic and method is None and all(image.shape == self.shape for image in references)
        )
        if options.periodic and method is None and not is_periodic:
            warn("periodic=true has no effect here, since the samples and the original differ in shape.")
        self.scope = Scope.of(options, max_lag, is_periodic, self.references[0], seconds)
        self.shown = Shown(self.phases, {"original": self.references[0]})
        self.sample_names: list[str] = []
        self.method, self.learnt = method, learnt or self.references
        self.truth = self._evaluator_of(options.truth if truth is None else truth)
        self.doubts = []
        if self.is_slice_to_volume:
            self.doubts = slice_limits.doubts(self.references, self.phases.shown, options.normals)
            slice_limits.warn_of(self.doubts)
        self.doubts += [] if self.grey else warn_of_trends_among(self.references, options.phase)
        if method is None and not self.is_slice_to_volume:
            idle_keys.warn_if_set(options, ["normals"], "unless the original is 2D and the samples are 3D")
        # A real volume is better evidence than the slices that were learnt from.
        self.real: list[Microstructure] = [image.largest_box() for image in (self.truth or self).references]
        self.window = subvolumes.verdict_window((self.truth or self).piece, self.real)
        self.tested: list[MeasuredSides] = self.truth.tested if self.truth else self._tests()
        curves, *others = self._measures()
        self.curves = CurveErrors(
            cast(Curves, curves), options.max_lag or min(metric_errors.ERROR_LAGS, max_lag)
        )
        self.solved = [
            MeasuredSides(measure, self._solved_window, seconds, self.results) for measure in others
        ]
        if not others:
            idle_keys.warn_if_set(options, ["windows"], "unless something is solved: see properties=")
        for measure in others:
            measure.most_windows = options.windows or measure.most_windows

    def compare(
        self,
        samples: Iterable[Microstructure],
        count: int,
        fitted: Collection[str] | None = None,
        asked: Sequence[Part] = (),
    ) -> Comparison:
        """`fitted` names the quantities that the samples' method fitted, if that is known. `asked` is what
        the samples were steered to."""
        self.sliders.add("original", self.references[0], count + 1)
        with progress.track("compare", count + 1) as advance:
            for done, sample in enumerate(named_apart(samples), 1):
                self._gather_evidence(self._add_sample(sample), count)
                advance(done)
            opening = [*asked, *self._evidence(fitted)]
            solved = [each.part(fitted or ()) for each in self.solved]
            return self._finish(fitted or (), opening, [Part(sections=self.sliders.sections), *solved])

    @cached_property
    def copies(self) -> CopyFinder:
        ndim = self.learnt[0].ndim
        piece = self.piece if len(self.piece) == ndim else (min(self.piece),) * ndim
        return CopyFinder(all_as_phases(self.learnt, self.options.read), piece, self.phases.shown)

    @cached_property
    def sliders(self) -> Sliders:
        return Sliders(self.phases.values, self.phases.shown, self.shape)

    def _tests(self) -> list[MeasuredSides]:
        """Those of every verdict, with the shapes first."""
        scope, window = self.scope, self.window
        request = Request(
            self.options, self.phases, len(window), False, scope.voxel_size, (), window, self.real, scope
        )
        return [MeasuredSides(each, window, scope.seconds) for each in measures_for(request, "verdict")]

    @property
    def _solved_window(self) -> tuple[int, ...]:
        return self.window if len(self.window) == len(self.shape) else self.shape

    def _measures(self) -> list[Measure]:
        """The curves, and then the others that the options ask for."""
        options, scope, ndim = self.options, self.scope, len(self.shape)
        default = ("tortuosity",) * (ndim == 3 and options.conductivities is None)
        size = None if self.is_slice_to_volume else scope.voxel_size
        request = Request(
            options, self.phases, ndim, scope.periodic, size, default, self._solved_window, (), scope
        )
        is_map = self.references[0].provenance.grains is not None and not self.is_slice_to_volume
        curves, *described = measures_for(
            replace(request, default=DEFAULT, is_grain_map=is_map), "descriptors"
        )
        measures = measures_for(request, "properties") + described
        for measure in measures:
            originals = [volume for volume in self._real_volumes() if not volume.is_lazy]
            measure.check(self.shape if self.is_slice_to_volume else self.piece, originals)
        self.doubts += warn_of_guessed_units(self.references[0], options)
        if not {"transport", "drainage", "relative_permeability"} & {measure.name for measure in measures}:
            idle_keys.warn_if_set(options, ["axes"], "without transport or drainage in properties=")
        return [curves, *measures]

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

    def _evidence(self, fitted: Collection[str] | None) -> list[Part]:
        findings: dict[Quantity, Finding] = {}
        for sides in (*self.tested, *self.solved):
            sides.finish(self.real if sides in self.tested else self._real_volumes())
            findings |= sides.findings()
        with self.scope.seconds.stage("copy check"):
            copying = self.copies.check()
        intervals = {
            self.phases.tag(phase): FractionInterval.of(self.references, phase, self.options.interval_width)
            for phase in self.phases.each
        }
        return evidence(Verdict.of(findings, fitted, self.window), self.tested[0].part(), copying, intervals)

    def _finish(
        self, fitted: Collection[str], opening: Sequence[Part] = (), solved: Sequence[Part] = ()
    ) -> Comparison:
        """The comparison with a true volume has only its curves."""
        for image in self.references:
            self.curves.add_original(image, self.piece, image.size if self.is_slice_to_volume else 1)
            source = Source(image.name, "reference", None, image.voxel_size)
            self.results.add(source, self.curves.latest("whole", image.ndim))
        errors, plots = self.curves.parts(fitted)
        truth = self.truth._finish(fitted) if self.truth else None
        original, sample, *_ = self.shown.images.values()
        doubts = [Section("Doubts about the original", warnings=self.doubts)] * bool(self.doubts)
        parts = [
            Part(
                {"reference": original.name, "samples": self.sample_names},
                self.shown.first_slices,
                results=self.results,
            ),
            Part({"warnings": self.doubts}, doubts),
            *opening,
            Part(self._windows(errors.content["errors"]), self._notes),
            errors._replace(text="Against the slices:\n" * bool(truth) + errors.text),
            Part(sections=self.shown.further_views),
            *solved,
            plots,
        ]
        if truth:
            text = f"Against the true volume:\n{truth}"
            parts.append(Part({"truth": truth.to_dict()}, partial(_against_the_volume, truth), text))
        parts += [self.grey.part(fitted)] if self.grey else []
        summary = (
            f"{len(self.sample_names)} sample(s) of {sections.summary_of(sample)} against an original of "
            f"{sections.summary_of(original)}."
        )
        summary += " All of the samples' slices are measured." * self.is_slice_to_volume
        return Comparison(f"Samples of {original.name}", summary, parts, original, truth)

    def _windows(self, errors: Iterable[str]) -> dict[str, object]:
        windowed = [name for name in errors if name not in ("fraction", "surface", *STREAMED)]
        images = [image for image in self.shown.images.values() if isinstance(image, LazyMicrostructure)]
        return {"windows": {image.name: large.record(image, windowed) for image in images}} if images else {}

    def _notes(self) -> list[Section]:
        limits = [slice_limits.section(self.method)] if self.is_slice_to_volume else []
        images = self.shown.images
        return [*limits, *large.section(list(images.values())), *sections.segmentation(images["original"])]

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
        self.shown.add(f"sample {len(self.sample_names)}", sample)
        self.sample_names.append(sample.name)
        source = Source(sample.name, "samples", None, sample.voxel_size)
        if self.is_slice_to_volume:
            self.results.add(source, fractions_of(sample, self.phases.each))
            for normal, share in self._shares_of_normals().items():
                planes = subvolumes.planes(sample.largest_box(), normal)
                self.curves.add_samples(planes, share / len(planes))
        else:
            self.curves.add_samples([sample])
            self.results.add(source, self.curves.latest("samples", sample.ndim))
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

    def _in_reference_values(self, image: Microstructure) -> Microstructure:
        cuts = self.grey.thresholds if self.grey else None
        image = in_values_of(self.references[0], self.phases, image, self.options.read, cuts).changed()
        size = image.voxel_size or (None if self.is_slice_to_volume else self.scope.voxel_size)
        image.voxel_size = one_an_axis(size, image.ndim)
        return image


def _against_the_volume(truth: Comparison) -> list[Section]:
    return [replace(each, title=f"Against the true volume: {each.title}") for each in truth.sections()]


def evaluate_samples(
    references: Sequence[Microstructure],
    sources: Sequence[ImageLike],
    options: JudgingOptions,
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
