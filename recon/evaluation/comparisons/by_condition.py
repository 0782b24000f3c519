"""The comparisons of samples at several conditions, each with its own images, as one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recon.evaluation.comparisons.comparison import Comparison, Part
from recon.evaluation.verdict import ANSWERS
from recon.reporting.page import Section, Table, percent, shown
from recon.reporting.results import Results

SHOWN = ("fraction", "s2", "lineal_path", "surface")


class Judged(NamedTuple):
    label: str
    condition: Mapping[str, Any]
    images: str  # In words: which it is judged against.
    comparison: Comparison


def joined(judged: Sequence[Judged]) -> Comparison:
    """Its errors, verdict and copy score are the worst of any condition, and its score is their mean."""
    each = [one.comparison for one in judged]
    errors = {name: _most([one.errors.get(name) for one in each]) for name in each[0].errors}
    findings = [
        (name, found | {"condition": one.label})
        for one in judged
        for name, found in one.comparison.verdict.items()
    ]
    content = {
        "phase": each[0].phase,
        "errors": errors,
        "score": np.mean([one.score for one in each]),
        "verdict": dict(sorted(findings, key=lambda pair: ANSWERS.index(pair[1]["verdict"]))),
        "copy_score": _most([one.copy_score for one in each]),
        "conditions": [
            {"condition": one.condition, "images": one.images} | one.comparison.to_dict() for one in judged
        ],
    }
    table = Table(["condition", "against", *SHOWN, "copy score", "differs in"], [*map(_row, judged)])
    note = "Only images that were held out tell how well a model does between the conditions that it learnt."
    worst = Table(["descriptor", "worst error (%)"], [*errors.items()])
    results = Results.joined((one.label, one.comparison.results()) for one in judged)
    parts = [Part(content, [Section("Conditions", note, table)], str(table), worst, results=results)]
    parts += [Part(sections=partial(_sections, one)) for one in judged]
    summary = f"Samples at {len(judged)} condition(s), each against its own images."
    by_label = {one.label: one.comparison for one in judged}
    return Comparison("Samples by condition", summary, parts, each[0].original, conditions=by_label)


def _most(values: Sequence[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)


def _row(judged: Judged) -> list[str]:
    found = judged.comparison
    differing = [name for name, finding in found.verdict.items() if finding["verdict"] == "differs"]
    errors = (
        percent(found.errors.get(name)) + " (fitted)" * bool(found.verdict.get(name, {}).get("fitted"))
        for name in SHOWN
    )
    return [judged.label, judged.images, *errors, shown(found.copy_score), ", ".join(differing) or "nothing"]


def _sections(judged: Judged) -> list[Section]:
    """Only the first, which has the pictures, and those that warn are open."""
    return [
        replace(section, title=f"{judged.label}: {section.title}", is_folded=k > 0 and not section.warnings)
        for k, section in enumerate(judged.comparison.sections())
    ]
