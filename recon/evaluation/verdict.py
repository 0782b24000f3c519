"""The verdict: which quantities differ between the samples and real windows by more than chance."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from recon.errors import by
from recon.evaluation.significance import Group, adjusted, chance_of_means, chance_of_spreads
from recon.reporting.page import Section, Table

LEVEL = 0.05  # How often samples that are the real material get any verdict of "differs".
LABELS = {
    "s2": "S2",
    "c2": "C2",
    "fss": "Fss",
    "fsv": "Fsv",
    "triple_phase_boundary": "triple-phase boundary",
    "euler": "Euler characteristic",
    "connected_fraction": "largest cluster",
}


def label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " "))


class Contrast(NamedTuple):
    """One part of a quantity, such as its value along one axis, on both sides."""

    samples: Group
    real: Group
    means: tuple[float | None, float | None]  # To show. The groups may hold a transform of the quantity.


@dataclass(frozen=True)
class Finding:
    """The verdict on one quantity. The figures are of its `part` that differs most."""

    fitted: bool
    p_mean: float | None
    p_spread: float | None
    part: str
    contrast: Contrast

    @property
    def differs_in(self) -> list[str]:
        chances = {"mean": self.p_mean, "spread": self.p_spread}
        return [name for name, chance in chances.items() if chance is not None and chance < LEVEL]

    @property
    def same(self) -> bool | None:
        return None if self.p_mean is None else not self.differs_in

    @property
    def spread_ratio(self) -> float | None:
        samples, real, _ = self.contrast
        return (samples.variance / real.variance) ** 0.5 if samples.freedom and real.variance else None

    def to_dict(self) -> dict[str, Any]:
        return {
            "same": self.same,
            "fitted": self.fitted,
            "differs_in": self.differs_in,
            "p_mean": self.p_mean,
            "p_spread": self.p_spread,
            "part": self.part,
            **dict(zip(("samples", "reference"), self.contrast.means, strict=True)),
            "spread_ratio": self.spread_ratio,
            "independent_windows": {
                "samples": self.contrast.samples.count,
                "reference": self.contrast.real.count,
            },
        }


@dataclass(frozen=True)
class Verdict:
    findings: dict[str, Finding]
    window: tuple[int, ...]
    is_fit_known: bool

    @classmethod
    def of(
        cls,
        quantities: Mapping[str, Mapping[str, Contrast]],
        fitted: Collection[str] | None,
        window: tuple[int, ...],
    ) -> "Verdict":
        """The p-values are adjusted for the parts of each quantity, and then for all the quantities."""
        chances, worst = {}, {}
        for name, parts in quantities.items():
            least = dict.fromkeys(parts, 1.0)
            for aspect, test in (("mean", chance_of_means), ("spread", chance_of_spreads)):
                each = {part: p for part, c in parts.items() if (p := test(c.samples, c.real)) is not None}
                if each:
                    chances[name, aspect] = adjusted(list(each.values())).min()
                    least |= {part: min(least[part], p) for part, p in each.items()}
            worst[name] = min(least, key=least.__getitem__)
        final = dict(zip(chances, adjusted(list(chances.values())).tolist(), strict=True))
        findings = {
            name: Finding(
                name in (fitted or ()),
                final.get((name, "mean")),
                final.get((name, "spread")),
                part,
                quantities[name][part],
            )
            for name, part in worst.items()
        }
        return cls(findings, window, fitted is not None)

    def to_dict(self) -> dict[str, dict[str, Any]]:
        return {name: finding.to_dict() for name, finding in self.findings.items()}

    def headline(self) -> str:
        def listed(same: bool, fitted: bool | None = None) -> str:
            chosen = (n for n, f in self.findings.items() if f.same is same and fitted in (None, f.fitted))
            return ", ".join(map(label, chosen))

        sentences = {
            "The samples differ from the original in {}.": listed(False),
            "No difference was found in {}.": listed(True, False),
            "Fitted, and so no evidence: {}.": listed(True, True),
        }
        said = [sentence.format(names) for sentence, names in sentences.items() if names]
        said = said or ["There are too few windows for a test."]
        if not {"tortuosity", "conductivity", "permeability"} & self.findings.keys():
            said.append("Transport was not tested.")
        return " ".join(said)

    def table(self) -> Table:
        rows = [
            [
                label(name) + (f" ({found.part})" if found.part else ""),
                *found.contrast.means,
                None if found.spread_ratio is None else f"{found.spread_ratio:.2f}",
                _in_words(found),
            ]
            for name, found in self.findings.items()
        ]
        return Table(["", "samples", "real windows", "spread / real", "verdict"], rows)

    def section(self) -> Section:
        counts = next(iter(self.findings.values())).contrast
        note = (
            f"Windows of {by(self.window)} voxels are compared: {counts.samples.count:.0f} of the samples, "
            f"and real ones that are worth {counts.real.count:.1f} independent ones. Pieces of the real "
            f"material get any “differs” {100 * LEVEL:.0f} times in 100. “Same” means that no difference was "
            "found, and few windows can find only a large one. Each row shows the axis or the lag that "
            "differs most. Curves are divided by the fraction, S2 is given as a correlation, and chords as "
            "the share up to a length. "
        )
        note += (
            "What the method fitted would agree even in a wrong material."
            if self.is_fit_known
            else "It is not known how these samples were made. Whatever their method fitted is no evidence."
        )
        kinds = [
            "differs" if f.same is False else "fitted" if f.fitted else "" for f in self.findings.values()
        ]
        return Section("Verdict", note, self.table(), lead=self.headline(), row_kinds=kinds)

    def __str__(self) -> str:
        return f"{self.table()}\nVerdict: {self.headline()}"


def _in_words(found: Finding) -> str:
    words = "too few windows" if found.same is None else "same"
    if found.differs_in:
        words = "differs in " + " and ".join(found.differs_in)
    return words + ", fitted" * found.fitted


def contrasts(
    samples: list[dict[str, float]], real: list[dict[str, float]], correlations: np.ndarray
) -> dict[str, Contrast]:
    """From each window's parts of one quantity. Only the parts that all windows have are kept."""
    found = {}
    for part in real[0]:
        if all(part in window for window in samples + real):
            ours, theirs = (np.array([window[part] for window in side], float) for side in (samples, real))
            means = float(ours.mean()), float(theirs.mean())
            found[part] = Contrast(Group.of(ours), Group.of(theirs, correlations), means)
    return found
