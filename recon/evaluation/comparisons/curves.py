"""The errors of the samples' curves, beside those between two halves of the original."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from recon import cluster
from recon.evaluation import catalogue, curve_sections, large, metric_errors, subvolumes
from recon.evaluation.catalogue import S2_ALONG_AXES, Entries, Scope
from recon.evaluation.comparisons.comparison import Part
from recon.evaluation.fitted import marked
from recon.evaluation.measures.curves import Curves
from recon.evaluation.measures.geometry import figures_of
from recon.evaluation.measures.labels import Figures
from recon.evaluation.phases import of_phase
from recon.evaluation.verdict import label
from recon.image import Microstructure
from recon.reporting import plots
from recon.reporting.page import Section, Table, percent

ALWAYS = ("c2", "lineal_path", "minkowski")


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

    def topology(self) -> dict[str, dict[str, float | None]]:
        """Means and spreads. Counts are for the volume of one sample."""
        rows: dict[str, dict[str, float | None]] = {}
        for side, group in (("samples", self.samples), ("reference", self.windows)):
            each = [_topology(entries, self.samples[0]["size"]) for entries in group]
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
        if panel.has_error and found and wanted:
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


class CurveErrors:
    """Add the samples and the originals, and then take the `parts`. Errors reach up to `lags`."""

    def __init__(self, curves: Curves, lags: int) -> None:
        self.phases, self.scope, self.lags = curves.phases, curves.scope, lags
        self.names = [
            *dict.fromkeys([*curves.chosen, *ALWAYS]),
            *[S2_ALONG_AXES] * ("s2" not in curves.chosen),
        ]
        others = curves.values if len(curves.values) > 2 else []
        self.records = {value: PhaseRecord() for value in (*self.phases.each, *others)}

    def add_samples(self, images: Sequence[Microstructure], weight: float = 1) -> None:
        self._add("samples", images, self.names, self.scope, weight)

    def latest(self, group: str, ndim: int) -> Figures:
        """Of the last image among the `samples`, or the `whole` originals."""
        return figures_of(
            {v: getattr(record, group)[-1] for v, record in self.records.items()}, self.scope, ndim
        )

    def add_original(self, image: Microstructure, window: tuple[int, ...], weight: float) -> None:
        windows = subvolumes.windows(image, window, subvolumes.most_windows(window))
        self._add("windows", windows, self.names, self.scope)
        near = replace(self.scope, max_lag=self.lags)
        self._add("whole", [image], [S2_ALONG_AXES, "lineal_path", "minkowski"], near, weight)
        if max((box := image.largest_box()).shape) // 2 > self.lags:
            names = [S2_ALONG_AXES, *(n for n in self.names if n not in ("s2", "entropic", "local_porosity"))]
            self._add("halves", subvolumes.halves(box), names, replace(near, periodic=False))

    def _add(
        self, group: str, images: Sequence[Microstructure], names: list[str], scope: Scope, weight: float = 1
    ) -> None:
        measure = partial(_entries_of, values=list(self.records), names=names, scope=scope)
        if images[0].is_lazy:  # Its blocks are the tasks.
            found = list(map(measure, images))
        else:  # A volume fills the cores by itself, and a slice does not.
            found = list(cluster.mapped(measure, images, images[0].ndim == 2 and scope.device == "cpu"))
        for value, entries in (pair for phases in found for pair in phases.items()):
            getattr(self.records[value], group).append(entries | {"weight": weight})

    def parts(self, fitted: Collection[str]) -> tuple[Part, Part]:
        """The errors, and the plots."""
        phases: dict[float, dict[str, Any]] = {
            value: {
                "errors": record.errors(self.lags, self.scope),
                "floor": record.floor(self.lags, self.scope),
                "topology": record.topology(),
            }
            for value, record in self.records.items()
        }
        judged, phase = {value: phases[value] for value in self.phases.each}, self.phases.of_interest
        worst = {key: _worst([each[key] for each in judged.values()]) for key in ("errors", "floor")}
        score = float(np.mean([worst["errors"][name] or 0.0 for name in metric_errors.HEADLINE]))
        content: dict[str, Any] = {"phase": phase, "max_lag": self.lags, "score": score}
        content |= (worst if phase is None else phases[phase]) | {"phases": phases}
        table = _error_table([(self.phases.tag(value), each) for value, each in judged.items()], fitted)
        note = (
            f"The relative L2 error of the samples' mean, with curves up to lag {self.lags}. "
            "Beside it is the same error between two halves of the original. "
            "Samples near that figure are as close as another piece of the material."
        )
        said = [
            Section(f"Errors of phase {v}", note, _error_table([(None, e)], fitted))
            for v, e in phases.items()
        ]
        errors = Part(content, said, str(table), table, self._curve_table())
        return errors, Part(sections=partial(self._plots, fitted))

    def _curve_table(self) -> Table:
        rows = []
        for value, side in itertools.product(self.phases.each, ("original", "samples")):
            group = self.records[value].windows if side == "original" else self.records[value].samples
            measured = [dict(catalogue.curves(entries, self.scope)) for entries in group]
            for panel, series in measured[0].items():
                for name in series:
                    x, ys = plots.stacked([each[panel][name] for each in measured if panel in each])
                    points = zip(x.tolist(), plots.mean_curve(ys).tolist(), strict=True)
                    rows += [
                        [side, self.phases.labelled(panel.path, value), name, *point] for point in points
                    ]
        return Table(["of", "descriptor", "series", "x", "value"], rows)

    def _plots(self, fitted: Collection[str]) -> list[Section]:
        parts, columns = [], ("samples", "samples_std", "reference", "reference_std")
        for value, record in self.records.items():
            title = f"Topology and curves of phase {value}"
            curves = curve_sections.curves(title, self.scope, record.windows, record.samples)
            rows = [
                [marked(label(name), name in fitted), *(row[column] for column in columns)]
                for name, row in record.topology().items()
            ]
            note = (
                "Curves can match while connections do not, so read the table too. The original is "
                f"measured in {len(record.windows)} window(s) of the samples' size. {curves.note}"
            )
            parts.append(replace(curves, note=note, table=Table(["", "samples", "±", "original", "±"], rows)))
        return parts


def _error_table(by_tag: Sequence[tuple[float | None, dict[str, Any]]], fitted: Collection[str]) -> Table:
    rows = [
        [
            marked(of_phase(label(name), tag), name in fitted),
            percent(error),
            percent(found["floor"].get(name)),
        ]
        for tag, found in by_tag
        for name, error in found["errors"].items()
    ]
    return Table(["error", "samples", "real halves"], rows)


def _entries_of(
    image: Microstructure, values: list[float], names: list[str], scope: Scope
) -> dict[float, Entries]:
    found = large.measure_phases(image, values, names, scope)
    return {value: entries | {"size": image.counts.sum()} for value, entries in found.items()}
