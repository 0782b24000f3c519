"""What stands at the top of a comparison: the verdict, the copy check, and how well the original is known."""

from dataclasses import dataclass
from typing import Any

from recon.evaluation.comparisons.shapes import ShapeComparison
from recon.evaluation.copying import CopyCheck
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.verdict import Verdict
from recon.reporting.page import Section


@dataclass(frozen=True)
class Evidence:
    verdict: Verdict
    shapes: ShapeComparison
    copying: CopyCheck
    interval: FractionInterval

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"verdict": self.verdict.to_dict(), "verdict_window": self.verdict.window}
        content["distributions"] = self.shapes.to_dict()
        return content | self.copying.to_dict() | {"fraction_interval": self.interval.to_dict()}

    def sections(self) -> list[Section]:
        verdict = self.verdict.section()
        verdict.warnings = self.copying.doubts
        return [verdict, self.shapes.section(), self.copying.section(), self.interval.section()]

    def __str__(self) -> str:
        return "\n".join([str(self.interval), str(self.copying), *self.copying.doubts, "", str(self.verdict)])
