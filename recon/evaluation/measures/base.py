"""`Measure`: one way to put a number on an image, with all that reports and verdicts need to know of it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from recon import cluster
from recon.errors import ReconError
from recon.evaluation.catalogue import Scope
from recon.evaluation.equivalence import Margin
from recon.evaluation.measures.labels import Figure, Figures, Label, Numbers, identifier
from recon.evaluation.phases import Phases, of_phase
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import Interval, harmonic_mean, interval, pooled, power_of, with_interval
from recon.evaluation.significance import Place
from recon.evaluation.verdict import Finding
from recon.image import Microstructure, blocks
from recon.progress import Stopwatch
from recon.reporting import plots
from recon.reporting.page import Picture, Section, Table
from recon.reporting.results import Results, Source
from recon.reporting.sections import PICTURE_WIDTH

# By label: each side's mean, the error, and each side's spread and values.
Summaries = dict[Label, dict[str, Any]]


@dataclass
class Measurement:
    """Of one image."""

    content: dict[str, Any]  # For the JSON file.
    numbers: Numbers  # For tables.
    curves: plots.Series = field(default_factory=dict)
    pixels: np.ndarray | None = None
    arrays: dict[str, Any] = field(default_factory=dict)  # For files and pictures of the measure's own.
    intervals: dict[str, Any] = field(default_factory=dict)  # Of the `numbers` that are means.
    points: list[dict[str, Any]] = field(default_factory=list)  # The rows of the measure's own CSV file.
    parts: "list[Measurement]" = field(default_factory=list)  # Those that it is the mean of.


class Sides(NamedTuple):
    """The measurements that a comparison has, by the names of metrics.json."""

    samples: list[Measurement]
    reference: list[Measurement]


class Tested(NamedTuple):
    """A quantity of the verdict."""

    name: str
    parts: Mapping[str, Label]  # The label of each one's number.
    margin: Margin


@dataclass(frozen=True)
class Request:
    """What a job's measures are made for."""

    options: Any  # The verb's.
    phases: Phases
    ndim: int
    periodic: bool = False
    voxel_size: tuple[float, ...] | None = None
    default: tuple[str, ...] = ()  # The names, unless the options have some.
    window: tuple[int, ...] | None = None  # In a comparison, the shape of the verdict's windows.
    originals: Sequence[Microstructure] = ()  # The real images that hold those, with no outside.
    scope: Scope | None = None  # How descriptors are taken, if the verb has any.
    is_grain_map: bool = False


class Measure(ABC):
    """A property of an image. Set `name`, write `of`, and give the class to `recon.register_measure`.

    Named in `properties`, it is then in results.csv with an error bar, the JSON files, the report and the
    verdict.

    Attributes
    ----------
    name : str
        In the config and in the JSON files.
    unit : str
        Of its numbers, for the tables.
    dimensions : tuple of int
        Those that an image may have.
    is_per_phase : bool
        Whether it measures one phase, or all together.
    margin : float
        The verdict is "same" if the samples' mean is surely within this share of the real one.
    most_voxels : float
        Bounds its cost: a comparison measures windows of so many voxels, and by default whole samples.
    phase : number or None
        Set by recon: the stored value of the phase to measure.

    Examples
    --------
    >>> import recon
    >>> class Thinnest(Measure):
    ...     name = "least_section"
    ...     def of(self, image):
    ...         return image.where(self.phase).mean(axis=1).min()
    >>> name = recon.register_measure(Thinnest).name
    >>> recon.properties([[1, 1, 0, 0], [1, 0, 0, 0]], name, phase=1)[name]
    {'value': 0.25}
    """

    name: ClassVar[str]
    unit: ClassVar[str] = ""
    dimensions: ClassVar[tuple[int, ...]] = (2, 3)
    is_per_phase: ClassVar[bool] = True
    margin: ClassVar[float] = 0.1
    most_voxels: float = math.inf

    # The key that asks for it. Every comparison takes those of the verdict.
    key: ClassVar[Literal["properties", "descriptors", "verdict"]] = "properties"
    needs_connections: ClassVar[bool] = False  # Whether it depends on how a phase connects in 3D.
    files: ClassVar[tuple[str, ...]] = ()  # Of its own.
    note: ClassVar[str] = ""
    caption: ClassVar[str] = ""  # Of the picture.
    plot_labels: ClassVar[tuple[str, str]] = ("", "")  # The title of the curves' plot, and its abscissa.
    tested: ClassVar[Mapping[str, str]] = {}  # From a quantity of the verdict to how its labels begin.
    follows_from: ClassVar[Mapping[str, str]] = {}  # Likewise for the numbers that a fitted quantity settles.
    lacking: ClassVar[str] = "without"  # The word for images that have no value.
    most_windows = 8  # On each side of a comparison.
    is_side_by_side = False  # Whether those windows are measured with one core each.
    may_overlap = True  # Whether the real ones may.

    def __init__(self, request: Request, phase: float | None) -> None:
        """A subclass checks its keys here, which is before the long work."""
        if request.ndim not in self.dimensions:
            raise ReconError(f"{self.name} is not defined for a {request.ndim}D image. Leave it out.")
        self.phase: Any = phase
        self.periodic, self.tag = request.periodic, request.phases.tag(phase)

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """Those that ask for it."""
        return (cls.name,)

    @classmethod
    def asked_for(cls, request: Request, names: Sequence[str]) -> list[Self]:
        """One for each phase that is to be measured, if it is among `names`."""
        phases: Sequence[float | None] = request.phases.each if cls.is_per_phase else [None]
        return [cls(request, phase) for phase in phases if cls.name in names]

    @abstractmethod
    def of(self, image: Microstructure) -> float | Mapping[str, float] | Measurement:
        """One number, or several by name, of a segmented image (y, x) or (z, y, x)."""

    def pictured(self, image: Microstructure) -> float | Mapping[str, float] | Measurement:
        """As `of`, for the first image. That is the one that reports show."""
        return self.of(image)

    def check(self, shape: Sequence[int], originals: Sequence[Microstructure]) -> None:  # noqa: B027
        """Refuse, before the long work, what cannot be measured."""

    def measurement(self, image: Microstructure, is_pictured: bool) -> Measurement:
        found = self.pictured(image) if is_pictured else self.of(image)
        if isinstance(found, Measurement):
            return found
        values = {
            key: float(value) for key, value in (found if isinstance(found, Mapping) else {"": found}).items()
        }
        numbers = {
            Label(f"{self.name} {key}".strip(), unit=self.unit): value for key, value in values.items()
        }
        content = {key or "value": value for key, value in values.items()} | (
            {"unit": self.unit} if self.unit else {}
        )
        return Measurement(
            content, {label: value if math.isfinite(value) else None for label, value in numbers.items()}
        )

    # Of one image, or of the pieces that stand for it.

    def of_all(self, pieces: Pieces, seconds: Stopwatch) -> Measurement:
        with seconds.stage(self.name):
            if pieces.count == 1:
                return self.measurement(next(iter(pieces)), True)
            found = [*cluster.mapped(partial(_first_pictured, self), enumerate(pieces), side_by_side=False)]
            return replace(self.pooled(found, pieces), parts=found)

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        """The mean of `pieces`, with the first one's picture."""
        curves = {}
        for name in found[0].curves:
            x, ys = plots.stacked([each.curves[name] for each in found])
            curves[name] = x, ys.mean(axis=0)
        labels = dict.fromkeys(label for each in found for label in each.numbers)
        columns = {label: [each.numbers.get(label) for each in found] for label in labels}
        numbers = {label: self.mean(label, values) for label, values in columns.items()}
        intervals: dict[str, Interval] = {
            label: interval(mean, columns[label], 1 / len(found), label.quantity)
            for label, mean in numbers.items()
        }
        content = pooled([each.content for each in found])
        return Measurement(content, numbers, curves, found[0].pixels, intervals=intervals)

    def for_windows(self, shape: Sequence[int]) -> Self:
        """What measures the windows that give the error bars. Those do not tile, and need no pictures."""
        measure = copy.copy(self)
        measure.periodic = False
        return measure

    def figures(self, found: Measurement) -> Figures:
        """For results.csv."""
        return {Figure(self.phase, label): value for label, value in found.numbers.items()}

    def add_points(self, results: Results, source: Source, found: Measurement) -> None:
        phase = {"phase": self.phase} if self.is_per_phase else {}
        results.add_curves(source, self.name, (phase | point for point in found.points))

    def write(self, found: Measurement, folder: Path) -> None:  # noqa: B027
        """Its `files`, other than that of its `points`."""

    def entries(self, found: Measurement) -> dict[str, Any]:
        """For the JSON file."""
        return {self.name: found.content | ({"intervals": found.intervals} if found.intervals else {})}

    def column(self, label: Label) -> str:
        """The name of a number in a sweep's table."""
        return identifier(of_phase(identifier(label), self.tag))

    def logged(self, found: Measurement) -> dict[str, Any]:
        return {identifier(label): value for label, value in found.numbers.items()}

    @property
    def title(self) -> str:
        return of_phase(self.name.replace("_", " ").capitalize(), self.tag)

    def table(self, found: Measurement) -> Table:
        rows = [
            [label, with_interval(value, found.intervals.get(label))]
            for label, value in found.numbers.items()
        ]
        return Table([of_phase(self.name, self.tag), ""], rows)

    def section(self, found: Measurement) -> Section:
        pictures = [*self.plot([found]), *self.pictures(found, self.caption)]
        return Section(self.title, self.note, self.table(found), [pictures])

    def plot(self, lines: Sequence[Measurement], samples: Sequence[Measurement] = ()) -> list[Picture]:
        drawn, dashed = ([each.curves for each in side if each.curves] for side in (lines, samples))
        drawn, dashed = (drawn, dashed) if drawn else (dashed, [])
        return [Picture(plots.plot(*self.plot_labels, drawn, dashed))] if drawn else []

    def pictures(self, found: Measurement, caption: str) -> list[Picture]:
        if found.pixels is None:
            return []
        return [Picture.of(found.pixels, caption, PICTURE_WIDTH / max(found.pixels.shape[:2]))]

    # In a comparison.

    def window(self, largest: Sequence[int]) -> tuple[int, ...]:
        """The shape of what is measured, or () for whole samples."""
        return blocks.bounded(largest, self.most_voxels) if math.isfinite(self.most_voxels) else ()

    def quantities(self, summaries: Summaries) -> Iterator[Tested]:
        """Those whose means and spreads the verdict tests."""
        for quantity, start in (self.tested or {self.name: ""}).items():
            parts = {str(label): label for label in summaries if label.startswith(start)}
            is_plain = len(parts) == 1 and not self.tested
            yield Tested(
                quantity, {"": next(iter(parts.values()))} if is_plain else parts, Margin(self.margin)
            )

    def classified(self, sides: Sides, places: Sequence[Place]) -> dict[str, Finding]:
        """The verdicts of its classifiers, by name. `places` are those of the real windows."""
        return {}

    def mean(self, label: Label, values: Sequence[float | None]) -> float | None:
        """Resistances are averaged as conductances, so that a blocked image has a place."""
        if power_of(label.quantity) < 0:
            return harmonic_mean(values)
        known = [value for value in values if value is not None]
        return float(np.mean(known)) if known else None

    def nearly_normal(self, label: Label, values: Sequence[float | None]) -> np.ndarray:
        """The form of the values that the verdict tests. It leaves out those that are NaN."""
        return np.array([value ** power_of(label.quantity) if value else 0.0 for value in values])

    def compared(self, summaries: Summaries, sides: Sides) -> dict[str, Any]:
        """For metrics.json. `each` has every image's entry, or null where there is none."""
        each = {
            side: [measurement.content or None for measurement in found]
            for side, found in sides._asdict().items()
        }
        return {self.name: {"summary": summaries, "each": each}}

    def rows(self, sides: Sides) -> list[list[Picture]]:
        shots = [
            picture
            for name, side in (("original", sides.reference), ("sample", sides.samples))
            for first in side[:1]
            for picture in self.pictures(first, name)
        ]
        return [self.plot(sides.reference, sides.samples), shots]

    def remarks(self, sides: Sides) -> str:
        """For the report of a comparison."""
        return f"The pictures show {self.caption}." if self.caption else ""


def _first_pictured(measure: Measure, task: tuple[int, Microstructure]) -> Measurement:
    return measure.measurement(task[1], not task[0])
