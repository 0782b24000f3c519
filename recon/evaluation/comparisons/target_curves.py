"""Judging samples that were built from curves, where there is no original to compare with."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from recon.descriptors.lags import checked_lag
from recon.evaluation import catalogue, metric_errors
from recon.evaluation.catalogue import S2_ALONG_AXES, Entries, Scope, Series
from recon.evaluation.comparisons.comparison import Comparison, Part
from recon.evaluation.comparisons.shown import Shown
from recon.evaluation.phases import Phases
from recon.image import Microstructure
from recon.reporting import plots, sections
from recon.reporting.page import Picture, Section, Table, percent

JUDGED = {"s2": S2_ALONG_AXES, "lineal_path": "lineal_path", "c2": "c2", "fss": "fss", "fsv": "fsv"}


def against_curves(
    curves: Mapping[str, Series], phases: Phases, samples: Iterable[Microstructure], periodic: bool
) -> Comparison:
    """The samples' curves along the axes against `curves`, which are by descriptor and direction."""
    curves = {name: series for name, series in curves.items() if name in JUDGED}
    reach = min(int(lags[-1]) for series in curves.values() for lags, _ in series.values())
    shown, found, names = Shown(phases), [], [JUDGED[name] for name in curves]
    for sample in samples:
        scope = Scope(min(reach, metric_errors.ERROR_LAGS, checked_lag(None, sample.shape)), periodic)
        found.append(catalogue.measure(np.asarray(sample) == phases.shown, names, scope))
        shown.add(sample.name, sample)
    lags = np.arange(scope.max_lag + 1)
    wanted = {
        name: {axis: np.interp(lags, *_along(series, axis, sample.ndim)) for axis in found[0][name]}
        for name, series in curves.items()
    }
    errors = {name: metric_errors.error_between(name, found, [wanted], scope.max_lag) for name in wanted}
    score = float(np.mean([error or 0.0 for error in errors.values()]))
    table = Table(["error", "samples"], [[name, percent(error)] for name, error in errors.items()])
    points = [
        [name, axis, lag, float(value), float(np.mean([each[name][axis][lag] for each in found]))]
        for name, by_axis in wanted.items()
        for axis, curve in by_axis.items()
        for lag, value in enumerate(curve)
    ]
    part = Part(
        {"phase": phases.shown, "max_lag": scope.max_lag, "score": score, "errors": errors},
        partial(_plots, wanted, found, table),
        str(table),
        table,
        Table(["descriptor", "axis", "lag", "target", "samples"], points),
    )
    parts = [part, Part(sections=shown.views)]
    return Comparison("Samples built from curves", sections.summary_of(sample), parts)


def _plots(wanted: Entries, found: list[Entries], table: Table) -> list[Section]:
    drawn = []
    for name in wanted:
        target, *others = (
            {axis: (np.arange(len(y)), y) for axis, y in each[name].items()} for each in (wanted, *found)
        )
        drawn.append(
            Picture(plots.plot(name, "distance (voxels)", [target], others, legend=("target", "samples")))
        )
    return [Section("Errors against the target curves", table=table, rows=[drawn])]


def _along(series: Series, axis: str, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The axis's own curve, or else the mean of those that there are."""
    axial = [series[name] for name in "zyx" if name in series]
    if len(axial) == ndim:
        return series[axis]
    x, ys = plots.stacked(axial or [series["radial"]])
    return x, ys.mean(axis=0)
