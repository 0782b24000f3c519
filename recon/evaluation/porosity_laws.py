"""Power laws through the transport of samples at several fractions, for a sweep's summary."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from recon.reporting import plots
from recon.reporting.page import Picture, Section, Table

LEAST_RANGE = 1.1  # The largest fraction over the least. Within less, chance would set the exponent.
FORMS = {
    "tortuosity": "Archie: F = φ^−m, which is Bruggeman's τ = φ^(1 − m)",
    "permeability": "k = c φ^n, in voxel²",
}


class Law(NamedTuple):
    """value = factor · φ ** slope, by least squares in the logarithms."""

    name: str
    axis: str
    points: list[tuple[float, float]]  # The fraction and the value of each job.
    factor: float
    slope: float

    @classmethod
    def through(cls, name: str, axis: str, points: list[tuple[float, float]]) -> "Law":
        x, y = np.log(points).T
        # An open box has a tortuosity of 1, so Archie's law has no factor.
        slope, offset = (x @ y / (x @ x), 0) if name == "tortuosity" else np.polyfit(x, y, 1)
        return cls(name, axis, sorted(points), float(np.exp(offset)), float(slope))

    def to_dict(self) -> dict[str, Any]:
        fractions, values = np.transpose(self.points)
        exponent = 1 - self.slope if self.name == "tortuosity" else self.slope
        miss = 100 * np.abs(self.factor * fractions**self.slope / values - 1).max()
        return {
            "property": self.name,
            "axis": self.axis,
            "exponent": exponent,
            "factor": self.factor,
            "largest_miss": miss,
        }

    def picture(self) -> Picture:
        along = np.linspace(self.points[0][0], self.points[-1][0])
        curve = along, self.factor * along**self.slope
        title = f"{self.name.capitalize()} along {self.axis}"
        return Picture(
            plots.scatter(title, "fraction", self.name, {"samples": self.points}, {"power law": curve})
        )


def fit_laws(metrics: Sequence[Mapping[str, Any]]) -> list[Law]:
    """From the contents of some jobs' metrics.json. A job that conducts nothing is left out."""
    points = defaultdict(list)
    for job in metrics:
        for name in FORMS:
            for axis, row in job.get("transport", {}).get(name, {}).items():
                if row["samples"]:
                    points[name, axis].append((job["topology"]["fraction"]["samples"], row["samples"]))
    return [
        Law.through(*key, pairs)
        for key, pairs in points.items()
        if max(pairs)[0] >= LEAST_RANGE * min(pairs)[0]
    ]


def section(title: str, laws: Sequence[Law]) -> Section:
    rows = [[f"{law.name} along {law.axis}", *list(law.to_dict().values())[2:]] for law in laws]
    note = (
        f"{'. '.join(FORMS[name] for name in dict.fromkeys(law.name for law in laws))}. Each point is the "
        "mean of a job's samples. The largest miss is that of the law from a point. Away from the image's "
        "own fraction, the samples are the model's guess."
    )
    return Section(
        title,
        note,
        Table(["", "exponent", "factor", "largest miss (%)"], rows),
        [[law.picture() for law in laws]],
    )
