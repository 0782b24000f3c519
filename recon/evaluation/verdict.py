"""The verdict: for each quantity, whether the samples differ from real windows, are the same, or neither."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from recon.errors import by
from recon.evaluation.classifier import Discrimination
from recon.evaluation.equivalence import MARGINS, OVER_THE_FRACTION, Bounded, Growth, Margin, growth_to_decide
from recon.evaluation.phases import of_phase
from recon.evaluation.significance import Difference, Group, adjusted, p_value_of_means, p_value_of_spreads
from recon.reporting.page import Section, Table

# Pieces of the real material are to get any "differs" at most 5 times in 100. A rock also varies beyond the
# windows, which the tests cannot know, and that shows most in a spread. So their levels are lower.
LEVEL, SPREAD_LEVEL = 0.025, 0.01
ANSWERS = ("same", "undecided", "differs")
LABELS = {
    "s2": "S2",
    "c2": "C2",
    "fss": "Fss",
    "fsv": "Fsv",
    "triple_phase_boundary": "triple-phase boundary",
    "euler": "Euler characteristic",
    "connected_fraction": "largest cluster",
    "curvature": "wall curvature",
    "sphericity": "grain sphericity",
}


def label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " "))


class Quantity(NamedTuple):
    name: str
    tag: float | None = None  # Its phase, where each is judged.

    def __str__(self) -> str:
        return of_phase(label(self.name), self.tag)


class Contrast(NamedTuple):
    """One part of a quantity, such as its value along one axis, on both sides."""

    samples: Group
    real: Group
    means: tuple[float | None, float | None]  # To show. The groups may hold a transform of the quantity.


@dataclass(frozen=True)
class Finding:
    """The verdict on one quantity. The figures are of its `part` that is furthest from agreeing."""

    margin: Margin
    fitted: bool = False
    p_mean: float | None = None
    p_spread: float | None = None
    part: str = ""
    means: tuple[float | None, float | None] = (None, None)
    parts: Mapping[str, Bounded] = field(default_factory=dict)  # Empty if the windows are too few.
    windows: tuple[float, float] = (0, 0)  # The independent ones on each side.
    spread_ratio: float | None = None
    tail: float = LEVEL  # The p-value that one part would need, to differ.
    awaits: "Finding | None" = None  # It cannot be the same unless this one is.

    @property
    def is_within_margin(self) -> bool:
        return bool(self.parts) and all(part.is_within for part in self.parts.values())

    @property
    def differs_in(self) -> list[str]:
        """A mean that is surely within its margin does not differ, however surely it is not equal."""
        p_mean = None if self.is_within_margin else self.p_mean
        tests = {"mean": (p_mean, LEVEL), "spread": (self.p_spread, SPREAD_LEVEL)}
        return [name for name, (p_value, level) in tests.items() if p_value is not None and p_value < level]

    @property
    def verdict(self) -> str:
        is_same = self.is_within_margin and (self.awaits is None or self.awaits.is_within_margin)
        return "differs" if self.differs_in else "same" if is_same else "undecided"

    @property
    def needed(self) -> tuple[int, float] | None:
        """If it is undecided: about how many samples would decide, and how many times the original's size."""
        if self.verdict != "undecided" or not self.parts:
            return None
        if self.is_within_margin and self.awaits:
            return self.awaits.needed
        growth = growth_to_decide(list(self.parts.values()), self.tail) or Growth(2, 1)
        return math.ceil(growth.samples * self.windows[0]), math.ceil(10 * growth.original) / 10

    def to_dict(self) -> dict[str, Any]:
        shown = self.parts.get(self.part)
        return {
            "verdict": self.verdict,
            "same": self.verdict == "same",
            "fitted": self.fitted,
            "differs_in": self.differs_in,
            "p_mean": self.p_mean,
            "p_spread": self.p_spread,
            "part": self.part,
            **dict(zip(("samples", "reference"), self.means, strict=True)),
            "interval": shown and list(shown.interval),
            "margin": shown and shown.margin,
            **dict(zip(("samples_needed", "original_needed"), self.needed or (None, None), strict=True)),
            "spread_ratio": self.spread_ratio,
            "independent_windows": dict(zip(("samples", "reference"), self.windows, strict=True)),
        }

    @classmethod
    def of_contrasts(cls, contrasts: Mapping[str, Contrast], margin: Margin) -> "Finding":
        """The p-values are adjusted for the parts."""
        p_values, least = {}, dict.fromkeys(contrasts, 1.0)
        for aspect, test in (("mean", p_value_of_means), ("spread", p_value_of_spreads)):
            each = {part: p for part, c in contrasts.items() if (p := test(c.samples, c.real)) is not None}
            p_values[aspect] = float(adjusted(list(each.values())).min()) if each else None
            least |= {part: min(least[part], p) for part, p in each.items()}
        parts = {
            part: Bounded(difference, margin.around(c.real.mean))
            for part, c in contrasts.items()
            if (difference := Difference.of(c.samples, c.real))
        }
        part = min(least, key=lambda name: (name in parts and parts[name].is_within, least[name]))
        samples, real, means = contrasts[part]
        ratio = (samples.variance / real.variance) ** 0.5 if samples.freedom and real.variance else None
        windows = samples.count, real.count
        return cls(
            margin,
            False,
            p_values["mean"],
            p_values["spread"],
            part,
            means,
            parts,
            windows,
            ratio,
            LEVEL / len(least),
        )

    @classmethod
    def of_classifier(cls, name: str, found: Discrimination | None, windows: tuple[int, int]) -> "Finding":
        """In percent. A score below a guess is no nearer to the real material than a guess is."""
        if found is None:
            return cls(MARGINS[name], windows=windows)
        variances = 1e4 * found.errors[0], 1e4 * found.errors[1]
        bounded = Bounded(Difference(100 * max(found.auc - 0.5, 0), variances, math.inf), MARGINS[name].size)
        means = 100 * found.auc, 100 * found.threshold(LEVEL)
        return cls(MARGINS[name], p_mean=found.p_value, means=means, parts={"": bounded}, windows=windows)


@dataclass(frozen=True)
class Verdict:
    findings: dict[Quantity, Finding]
    window: tuple[int, ...]
    is_fit_known: bool

    @classmethod
    def of(
        cls, findings: Mapping[Quantity, Finding], fitted: Collection[str] | None, window: tuple[int, ...]
    ) -> "Verdict":
        """The p-values are adjusted for the number of quantities."""
        p_values = {
            (key, aspect): p_value
            for key, finding in findings.items()
            for aspect, p_value in (("mean", finding.p_mean), ("spread", finding.p_spread))
            if p_value is not None
        }
        final = dict(zip(p_values, adjusted(list(p_values.values())).tolist(), strict=True))
        found = {
            key: replace(
                finding,
                fitted=key.name in (fitted or ()),
                p_mean=final.get((key, "mean")),
                p_spread=final.get((key, "spread")),
                tail=finding.tail / (2 * max(len(p_values), 1)),
            )
            for key, finding in findings.items()
        }
        found |= {
            key: replace(finding, awaits=found[Quantity("fraction", key.tag)])
            for key, finding in found.items()
            if key.name in OVER_THE_FRACTION
        }
        return cls(found, window, fitted is not None)

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """By name. Where each phase is judged, a quantity has the finding of its worst."""
        worst: dict[str, dict[str, Any]] = {key.name: {} for key in self.findings}
        for key, finding in sorted(self.findings.items(), key=lambda pair: ANSWERS.index(pair[1].verdict)):
            worst[key.name] = finding.to_dict() | ({} if key.tag is None else {"phase": key.tag})
        return worst

    def of_phase(self, phase: float) -> dict[str, dict[str, Any]]:
        return {key.name: finding.to_dict() for key, finding in self.findings.items() if key.tag == phase}

    def headline(self) -> str:
        def listed(verdict: str, fitted: bool | None = None) -> str:
            chosen = (
                n for n, f in self.findings.items() if f.verdict == verdict and fitted in (None, f.fitted)
            )
            return ", ".join(map(str, chosen))

        sentences = {
            "The samples differ from the original in {}.": listed("differs"),
            "They are the same, within the margins, in {}.": listed("same", False),
            "The same but fitted, and so no evidence: {}.": listed("same", True),
            "Undecided: {}.": listed("undecided"),
        }
        said = [sentence.format(names) for sentence, names in sentences.items() if names]
        if not {"tortuosity", "conductivity", "permeability"} & {key.name for key in self.findings}:
            said.append("Transport was not tested.")
        return " ".join(said)

    def table(self) -> Table:
        rows = [
            [
                str(key) + (f" ({found.part})" if found.part else ""),
                *found.means,
                None if found.spread_ratio is None else f"{found.spread_ratio:.2f}",
                str(found.margin),
                _in_words(found),
            ]
            for key, found in self.findings.items()
        ]
        return Table(["", "samples", "real windows", "spread / real", "margin", "verdict"], rows)

    def section(self) -> Section:
        ours, theirs = next(
            finding.windows for key, finding in self.findings.items() if key.name == "fraction"
        )
        note = (
            f"Windows of {by(self.window)} voxels are compared: {ours:.0f} of the samples, and real ones "
            f"that are worth {theirs:.1f} independent ones. Pieces of the real material get any “differs” "
            "about 5 times in 100. “Same” means that the 90 % interval of the difference lies "
            "within the margin. “Undecided” says about what would decide. Each row shows the axis or the "
            "lag that is furthest from agreeing. Curves are divided by the fraction, S2 is given as a "
            "correlation, and chords, curvature and sphericity as the share up to a value. Walls and shapes "
            "are a classifier's score, beside the most that parts of the original get. "
        )
        note += (
            "What the method fitted would agree even in a wrong material."
            if self.is_fit_known
            else "It is not known how these samples were made. Whatever their method fitted is no evidence."
        )
        kinds = ["differs" if f.differs_in else "fitted" if f.fitted else "" for f in self.findings.values()]
        return Section("Verdict", note, self.table(), lead=self.headline(), row_kinds=kinds)

    def __str__(self) -> str:
        return f"{self.table()}\nVerdict: {self.headline()}"


def _in_words(found: Finding) -> str:
    words = found.verdict
    if found.differs_in:
        words += " in " + " and ".join(found.differs_in)
    elif not found.parts:
        words += ": too few windows"
    elif found.needed:
        samples, original = found.needed
        words += f": needs {samples:,} samples" + f" and {original:g}× the image" * (original > 1)
    return words + ", fitted" * found.fitted
