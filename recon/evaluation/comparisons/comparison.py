"""`Comparison`: what any verb found of its samples, joined from a `Part` for each kind of evidence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from recon.evaluation.phases import merged
from recon.image import Microstructure
from recon.reporting import notebook
from recon.reporting.page import Section, Table, write_report
from recon.reporting.results import Results
from recon.reporting.saving import Saveable
from recon.storage import plain, write_json

FORMAT = 1
FILES = ("metrics.json", "report.html")


class Part(NamedTuple):
    """What one kind of evidence adds to each output."""

    content: Mapping[str, Any] = {}  # To metrics.json.
    # To the report. Pictures are costly, so they come from a function, which only a report calls.
    sections: Sequence[Section] | Callable[[], Sequence[Section]] = ()
    text: str = ""  # To the terminal.
    errors: Table | None = None  # To the logger, as are the `curves`.
    curves: Table | None = None
    columns: Mapping[str, float | None] = {}  # To a sweep's table.
    results: Results | None = None


@dataclass(repr=False)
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
        The mean of the five main errors: of the fraction, S2, C2, the lineal path and the surface.
    verdict : dict of str to dict
        By quantity, as in metrics.json: the `verdict`, which is `differs`, `same` or `undecided`, and whether
        the samples' method `fitted` it.
    copy_score : float
        How well the samples' patches correlate with their best match in the original. A copy has 1.
    original : Microstructure or None
        As it was measured: segmented, if it was grey. Curves have none.
    truth : Comparison or None
        For samples of slices, their comparison with the real volume, if that was given.
    conditions : dict of str to Comparison
        For samples of a table of images, that of each condition, such as `"temperature=700"`. `errors`,
        `verdict` and `copy_score` have the worst of them.

    Examples
    --------
    >>> import recon
    >>> found = recon.compare("example:section", "example:section")
    >>> found.errors["fraction"], found.floor["fraction"] > 0
    (0.0, True)
    """

    _title: str
    _summary: str
    _parts: Sequence[Part]  # In the report's order.
    original: Microstructure | None = None
    truth: "Comparison | None" = None
    conditions: "dict[str, Comparison]" = field(default_factory=dict)
    phase: int | float | None = field(init=False)
    errors: dict[str, float | None] = field(init=False)
    floor: dict[str, float | None] = field(init=False)
    score: float = field(init=False)
    verdict: dict[str, dict[str, Any]] = field(init=False)
    copy_score: float | None = field(init=False)

    def __post_init__(self) -> None:
        self._content = content = merged(part.content for part in self._parts)
        self.errors, self.floor, self.verdict = (content.get(k, {}) for k in ("errors", "floor", "verdict"))
        self.phase, self.copy_score = content.get("phase"), content.get("copy_score")
        self.score = content.get("score", float("nan"))

    def to_dict(self) -> dict[str, Any]:
        """The content of metrics.json."""
        return dict(plain({"format": FORMAT} | self._content))

    def columns(self) -> dict[str, float | None]:
        """The samples' mean of each measure and its error, for a sweep's table."""
        return merged(part.columns for part in self._parts)

    def results(self) -> Results:
        return Results.joined((None, part.results) for part in self._parts if part.results)

    def table(self) -> Table:
        """The errors."""
        return next((part.errors for part in self._parts if part.errors), Table([], []))

    def curve_table(self) -> Table:
        """The mean curves of the phases that are judged, one row a point."""
        return next((part.curves for part in self._parts if part.curves), Table([], []))

    def sections(self) -> list[Section]:
        """Those of the report."""
        each = (part.sections for part in self._parts)
        return [section for given in each for section in (given() if callable(given) else given)]

    def __str__(self) -> str:
        """A page is read from its start, and a terminal shows its end."""
        return "\n\n".join(part.text for part in self._parts[::-1] if part.text)

    def __repr__(self) -> str:
        differing = [name for name, finding in self.verdict.items() if finding["verdict"] == "differs"]
        return (
            f"<Comparison: {self._title}"
            + f", which differ in {', '.join(differing)}" * bool(differing)
            + ">"
        )

    def _repr_html_(self) -> str:
        columns = ("samples", "reference", "verdict", "fitted")
        rows = [[name, *map(finding.get, columns)] for name, finding in self.verdict.items()]
        return notebook.html(self._title, Table(["", *columns], rows) if rows else self.table())

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        if self._content:
            write_json(folder / FILES[0], self.to_dict())
        write_report(folder / FILES[1], self._title, self._summary, [*self.sections(), *extra], command)
