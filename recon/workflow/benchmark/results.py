"""A benchmark's rows, and their means and spreads."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from recon.reporting import notebook
from recon.reporting.page import Table, shown
from recon.workflow.benchmark.cells import Cell, Outcome

if TYPE_CHECKING:
    import pandas

Row = dict[str, Any]
REAL = "the half that is learnt"
# The columns of a summary: their headings, their digits, and the quantities whose fitting marks them.
SHOWN = {
    "walls": ("walls", 0, ""),
    "shapes": ("shapes", 0, ""),
    "fraction_error": ("fraction", 1, "fraction"),
    "s2_error": ("S2", 1, "s2"),
    "c2_error": ("C2", 1, "c2"),
    "lineal_path_error": ("L", 1, "lineal_path"),
    "surface_error": ("surface", 1, "surface"),
    "tortuosity_error": ("tortuosity", 0, "tortuosity"),
    "permeability_error": ("permeability", 0, "permeability"),
    "copy_score": ("copy score", 2, ""),
    "fit_seconds": ("fit (s)", 1, ""),
    "sample_seconds": ("a sample (s)", 2, ""),
}
LEGEND = (
    "Models saw one half of each material, and are judged by the other. Figures are the mean ± the standard "
    "deviation over the seeds. Walls and shapes are a classifier's scores, where 50 is a guess. Those after "
    "them are errors in percent, and for transport the mean over the axes. A copy of the half that is learnt "
    "has a copy score of 1. † marks what a method fitted to that half, which is no evidence for it, and ? a "
    "method that does not say."
)


def row_of(cell: Cell, outcome: Outcome) -> Row:
    row: Row = {"task": cell.task, "material": cell.material.name, "method": cell.method, "seed": cell.seed}
    if outcome.error:
        return row | outcome._asdict()
    metrics, judged, made = cell.records()
    row |= {"status": outcome.status} | {
        name: metrics["verdict"][name]["samples"] for name in ("walls", "shapes")
    }
    row |= {f"{name}_error": error for name, error in metrics["errors"].items()}
    for name in ("tortuosity", "permeability"):
        errors = [v for key, v in judged["measures"].items() if re.fullmatch(rf"{name}_[zyx]_error.*", key)]
        row |= {f"{name}_error": None if None in errors else float(np.mean(np.abs(errors)))} if errors else {}
    row |= judged["measures"]
    if cell.task is None:
        return row
    seconds, fitted = made["seconds"], made.get("fitted")
    return row | {
        "copy_score": None if cell.task == "upscaling" else metrics["copy_score"],
        "fitted": "unknown" if fitted is None else " ".join(fitted),
        "fit_seconds": seconds.get("fit"),
        "sample_seconds": seconds["sample"] / len(metrics["samples"]) if "sample" in seconds else None,
        "device": made["device"],
    }


@dataclass(frozen=True, repr=False)
class Benchmark:
    """What `recon.benchmark` gives. Printing it shows the means and spreads.

    Attributes
    ----------
    rows : list of dict
        Those of benchmark.csv: one for each task, material, method and seed.
        Errors are in percent.

    Examples
    --------
    >>> import recon
    >>> recon.benchmark("example:section", ["grf"], seeds=1, n=1).rows[0]["fitted"]
    'fraction s2 surface'
    """

    rows: list[Row]
    _real: Mapping[str, Row]  # By material.

    def table(self) -> Table:
        """As benchmark.csv has it."""
        header = sorted(
            dict.fromkeys(name for row in self.rows for name in row), key=lambda name: name == "error"
        )
        return Table(header, [[row.get(name) for name in header] for row in self.rows])

    def to_dataframe(self) -> "pandas.DataFrame":
        """The `rows`."""
        import pandas

        return pandas.DataFrame(self.rows, columns=self.table().header)

    def summaries(self) -> dict[tuple[str, str], Table]:
        """By task and material, with a row for each method."""
        groups: dict[tuple[str, str], dict[str, list[Row]]] = {}
        for row in (row for row in self.rows if row["status"] == "ok"):
            methods = groups.setdefault((row["task"], row["material"]), {REAL: [self._real[row["material"]]]})
            methods.setdefault(row["method"], []).append(row)
        return {key: _summary(methods) for key, methods in groups.items()}

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return (
                "| "
                + " | ".join(
                    re.sub(r"[\\`*\[\]<>|&~]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(cell.split()))
                    for cell in cells
                )
                + " |\n"
            )

        return "\n".join(
            "".join(map(line, [[f"{material}, {task}", *header[1:]], ["---"] * len(header), *rows]))
            for (task, material), (header, rows) in self.summaries().items()
        )

    def __str__(self) -> str:
        return "\n\n".join(
            f"{material}, {task}\n{table}" for (task, material), table in self.summaries().items()
        )

    def __repr__(self) -> str:
        return f"<Benchmark of {len(self.rows)} rows>"

    def _repr_html_(self) -> str:
        each = self.summaries().items()
        return "".join(notebook.html(f"{material}, {task}", table) for (task, material), table in each)


def _summary(methods: Mapping[str, Sequence[Row]]) -> Table:
    columns = [name for name in SHOWN if any(name in row for rows in methods.values() for row in rows)]
    figures = [[method, *(_figure(rows, name) for name in columns)] for method, rows in methods.items()]
    return Table(["", *(SHOWN[name][0] for name in columns)], figures)


def _figure(rows: Sequence[Row], name: str) -> str:
    """There is none if any seed has none, as when a sample is blocked."""
    values, (_, digits, quantity) = [row.get(name) for row in rows], SHOWN[name]
    if None in values:
        return shown(None)
    numbers, fitted = (
        np.array(values, float),
        {each for row in rows for each in row.get("fitted", "").split()},
    )
    spread = f"±{numbers.std(ddof=1):.{digits}f}" if len(rows) > 1 else ""
    mark = "†" if quantity in fitted else "?" if quantity and "unknown" in fitted else ""
    return f"{numbers.mean():.{digits}f}{spread}{mark}"
