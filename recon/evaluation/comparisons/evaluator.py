"""Measuring an original and its samples for a Comparison. Samples are taken one at a time."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from recon import progress
from recon.config import Options
from recon.descriptors.lags import checked_lag
from recon.errors import ReconError, warn
from recon.evaluation import catalogue, metric_errors, subvolumes
from recon.evaluation.catalogue import S2_ALONG_AXES, Scope
from recon.evaluation.comparisons.grey import GreyComparison
from recon.evaluation.comparisons.samples import Comparison, PhaseRecord
from recon.evaluation.comparisons.transport import TransportComparison
from recon.evaluation.properties import TransportProblem
from recon.image import Microstructure
from recon.image.microstructure import number, phase_index
from recon.image.segmentation import as_phases, kind_of

ALWAYS = ("c2", "lineal_path", "minkowski")
DEFAULT = (*catalogue.QUICK, "pore_size")
MOST_WINDOWS, MOST_SOLVED_WINDOWS, MOST_SHOWN = 64, 8, 3


class Evaluator:
    """Building one checks the request, so a run can do that before it fits."""

    def __init__(
        self,
        references: Sequence[Microstructure],
        shape: Sequence[int],
        is_grey: bool,
        options: Options,
        seconds: progress.Stopwatch,
    ) -> None:
        """`shape` and `is_grey` are those of the samples to come."""
        first, read = references[0], options.read
        if len(shape) < first.ndim:
            raise ReconError("The original is 3D and the samples are 2D. Compare with one of its slices.")
        self.grey = None
        if is_grey and kind_of(first) == "grey":
            self.grey = GreyComparison(first, None, read.phases or 2)
        self.options, self.shape = options, tuple(shape)
        self.references = [self._segmented(image) for image in references]
        self.values = np.unique(np.concatenate([image.values for image in self.references]))
        shares = [np.mean([np.mean(np.asarray(r) == v) for r in self.references]) for v in self.values]
        self.phase = number(self.values[phase_index(self.values, np.array(shares), options.phase)])
        others = [number(v) for v in self.values if v != self.phase] if len(self.values) > 2 else []
        self.records = {value: PhaseRecord() for value in (self.phase, *others)}

        self.is_slice_to_volume = len(shape) > first.ndim
        self.piece = (min(shape),) * 2 if self.is_slice_to_volume else self.shape
        smallest = np.min([self.piece, *(image.shape for image in references)], axis=0)
        max_lag = checked_lag(options.max_lag, smallest.tolist())
        self.lags = options.max_lag or min(metric_errors.ERROR_LAGS, max_lag)
        names = catalogue.chosen(options.descriptors, DEFAULT)
        self.names = list(dict.fromkeys([*names, *ALWAYS, "s2" if "s2" in names else S2_ALONG_AXES]))
        device = catalogue.descriptor_device(options.device)
        self.scope = Scope(max_lag, False, first.voxel_size, options.connectivity, device, seconds)
        problem = TransportProblem.of(
            options, self.values, len(shape), first.voxel_size if not self.is_slice_to_volume else None
        )
        self.transport = TransportComparison(problem, self.phase, seconds) if problem.properties else None

    def compare(self, samples: Iterable[Microstructure], count: int) -> Comparison:
        shown = {"original": self.references[0]}
        names: list[str] = []
        windows = [
            w for r in self.references for w in subvolumes.windows(r, self.piece, self._most_windows())
        ]
        with progress.track("compare", count + len(windows) + 1) as advance:
            for sample in samples:
                sample = self._add_sample(sample)
                if len(shown) <= MOST_SHOWN:
                    shown[f"sample {len(names)}"] = sample
                names.append(sample.name)
                advance(len(names))
            for done, window in enumerate(windows, 1):
                self._measure("windows", window, self.names)
                advance(count + done)
            self._add_references()
        return Comparison(
            self.phase,
            self.records,
            shown,
            names,
            self.values,
            self.scope,
            self.lags,
            self.transport,
            self.grey,
        )

    def _most_windows(self) -> int:
        return int(np.clip(2**26 // np.prod(self.piece), 1, MOST_WINDOWS))

    def _add_sample(self, sample: Microstructure) -> Microstructure:
        if sample.ndim != len(self.shape):
            raise ReconError(f"{sample.name} is {sample.ndim}D, unlike the first sample. Compare them apart.")
        if self.grey:
            self.grey.add(sample)
        sample = self._in_reference_values(sample)
        parts = subvolumes.planes(sample, self.options.normals) if self.is_slice_to_volume else [sample]
        for part in parts:
            self._measure("samples", part, self.names)
        if self.transport:
            self.transport.add("samples", sample)
        return sample

    def _add_references(self) -> None:
        cheap = [S2_ALONG_AXES, "lineal_path", "minkowski"]
        further = [name for name in self.names if name not in ("s2", "entropic", "local_porosity")]
        for image in self.references:
            self._measure("whole", image, cheap, self.lags)
            for half in subvolumes.halves(image) if max(image.shape) // 2 > self.lags else ():
                self._measure("halves", half, [S2_ALONG_AXES, *further], self.lags)
            if self.transport and not self.is_slice_to_volume:
                for window in subvolumes.windows(image, self.piece, MOST_SOLVED_WINDOWS):
                    self.transport.add("reference", window)

    def _measure(self, group: str, image: Microstructure, names: list[str], lags: int | None = None) -> None:
        scope = replace(self.scope, max_lag=self.scope.max_lag if lags is None else lags)
        for value, record in self.records.items():
            entries = catalogue.measure(np.asarray(image) == value, names, scope)
            getattr(record, group).append(entries | {"size": image.size})

    def _segmented(self, image: Microstructure) -> Microstructure:
        return self.grey.segment(image) if self.grey else as_phases(image, self.options.read)

    def _in_reference_values(self, sample: Microstructure) -> Microstructure:
        """Another tool may store the phases otherwise. They are matched in ascending order."""
        if self.grey or not np.isin(sample.values, self.values).all():
            sample = self._segmented(sample)
        size = sample.voxel_size or (None if self.is_slice_to_volume else self.scope.voxel_size)
        if np.isin(sample.values, self.values).all():
            return Microstructure(sample, size, sample.name)
        stored = f"{sample.name} stores {sample.values[:12].tolist()} and the original {self.values.tolist()}"
        if len(sample.values) != len(self.values):
            raise ReconError(f"{stored}. Give each phase the same value in both.")
        warn(f"{stored}. They are matched in that order.")
        return Microstructure.from_labels(sample.labels(), self.values, size, sample.name)


def evaluate_samples(
    references: Sequence[Microstructure],
    samples: Iterable[Microstructure],
    count: int,
    options: Options,
    seconds: progress.Stopwatch,
) -> Comparison:
    if not count:
        raise ReconError("There are no samples to compare. Give at least one.")
    rest = iter(samples)
    first = next(rest)
    evaluator = Evaluator(references, first.shape, kind_of(first) == "grey", options, seconds)
    return evaluator.compare(itertools.chain([first], rest), count)
