"""What stands at the top of a comparison: the verdict, the copy check, and how well the original is known."""

from collections.abc import Mapping
from dataclasses import replace

from recon.evaluation.comparisons.comparison import Part
from recon.evaluation.copying import CopyCheck
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.phases import filed
from recon.evaluation.verdict import Verdict


def evidence(
    verdict: Verdict, shapes: Part, copying: CopyCheck, intervals: Mapping[float | None, FractionInterval]
) -> list[Part]:
    """`intervals` are by the phase's tag."""
    content = {"verdict": verdict.to_dict(), "verdict_window": verdict.window}
    parts = [
        Part(content, [replace(verdict.section(), warnings=copying.doubts)], str(verdict)),
        Part(shapes.content, shapes.sections),  # The verdict has its figures.
        Part(copying.to_dict(), [copying.section()], "\n".join([str(copying), *copying.doubts])),
    ]
    for tag, interval in intervals.items():
        entries, text = {"fraction_interval": interval.to_dict()}, str(interval)
        if tag is not None:
            entries["verdict"], text = verdict.of_phase(tag), f"Phase {tag}: {text}"
        parts.append(Part(filed(entries, tag), [interval.section(tag)], text))
    return parts
