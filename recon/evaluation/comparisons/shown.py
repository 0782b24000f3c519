"""The images that the report of a comparison shows."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from recon.evaluation.phases import Phases
from recon.image import Microstructure
from recon.reporting import sections
from recon.reporting.page import Section

MOST_SHOWN = 4


@dataclass
class Shown:
    """The first few that are added: the original, if there is one, and then samples."""

    phases: Phases
    images: dict[str, Microstructure] = field(default_factory=dict)

    def add(self, name: str, image: Microstructure) -> None:
        if len(self.images) < MOST_SHOWN:
            self.images[name] = image

    @cached_property
    def _views(self) -> Section:
        return sections.slices("Slices and views", self.images, self.phases.values, self.phases.shown)

    def views(self) -> list[Section]:
        return [self._views]

    def first_slices(self) -> list[Section]:
        return [replace(self._views, title="The original and its samples", rows=self._views.rows[:1])]

    def further_views(self) -> list[Section]:
        return [replace(self._views, rows=rows)] if (rows := self._views.rows[1:]) else []
