"""Results that are saved as a folder of tables with a report."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from recon.output import OutputFolder
from recon.reporting.page import Section
from recon.reporting.results import Results
from recon.storage import PathLike

if TYPE_CHECKING:
    import pandas


class Saveable(ABC):
    @abstractmethod
    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        """Into an empty folder."""

    @abstractmethod
    def results(self) -> Results: ...

    def columns(self) -> dict[str, float | None]:
        """For a sweep's summary."""
        return self.results().means()

    def to_dataframe(self) -> "pandas.DataFrame":
        """The rows of results.csv.

        Returns
        -------
        pandas.DataFrame
            With the columns `image`, `group`, `window`, `phase`, `axis`, `quantity`, `value`, `low`, `high`
            and `unit`. `window` is empty for a whole image. Units are SI if the voxel size is known.

        Examples
        --------
        >>> import recon
        >>> table = recon.properties("example:section", axes="x").to_dataframe()
        >>> table[table.window.isna()].quantity.tolist()
        ['fraction', 'surface', 'tortuosity', 'formation_factor', 'conductivity']
        """
        return self.results().to_dataframe()

    def save(
        self,
        folder: PathLike | OutputFolder,
        command: str | None = None,
        extra: Sequence[Section] = (),
        *,
        overwrite: bool = True,
    ) -> None:
        """Write report.html, results.csv and the result's other files into `folder`: all of them, or none.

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
                if (results := self.results()).rows:
                    results.write(stage)
        else:
            with OutputFolder(Path(folder)).opened(None, (), overwrite) as output:
                self.save(output, command, extra)
