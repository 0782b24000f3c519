"""What stands at the top of a comparison: the verdict, the copy check, and how well the original is known."""

from dataclasses import dataclass
from typing import Any

from recon.evaluation.comparisons.measures import MeasureComparison
from recon.evaluation.copying import CopyCheck
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.verdict import Verdict
from recon.reporting.page import Section


@dataclass(frozen=True)
class Evidence:
    verdict: Verdict
    shapes: MeasureComparison
    copying: CopyCheck
    intervals: dict[float | None, FractionInterval]  # By the phase's tag.

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"verdict": self.verdict.to_dict(), "verdict_window": self.verdict.window}
        return content | self.shapes.filed()[1] | self.copying.to_dict()

    def by_phase(self) -> list[tuple[float | None, dict[str, Any]]]:
        return [
            (
                tag,
                {"fraction_interval": interval.to_dict()}
                | ({} if tag is None else {"verdict": self.verdict.of_phase(tag)}),
            )
            for tag, interval in self.intervals.items()
        ]

    def sections(self) -> list[Section]:
        verdict = self.verdict.section()
        verdict.warnings = self.copying.doubts
        intervals = (interval.section(tag) for tag, interval in self.intervals.items())
        return [verdict, self.shapes.section(), self.copying.section(), *intervals]

    def __str__(self) -> str:
        intervals = (
            f"{interval}" if tag is None else f"Phase {tag}: {interval}"
            for tag, interval in self.intervals.items()
        )
        return "\n".join([*intervals, str(self.copying), *self.copying.doubts, "", str(self.verdict)])
