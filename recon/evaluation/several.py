"""The results of images that have no common mean."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from recon.evaluation.survey import PRINTED_QUANTITIES
from recon.reporting import notebook
from recon.reporting.page import Section, Table, write_report
from recon.reporting.results import Results
from recon.reporting.saving import Saveable


class Several(Saveable, Mapping[str, Saveable]):
    """What `describe` and `properties` give for images that differ in group, rank, voxel size or phases.

    It maps a name for each set of like images to that set's result. `save` gives each a folder, and
    writes one results.csv for all.

    Examples
    --------
    >>> import recon
    >>> found = recon.describe(["example:section", "example:electrode"], descriptors="chords")
    >>> list(found), len(found["example_electrode"].phases)
    (['example_section', 'example_electrode'], 3)
    """

    def __init__(self, results: Mapping[str, Saveable]) -> None:
        self._each = dict(results)

    def __getitem__(self, name: str) -> Saveable:
        return self._each[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    def results(self) -> Results:
        return Results.joined((None, each.results()) for each in self.values())

    def table(self) -> Table:
        """A row for each image."""
        return self.results().by_image()

    def numbers(self) -> dict[str, float]:
        """For a logger. These images have no mean."""
        return {}

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        for name, each in self.items():
            each._write(folder / name, command, ())
        summary = f"Each of these folders has its own report: {', '.join(self)}."
        table = Section("Each image", "results.csv has their error bars.", self.table())
        write_report(folder / "report.html", "Several images", summary, [table, *extra], command)

    def __str__(self) -> str:
        return str(self.table().cut(PRINTED_QUANTITIES))

    def __repr__(self) -> str:
        return f"<Several results: {', '.join(self):.200}>"

    def _repr_html_(self) -> str:
        return notebook.html("Several images", self.table())
