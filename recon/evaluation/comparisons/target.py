"""Judging samples that were built from curves, where there is no original to compare with."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from recon.descriptors.lags import checked_lag
from recon.evaluation import catalogue, metric_errors
from recon.evaluation.catalogue import S2_ALONG_AXES, Scope, Series
from recon.evaluation.comparisons.samples import FILES, FORMAT
from recon.image import Microstructure
from recon.reporting import plots, sections
from recon.reporting.page import Picture, Section, Table, percent, write_report
from recon.reporting.saving import Saveable
from recon.storage import write_json

JUDGED = {"s2": S2_ALONG_AXES, "lineal_path": "lineal_path", "c2": "c2", "fss": "fss", "fsv": "fsv"}


class TargetComparison(Saveable):
    """The samples' curves along the axes against `wanted`, which is by descriptor and direction."""

    def __init__(
        self, wanted: Mapping[str, Series], phase: float, samples: Iterable[Microstructure], periodic: bool
    ) -> None:
        self.phase, measured = phase, []
        self.shown: dict[str, Microstructure] = {}
        wanted = {name: series for name, series in wanted.items() if name in JUDGED}
        reach = min(int(lags[-1]) for series in wanted.values() for lags, _ in series.values())
        for sample in samples:
            scope = Scope(min(reach, metric_errors.ERROR_LAGS, checked_lag(None, sample.shape)), periodic)
            measured.append(
                catalogue.measure(np.asarray(sample) == phase, [JUDGED[n] for n in wanted], scope)
            )
            self.shown |= {sample.name: sample} if len(self.shown) < 4 else {}
        self.lags = lags = np.arange(scope.max_lag + 1)
        self.found = {name: [entries[name] for entries in measured] for name in wanted}
        self.wanted = {
            name: {axis: np.interp(lags, *_along(series, axis, sample.ndim)) for axis in measured[0][name]}
            for name, series in wanted.items()
        }

    @property
    def errors(self) -> dict[str, float | None]:
        return {
            name: metric_errors.error_between(name, [{name: f} for f in found], [self.wanted], self.lags[-1])
            for name, found in self.found.items()
        }

    @property
    def score(self) -> float:
        return float(np.mean([error or 0.0 for error in self.errors.values()]))

    def table(self) -> Table:
        return Table(["error", "samples"], [[name, percent(error)] for name, error in self.errors.items()])

    def curve_table(self) -> Table:
        rows = [
            [
                name,
                axis,
                int(lag),
                float(curve[lag]),
                float(np.mean([f[axis][lag] for f in self.found[name]])),
            ]
            for name, curves in self.wanted.items()
            for axis, curve in curves.items()
            for lag in self.lags
        ]
        return Table(["descriptor", "axis", "lag", "target", "samples"], rows)

    def __str__(self) -> str:
        return str(self.table())

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        content = {"format": FORMAT, "phase": self.phase, "max_lag": self.lags[-1], "score": self.score}
        write_json(Path(folder, FILES[0]), content | {"errors": self.errors})
        drawn = []
        for name, found in self.found.items():
            target, *others = (
                {axis: (self.lags, y) for axis, y in c.items()} for c in (self.wanted[name], *found)
            )
            drawn.append(
                Picture(plots.plot(name, "distance (voxels)", [target], others, legend=("target", "samples")))
            )
        first = next(iter(self.shown.values()))
        parts = [
            Section("Errors against the target curves", table=self.table(), rows=[drawn]),
            sections.slices("Slices and views", self.shown, first.values, self.phase),
        ]
        write_report(
            Path(folder, FILES[1]),
            "Samples built from curves",
            sections.summary_of(first),
            [*parts, *extra],
            command,
        )


def _along(series: Series, axis: str, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The axis's own curve, or else the mean of those that there are."""
    axial = [series[name] for name in "zyx" if name in series]
    if len(axial) == ndim:
        return series[axis]
    x, ys = plots.stacked(axial or [series["radial"]])
    return x, ys.mean(axis=0)
