"""The parts of a report that plot descriptors."""

from collections.abc import Sequence

from recon.descriptors.minkowski import DENSITIES
from recon.evaluation import catalogue
from recon.evaluation.catalogue import Entries, Scope
from recon.reporting import plots
from recon.reporting.page import Picture, Section


def curves(
    title: str,
    scope: Scope,
    originals: Sequence[Entries],
    samples: Sequence[Entries] = (),
    legend: tuple[str, str] = ("original", "samples"),
) -> Section:
    found = [[dict(catalogue.curves(e, scope)) for e in group] for group in (originals, samples)]
    pictures = []
    for panel in catalogue.PANELS:
        lines, bands = ([each[panel] for each in group if panel in each] for group in found)
        if lines:
            label = panel.x_label.format(unit=scope.unit)
            pictures.append(Picture(plots.plot(panel.title, label, lines, bands, legend=legend)))
    note = (
        f"Dashed is the mean of {legend[1]}, in a band that holds all of them. Below is its difference."
        if samples
        else ""
    )
    return Section(title, note, rows=[pictures])


def threshold_plots(original: Entries, samples: Sequence[Entries] = ()) -> list[Picture]:
    """The Minkowski functionals of a grey image against the threshold."""
    pictures = []
    for name in DENSITIES:
        first, *others = ({name: (each["threshold"], each[name])} for each in (original, *samples))
        title = name.replace("_", " ").capitalize()
        pictures.append(Picture(plots.plot(title, "threshold", [first], others)))
    return pictures
