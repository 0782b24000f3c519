"""Which phase a result is about: the one that is named, the one that is evident, or else each in turn."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon import transport
from recon.config.options import PhaseOptions
from recon.image import Microstructure, blocks
from recon.image.microstructure import axis_names, evident_phase, needs_a_phase, number, phase_index
from recon.progress import log, shown_by

# Struts conduct far better than a rock's pores of their fraction, whose Archie exponent is 1.7 and more.
FOAM_FRACTION, FOAM_EXPONENT, BRIGHT_FOAM_EXPONENT = 0.25, 1.6, 1.75
FOAM_VOXELS, FOAM_LEAST_SIDE = 1 << 21, 16


@dataclass(frozen=True)
class Phases:
    """The phases of a material, by their stored values."""

    values: np.ndarray
    fractions: np.ndarray
    of_interest: int | float | None

    @classmethod
    def of(cls, images: Sequence[Microstructure], phase: float | None) -> "Phases":
        """Of segmented images. `phase` is the key."""
        values = np.unique(np.concatenate([image.values for image in images]))
        counts = np.zeros(len(values))
        for image in images:
            counts[np.searchsorted(values, image.values)] += image.counts
        fractions, facts = counts / counts.sum(), images[0].provenance
        if phase is None:
            phase = evident_phase(values, fractions, facts)
            is_the_rarer = len(values) == 2 and not (facts.cuts or facts.objects)
            if phase is not None and is_the_rarer and _is_struts(images[0], phase, fractions.min()):
                phase = None
        return cls(values, fractions, None if phase is None else number(values[phase_index(values, phase)]))

    @property
    def each(self) -> list[int | float]:
        """Those that are measured and judged."""
        return [*map(number, self.values)] if self.of_interest is None else [self.of_interest]

    @property
    def shown(self) -> int | float:
        """The one that is blue in pictures."""
        return number(self.values[self.fractions.argmin()]) if self.of_interest is None else self.of_interest

    def one(self, what: str) -> int | float:
        """For `what`, which cannot do without."""
        if self.of_interest is None:
            raise needs_a_phase(what, self.values, self.fractions)
        return self.of_interest

    def fraction_of(self, phase: float) -> float:
        return float(self.fractions[phase_index(self.values, phase)])

    def tag(self, phase: float | None) -> float | None:
        """What tells the results of `phase` from those of others. The phase of interest needs nothing."""
        return phase if self.of_interest is None else None

    def labelled(self, text: str, phase: float | None) -> str:
        return of_phase(text, self.tag(phase))

    def announce(self) -> None:
        others = [f"phase={number(v)}" for v in self.values[:9] if v != self.of_interest]
        if self.of_interest is None:
            listed = (f"{key} ({share:.3f})" for key, share in zip(others, self.fractions, strict=False))
            log.info("No phase stands out, so all are treated alike. To take one: %s.", ", ".join(listed))
            return
        log.info(
            "The phase of interest is %s, with a fraction of %.4f.%s",
            self.of_interest,
            self.fraction_of(self.of_interest),
            f" Change it with {' or '.join(others)}." if others else "",
        )


def of_phase(text: str, tag: float | None) -> str:
    return text if tag is None else f"{text} of phase {tag}"


def filed(entries: Mapping[str, Any], tag: float | None) -> Mapping[str, Any]:
    """For a JSON file: a phase's results are under `phases`, or at the top if it is of interest."""
    return entries if tag is None else {"phases": {tag: entries}}


def merged(trees: Iterable[Mapping[Any, Any]]) -> dict[Any, Any]:
    """As one, with the dicts under each key merged too."""
    whole: dict[Any, Any] = {}
    for key, value in (pair for tree in trees for pair in tree.items()):
        whole[key] = merged([whole[key], value]) if isinstance(whole.get(key), dict) else value
    return whole


def _is_struts(image: Microstructure, phase: float, fraction: float) -> bool:
    """Whether the rarer phase may be the solid of a foam. That is likelier if it is bright."""
    box = image.largest_box()
    if fraction > FOAM_FRACTION or image.ndim == 2 or min(box.shape) < FOAM_LEAST_SIDE:
        return False
    mask = box.loaded(blocks.middle(box.shape, blocks.bounded(box.shape, FOAM_VOXELS))).where(phase)
    least = mask.mean() ** (BRIGHT_FOAM_EXPONENT if phase == image.values[-1] else FOAM_EXPONENT)
    with shown_by(None):
        return all(
            transport.diffuse(mask, axis, tolerance=0.05, device="cpu").conductivity > least
            for axis in axis_names(3)
        )


def phase_of_surface(image: Microstructure, options: PhaseOptions) -> float:
    phases = Phases.of([image], options.phase)
    phase = phases.one("format=stl")
    phases.announce()
    return phase
