"""Results that are saved as a folder of tables with a report."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from recon.output import OutputFolder
from recon.reporting.page import Section
from recon.storage import PathLike


class Saveable(ABC):
    @abstractmethod
    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        """Into an empty folder."""

    def save(
        self,
        folder: PathLike | OutputFolder,
        command: str | None = None,
        extra: Sequence[Section] = (),
        *,
        overwrite: bool = True,
    ) -> None:
        """Write report.html and the result's JSON, tables and fields into `folder`: all of them, or none.

        Parameters
        ----------
        folder : str or Path
            Its run.json notes which files are recon's. A file of your own with one of the names is an error.
        command : str, optional
            For the report to quote.
        extra : sequence of Section
            For the end of the report.
        overwrite : bool
            Whether files that recon wrote there before may be replaced.
        """
        if isinstance(folder, OutputFolder):
            with folder.writing() as stage:
                self._write(stage, command, extra)
        else:
            with OutputFolder(Path(folder)).opened(None, (), overwrite) as output:
                self.save(output, command, extra)
