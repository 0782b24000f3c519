"""The result of `recon compare`: its errors, its tables and its report."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from recon.descriptors.streaming import STREAMED
from recon.evaluation import catalogue, curve_sections, large, metric_errors, slice_limits
from recon.evaluation.catalogue import Entries, Scope
from recon.evaluation.comparisons.evidence import Evidence
from recon.evaluation.comparisons.grey import GreyComparison
from recon.evaluation.comparisons.measures import MeasureComparison
from recon.evaluation.fitted import marked
from recon.evaluation.phases import Phases, of_phase
from recon.evaluation.verdict import label
from recon.image import Microstructure
from recon.image.lazy import LazyMicrostructure
from recon.reporting import plots, sections
from recon.reporting.page import Section, Table, percent, write_report
from recon.reporting.saving import Saveable
from recon.reporting.sliders import Sliders
from recon.storage import plain, write_json

FORMAT = 1
FILES = ("metrics.json", "report.html")
FURTHER = ("chords", "pore_size", "local_thickness", "fss", "fsv", "entropic")


@dataclass
class PhaseRecord:
    """All the measurements of one phase."""

    samples: list[Entries] = field(default_factory=list)
    whole: list[Entries] = field(default_factory=list)
    windows: list[Entries] = field(default_factory=list)  # Of the samples' shape.
    halves: list[Entries] = field(default_factory=list)  # The two of each image in turn.

    def errors(self, lags: int, scope: Scope) -> dict[str, float | None]:
        found = {}
        for name in metric_errors.HEADLINE:
            reference = self.windows if name in metric_errors.SIZE_DEPENDENT else self.whole
            found[name] = metric_errors.error_between(name, self.samples, reference or self.whole, lags)
        return found | _curve_errors(self.samples, self.windows, scope)

    def floor(self, lags: int, scope: Scope) -> dict[str, float | None]:
        if not self.halves:
            return {}
        first, second = self.halves[::2], self.halves[1::2]
        found = {n: metric_errors.error_between(n, first, second, lags) for n in metric_errors.HEADLINE}
        return found | _curve_errors(first, second, scope)

    def topology(self, volume: float) -> dict[str, dict[str, float | None]]:
        """Means and spreads. Counts are for the `volume` of one sample."""
        rows: dict[str, dict[str, float | None]] = {}
        for side, group in (("samples", self.samples), ("reference", self.windows)):
            each = [_topology(entries, volume) for entries in group]
            for name in each[0]:
                values = [row[name] for row in each if row[name] is not None]
                rows.setdefault(name, {})[side] = float(np.mean(values)) if values else None
                rows[name][f"{side}_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
        return rows


def _topology(entries: Entries, volume: float) -> dict[str, Any]:
    scale = volume / entries["size"]
    return {
        "fraction": entries["fraction"],
        "euler": entries["minkowski"]["euler"] * scale,
        "connected_fraction": entries["connected_fraction"],
        "clusters": entries["clusters"] * scale,
        "specks": entries["specks"] * scale,
    }


def _curve_errors(samples: list[Entries], references: list[Entries], scope: Scope) -> dict[str, float | None]:
    sides = [[dict(catalogue.curves(e, scope)) for e in group] for group in (samples, references)]
    errors = {}
    for panel in catalogue.PANELS:
        found, wanted = ([each[panel] for each in side if panel in each] for side in sides)
        if panel.path in FURTHER and found and wanted:
            rows = [plots.stacked([series[key] for series in found + wanted])[1] for key in wanted[0]]
            a, b = (
                np.hstack(rows)[part].mean(axis=0) for part in (slice(len(found)), slice(len(found), None))
            )
            alike = panel.path != "entropic" or len({len(s["s_delta"][0]) for s in found + wanted}) == 1
            errors[panel.path] = float(metric_errors.relative_error(a, b)) if b.any() and alike else None
    return errors


def _worst(errors: Sequence[dict[str, float | None]]) -> dict[str, float | None]:
    names = dict.fromkeys(name for of_phase in errors for name in of_phase)
    return {
        name: max((e for of_phase in errors if (e := of_phase.get(name)) is not None), default=None)
        for name in names
    }


@dataclass
class SliceEvidence:
    """What is known beyond the curves when the original is 2D and the samples are 3D."""

    method: str | None
    truth: "Comparison | None"  # The samples against the real volume.


class Steering(Protocol):
    """What was asked of the samples, beside what they have."""

    def to_dict(self) -> dict[str, Any]: ...

    def sections(self) -> list[Section]: ...


@dataclass(kw_only=True)
class Comparison(Saveable):
    """How samples differ from the original, as `recon.compare` gives it.

    Each error is 100 · |mean of the samples − original| / |original|, with the L2 norm over a curve.

    Attributes
    ----------
    phase : number or None
        The stored value of the phase of interest. None if no phase stands out. Each is then judged, and
        `errors`, `floor` and `verdict` have the worst of them.
    errors, floor : dict of str to float or None
        In percent, by descriptor: those of the samples, and those between two halves of the original.
    score : float
        The mean of the five main errors.
    verdict : dict of str to dict
        By quantity, as in metrics.json: the `verdict`, which is `differs`, `same` or `undecided`, and whether
        the samples' method `fitted` it.
    copy_score : float
        How well the samples' patches correlate with their best match in the original. A copy has 1.
    truth : Comparison or None
        For samples of slices, their comparison with the real volume, if that was given.

    Examples
    --------
    >>> import recon
    >>> found = recon.compare("example:section", "example:section")
    >>> found.errors["fraction"], found.floor["fraction"] > 0
    (0.0, True)
    """

    _phases: Phases
    _records: dict[int | float, PhaseRecord]
    _shown: dict[str, Microstructure]  # The original, then the first few samples.
    _names: list[str]
    _scope: Scope
    _lags: int
    _solved: Sequence[MeasureComparison]
    _grey: GreyComparison | None
    _slices: SliceEvidence | None = None
    _doubts: Sequence[str] = ()
    _evidence: Evidence | None = None  # The comparison with a true volume has none of its own.
    _fitted: Collection[str] = ()
    _sliders: Sliders | None = None
    _steering: Steering | None = None

    @property
    def phase(self) -> int | float | None:
        return self._phases.of_interest

    @property
    def errors(self) -> dict[str, float | None]:
        """Of the samples' mean against the original, for the phase of interest."""
        return _worst([self._records[v].errors(self._lags, self._scope) for v in self._phases.each])

    @property
    def floor(self) -> dict[str, float | None]:
        """The same errors between two halves of the original: what chance alone gives."""
        return _worst([self._records[v].floor(self._lags, self._scope) for v in self._phases.each])

    @property
    def score(self) -> float:
        """One number to minimise: the mean error of fraction, S2, C2, lineal path and surface."""
        errors = self.errors
        return float(np.mean([errors[name] or 0.0 for name in metric_errors.HEADLINE]))

    @property
    def verdict(self) -> dict[str, dict[str, Any]]:
        """For each quantity, whether the samples differ from real windows, are the same, or neither."""
        return self._evidence.verdict.to_dict() if self._evidence else {}

    @property
    def copy_score(self) -> float | None:
        """Near 1 if the samples repeat pieces of the original."""
        return self._evidence.copying.score if self._evidence else None

    @property
    def original(self) -> Microstructure:
        """As it was measured: segmented, if it was grey."""
        return self._shown["original"]

    @property
    def truth(self) -> "Comparison | None":
        """The samples as volumes, against the real one."""
        return self._slices.truth if self._slices else None

    def to_dict(self) -> dict[str, Any]:
        """The content of metrics.json."""
        phases = {
            value: {
                "errors": record.errors(self._lags, self._scope),
                "floor": record.floor(self._lags, self._scope),
                "topology": record.topology(record.samples[0]["size"]),
            }
            for value, record in self._records.items()
        }
        results = [comparison.filed() for comparison in self._solved]
        filed = self._phases.filed([*(self._evidence.by_phase() if self._evidence else ()), *results])
        content = {
            "format": FORMAT,
            "reference": self._shown["original"].name,
            "samples": self._names,
            "phase": self.phase,
            "max_lag": self._lags,
            "score": self.score,
            **(self._evidence.to_dict() if self._evidence else {}),
            **({"errors": self.errors, "floor": self.floor} if self.phase is None else phases[self.phase]),
            **filed,
            "phases": {v: entries | filed.get("phases", {}).get(v, {}) for v, entries in phases.items()},
        }
        parts = {"grey": self._grey, "truth": self.truth}
        if lazy := [image for image in self._shown.values() if isinstance(image, LazyMicrostructure)]:
            windowed = [name for name in self.errors if name not in ("fraction", "surface", *STREAMED)]
            content["windows"] = {image.name: large.record(image, windowed) for image in lazy}
        content |= {"warnings": self._doubts} | (self._steering.to_dict() if self._steering else {})
        return plain(content | {name: evaluator.to_dict() for name, evaluator in parts.items() if evaluator})

    def columns(self) -> dict[str, float | None]:
        """The samples' mean of each measure and its error, for a sweep's table."""
        return {name: value for comparison in self._solved for name, value in comparison.columns().items()}

    def table(self, phase: float | None = None) -> Table:
        rows = []
        for value in self._phases.each if phase is None else [phase]:
            record, tag = self._records[value], self._phases.tag(value) if phase is None else None
            floor = record.floor(self._lags, self._scope)
            rows += [
                [
                    marked(of_phase(label(name), tag), name in self._fitted),
                    percent(error),
                    percent(floor.get(name)),
                ]
                for name, error in record.errors(self._lags, self._scope).items()
            ]
        return Table(["error", "samples", "real halves"], rows)

    def curve_table(self) -> Table:
        """The mean curves of the phases that are judged, one row a point."""
        rows = []
        for value, side in itertools.product(self._phases.each, ("original", "samples")):
            group = self._records[value].windows if side == "original" else self._records[value].samples
            measured = [dict(catalogue.curves(entries, self._scope)) for entries in group]
            for panel, series in measured[0].items():
                for name in series:
                    x, ys = plots.stacked([each[panel][name] for each in measured if panel in each])
                    points = zip(x.tolist(), plots.mean_curve(ys).tolist(), strict=True)
                    rows += [
                        [side, self._phases.labelled(panel.path, value), name, *point] for point in points
                    ]
        return Table(["of", "descriptor", "series", "x", "value"], rows)

    def __str__(self) -> str:
        parts = [str(each.table(self._fitted)) for each in self._solved]
        parts += (
            [f"Against the true volume:\n{self.truth.table()}", "Against the slices:"] if self.truth else []
        )
        return "\n\n".join([*parts, str(self.table()), *map(str, filter(None, [self._evidence]))])

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        as_json, as_page = (Path(folder, name) for name in FILES)
        write_json(as_json, self.to_dict())
        original, sample, *_ = self._shown.values()
        summary = (
            f"{len(self._names)} sample(s) of {sections.summary_of(sample)} against an original of "
            f"{sections.summary_of(original)}."
        )
        if sample.ndim > original.ndim:
            summary += " All of the samples' slices are measured."
        write_report(as_page, f"Samples of {original.name}", summary, [*self._sections(), *extra], command)

    def _sections(self) -> list[Section]:
        parts = self._evidence.sections() if self._evidence else []
        if self._doubts:
            parts.insert(1, Section("Doubts about the original", warnings=self._doubts))
        parts = [*self._steering.sections(), *parts] if self._steering else parts
        views = sections.slices("Slices and views", self._shown, self._phases.values, self._phases.shown)
        parts.insert(0, replace(views, title="The original and its samples", rows=views.rows[:1]))
        parts += [slice_limits.section(self._slices.method)] if self._slices else []
        parts += large.section(list(self._shown.values()))
        parts += sections.segmentation(self._shown["original"])
        for value, record in self._records.items():
            note = (
                f"The relative L2 error of the samples' mean, with curves up to lag {self._lags}. "
                "Beside it is the same error between two halves of the original. "
                "Samples near that figure are as close as another piece of the material."
            )
            parts.append(Section(f"Errors of phase {value}", note, self.table(value)))
            if value == next(iter(self._records)):
                parts += [replace(views, rows=views.rows[1:])] if views.rows[1:] else []
                parts += self._sliders.sections() if self._sliders else []
                parts += [each.section(self._fitted) for each in self._solved]
            curves = curve_sections.curves(
                f"Topology and curves of phase {value}", self._scope, record.windows, record.samples
            )
            curves.table = _topology_table(record, self._fitted)
            curves.note = (
                "Curves can match while connections do not, so read the table too. The original is "
                f"measured in {len(record.windows)} window(s) of the samples' size. {curves.note}"
            )
            parts.append(curves)
        for section in self.truth._sections() if self.truth else ():
            parts.append(replace(section, title=f"Against the true volume: {section.title}"))
        return parts + (self._grey.sections(self._fitted) if self._grey else [])


def _topology_table(record: PhaseRecord, fitted: Collection[str]) -> Table:
    columns = ("samples", "samples_std", "reference", "reference_std")
    found = record.topology(record.samples[0]["size"])
    rows = [
        [marked(label(name), name in fitted), *(row[column] for column in columns)]
        for name, row in found.items()
    ]
    return Table(["", "samples", "±", "original", "±"], rows)
