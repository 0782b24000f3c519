"""The samples of a job: files in its folder, or else images in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon import config
from recon.config.options import SampleOptions
from recon.data.conditions import Condition, in_words
from recon.data.material import Material
from recon.errors import warn
from recon.evaluation.comparisons.comparison import Part
from recon.evaluation.comparisons.measures import MeasuredSides
from recon.image import Microstructure, lazy, read
from recon.methods.core.model import Model
from recon.methods.sampling import drawing
from recon.methods.sampling.request import accepted
from recon.methods.sampling.steering_evidence import SteeringEvidence
from recon.progress import log
from recon.reporting import pictures
from recon.reporting.page import Section
from recon.resources import require_memory
from recon.workflow.image_files import ImageFiles
from recon.workflow.job import Job


class Ensemble:
    """Making one checks the request, so a run does that before its fit. Iterating reads the samples anew.

    Attributes
    ----------
    names : list of str
        Of the files that are to come.
    fitted : tuple of str, or None
        Once they are drawn, the quantities that were steered.
    """

    def __init__(
        self,
        job: Job[Any],
        kind: type[Model[Any]],
        method: str,
        material: Material,
        settings: config.Settings,
        among: Sequence[Condition] = (),
    ) -> None:
        job.require_out("format")
        options: SampleOptions = job.options
        known, profile = map(job.arrays.get, ("known", "profile"))
        self.spec = spec = accepted(kind, method, material, settings, options, known, profile, among)
        job.options = options.model_copy(update={"n": len(spec.indices)})
        self.job, self.material, self._held = job, material, list[Microstructure]()
        self.is_lazy = spec.to_zarr and math.prod(spec.shape) > lazy.LARGE
        self.files = ImageFiles(job, material, spec.shape) if job.writes else None
        self.names = self.files.check([*map(_stem, spec.indices)]) if self.files else []
        if not self.files:
            self.require_memory()

    def require_memory(self) -> None:
        if not self.is_lazy:
            remedy = 'Draw fewer at a time, with `first`, or add format="zarr" and out="FOLDER".'
            require_memory(len(self) * math.prod(self.spec.shape), "Holding all those samples", remedy)

    def draw(self, model: Model) -> None:
        self.model, self.fitted = model, drawing.fitted_in(model, self.spec)
        if self.files:
            with self.job.folder.updating() as record:
                record.facts["fitted"] = self.fitted
                if self.spec.conditions:  # Other jobs may add their parts of the ensemble.
                    drawn_at = {Path(_stem(k)).name: self._condition(k) for k in self.spec.indices}
                    record.facts["conditions"] = record.facts.get("conditions", {}) | drawn_at
        if (conditions := self.material.conditions) and len(self.spec.conditions) > 1:
            first = "; ".join(in_words(conditions.names, each) for each in self.spec.conditions[:3])
            log.info("The samples take turns at %d conditions, from: %s.", len(self.spec.conditions), first)
        for index, image in self._drawn():
            middle = (image.shape[0] // 2,) * (image.ndim - 2) + (slice(pictures.LONGEST_SLICE),) * 2
            plane = pictures.greys(np.asarray(image[middle]), *self.material.values[[0, -1]])
            self.job.tracker.picture("sample/slice", index, plane)

    def _drawn(self) -> Iterator[tuple[int, Microstructure]]:
        """Those that are not finished, each with its number once it is kept."""
        job, files = self.job, self.files
        missing = tuple(k for k in self.spec.indices if not (files and files.is_finished(_stem(k))))
        if len(missing) < len(self):
            log.info("%d sample(s) are finished already.", len(self) - len(missing))
        spec = replace(self.spec, indices=missing, tracker=job.tracker)
        if files and self.model.is_tiled(spec):
            for index in missing:
                path = job.folder.reserve(*files.names(_stem(index)))
                with job.seconds.stage("sample"):
                    drawing.write_tiled(self.model, spec, index, path)
                yield index, read(path, outside="none", lazy=True)
            return
        for index, image in job.seconds.timed("sample", drawing.stream(self.model, spec)):
            files.write(_stem(index), image) if files else self._held.append(image)
            yield index, image

    def __len__(self) -> int:
        return len(self.spec.indices)

    def __iter__(self) -> Iterator[Microstructure]:
        return map(self._sample, self.spec.indices)

    def at(self, condition: Condition) -> Iterator[Microstructure]:
        return (self._sample(k) for k in self.spec.indices if self.spec.condition(k) == condition)

    def _sample(self, index: int) -> Microstructure:
        if not self.files:
            return self._held[index - self.spec.indices[0]]
        path = self.files.path(_stem(index))
        image = read(path, outside="none", lazy=self.is_lazy)
        if not image.is_lazy:
            data = np.asarray(image).reshape(self.spec.shape)
            image = Microstructure(data, self.material.spacing(data.ndim), path.name)
        return image.changed(fitted=self.fitted, condition=self._condition(index))

    def _condition(self, index: int) -> dict[str, float | str] | None:
        return self.material.named(self.spec.condition(index))

    def steering_evidence(self) -> list[Part]:
        if not self.spec.is_steered:
            return []
        with self.job.seconds.stage("check"):
            labels = (sample.labels(self.material.values) for sample in self)
            evidence = SteeringEvidence(self.model, self.spec, labels)
        log.info("\n%s", evidence.table())
        return [Part(evidence.to_dict(), evidence.sections)]

    def withhold(self, solved: list[MeasuredSides]) -> list[Part]:
        """Take out what the model cannot vouch for, and say why."""
        kept = [sides for sides in solved if not sides.measure.needs_connections]
        if len(kept) == len(solved) or not (doubt := self.model.doubt_of_connections(self.spec)):
            return []
        solved[:] = kept
        doubt += " truth= judges them against a real volume, and `recon properties` measures any image."
        warn(doubt)
        return [Part({"withheld": doubt}, [Section("No transport is stated", warnings=[doubt])], doubt)]


def _stem(index: int) -> str:
    return f"samples/sample_{index:03d}"
