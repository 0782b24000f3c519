"""results.csv, the one table of all that a job has measured, and a file for each kind of curve."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from recon.reporting.page import Table
from recon.storage import write_csv

if TYPE_CHECKING:
    import pandas

FILE = "results.csv"
LENGTH = re.compile(r"(1/)?(voxels?|µm)([²³]?)")
POWERS = {"": 1, "²": 2, "³": 3}
PRESSURES = {"kPa": 1e3, "GPa": 1e9}


class Source(NamedTuple):
    """What was measured."""

    image: str
    group: str | None = None
    window: Hashable = None  # Whatever tells it from the image's other windows. They are numbered in turn.
    voxel_size: Sequence[float] | None = None


class Row(NamedTuple):
    image: str
    group: str | None
    window: int | None
    phase: float | None
    axis: str | None
    quantity: str
    value: float | None
    low: float | None
    high: float | None
    unit: str


@dataclass
class Results:
    _rows: dict[tuple[Any, ...], Row] = field(default_factory=dict)  # By all that stands before the value.
    _curves: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    _windows: dict[tuple[Any, ...], dict[Hashable, int]] = field(default_factory=lambda: defaultdict(dict))

    @property
    def rows(self) -> list[Row]:
        return list(self._rows.values())

    def add(
        self,
        source: Source,
        figures: Mapping[Any, float | None],
        intervals: Mapping[Any, tuple[float, float] | None] | None = None,
    ) -> None:
        """Both are by the phase and the label of a measure's number."""
        for (phase, label), value in figures.items():
            factor, unit = in_si(label.unit, source.voxel_size)
            key = (*self._place(source), phase, label.axis, label.quantity)
            ends = (intervals or {}).get((phase, label)) or (None, None)
            numbers = (factor * x if x is not None and math.isfinite(x) else None for x in (value, *ends))
            self._rows[key] = Row._make([*key, *numbers, unit])

    def add_curves(self, source: Source, name: str, points: Iterable[Mapping[str, Any]]) -> None:
        """Each point is a row of NAME.csv."""
        for point in points:
            self._curves[name].append(dict(zip(Row._fields, self._place(source), strict=False)) | dict(point))

    def _place(self, source: Source) -> tuple[str, str | None, int | None]:
        numbers = self._windows[source.image, source.group]
        number = None if source.window is None else numbers.setdefault(source.window, len(numbers))
        return source.image, source.group, number

    @classmethod
    def joined(cls, parts: Iterable[tuple[str | None, "Results"]]) -> "Results":
        """Each part comes with a name to put before those of its groups."""
        whole = cls()
        for name, part in parts:
            rows = (row._replace(group=subgroup(name, row.group)) for row in part.rows)
            whole._rows |= {row[:6]: row for row in rows}
            for kind, points in part._curves.items():
                whole._curves[kind] += [point | {"group": subgroup(name, point["group"])} for point in points]
        return whole

    def means(self) -> dict[str, float | None]:
        """Of each column of `by_image`."""
        table = self.by_image()
        columns = [*zip(table.header, *table.rows, strict=True)][1:]
        return {name: None if None in values else sum(values) / len(values) for name, *values in columns}

    def by_image(self, phases: Sequence[float] | None = None) -> Table:
        """A row for each whole image, and a column for each quantity of `phases`, by default of all."""
        rows = [r for r in self.rows if r.window is None and (phases is None or r.phase in (None, *phases))]
        has_phases, cells = len({row.phase for row in rows} - {None}) > 1, defaultdict[Any, Any](dict)
        for row in rows:
            phase = f"of_phase_{row.phase}" if has_phases and row.phase is not None else None
            name = "_".join(filter(None, [row.quantity, row.axis, phase])) + f" [{row.unit}]" * (
                row.unit != "1"
            )
            cells[subgroup(row.group, row.image)][name] = row.value
        names = list(dict.fromkeys(name for row in cells.values() for name in row))
        return Table(["image", *names], [[image, *map(row.get, names)] for image, row in cells.items()])

    def to_dataframe(self) -> "pandas.DataFrame":
        import pandas

        kinds = dict.fromkeys(("value", "low", "high"), "float64") | {"window": "Int64"}
        return pandas.DataFrame(self.rows, columns=Row._fields).astype(kinds)

    def write(self, folder: Path) -> None:
        write_csv(folder / FILE, Row._fields, self.rows)
        for name, points in self._curves.items():
            header = list(dict.fromkeys(column for point in points for column in point))
            write_csv(folder / f"{name}.csv", header, ([*map(point.get, header)] for point in points))


def in_si(unit: str, voxel_size: Sequence[float] | None) -> tuple[float, str]:
    """The factor to SI, and that unit in plain letters. A length in voxels is in their shortest side."""
    if unit in PRESSURES:
        return PRESSURES[unit], "Pa"
    if not (length := LENGTH.fullmatch(unit)):
        return 1, unit or "1"
    inverse, power = length[1] or "", POWERS[length[3]]
    micrometres = 1 if length[2] == "µm" else voxel_size and min(voxel_size)
    factor = (1e-6 * micrometres) ** (-power if inverse else power) if micrometres else 1
    return factor, inverse + ("m" if micrometres else "voxel") + str(power) * (power > 1)


def subgroup(outer: str | None, inner: str | None) -> str | None:
    return "/".join(filter(None, [outer, inner])) or None


def unused(name: str, taken: set[str]) -> str:
    """`name`, with a number if it is `taken`. It then joins those."""
    names = (name + f" ({k})" * (k > 1) for k in range(1, len(taken) + 2))
    taken.add(found := next(each for each in names if each not in taken))
    return found
