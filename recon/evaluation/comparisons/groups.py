"""In what two sets of images differ. An image is the unit of chance, however many windows it could hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from recon.config.options import CompareOptions
from recon.descriptors.lags import checked_lag
from recon.errors import ReconError, by
from recon.evaluation import curve_sections, metric_errors
from recon.evaluation.catalogue import QUICK, Scope
from recon.evaluation.comparisons.comparison import Comparison, Part
from recon.evaluation.comparisons.labelling import in_values_of
from recon.evaluation.equivalence import MARGINS, TAIL, Margin
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.curves import Curves
from recon.evaluation.measures.labels import Figure
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.phases import Phases, of_phase
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import power_of, powered
from recon.evaluation.significance import ROUNDING, adjusted
from recon.evaluation.survey import Survey
from recon.evaluation.verdict import ANSWERS, LEVEL
from recon.image import Microstructure, blocks
from recon.image.segmentation import all_as_phases
from recon.progress import Stopwatch, log
from recon.reporting import plots, sections
from recon.reporting.page import Picture, Section, Table

SHOWN_IMAGES, MOST_PLOTS = 2, 9


class Effect(NamedTuple):
    """Of one figure, from the first group to the second. It is tested in a form that is nearly normal."""

    figure: Figure
    values: tuple[np.ndarray, np.ndarray]  # In that form.
    p_value: float = 1.0  # Adjusted for the number of figures.

    @property
    def power(self) -> float:
        return power_of(self.figure.label.quantity)

    @property
    def difference(self) -> float:
        first, second = (float(each.mean()) for each in self.values)
        return second - first if abs(second - first) > ROUNDING * abs(first) else 0.0

    @property
    def error(self) -> tuple[float, float]:
        """The standard error of the difference, and Welch's degrees of freedom."""
        variances, sizes = np.transpose([(each.var(ddof=1) / len(each), len(each)) for each in self.values])
        total = variances.sum()
        return total**0.5, total**2 / (variances**2 / (sizes - 1)).sum() if total else 1

    def raw_p_value(self) -> float:
        error, freedom = self.error
        return float(
            2 * special.stdtr(freedom, -abs(self.difference) / error) if error else not self.difference
        )

    def changes(self, tail: float) -> list[float | None]:
        """In percent of the first group's mean: the difference, and the ends of its interval."""
        (error, freedom), base = self.error, self.values[0].mean()
        if not base:
            return [None] * 3
        shares = (self.difference + np.array([0, 1, -1]) * special.stdtrit(freedom, tail) * error) / abs(base)
        with np.errstate(divide="ignore"):
            shares = shares if self.power == 1 else (1 + shares).clip(0) ** (1 / self.power) - 1
        return [100 * shares[0], *sorted(100 * shares[1:])]

    @property
    def hedges_g(self) -> float | None:
        """The difference in standard deviations between images, freed of a small group's bias."""
        freedom = sum(map(len, self.values)) - 2
        deviation = (sum(len(each) * each.var() for each in self.values) / freedom) ** 0.5
        bias = 1 - 3 / (4 * freedom - 1)
        return float(np.sign(self.power) * bias * self.difference / deviation) if deviation else None

    @property
    def verdict(self) -> str:
        if self.p_value < LEVEL:
            return "differs"
        margin = 100 * MARGINS.get(self.figure.label.quantity, Margin(Measure.margin)).size
        return (
            "same"
            if all(end is not None and abs(end) <= margin for end in self.changes(TAIL))
            else "undecided"
        )

    def means(self) -> list[float]:
        with np.errstate(divide="ignore"):
            return [float(each.mean() ** (1 / self.power)) for each in self.values]

    def to_dict(self) -> dict[str, Any]:
        (phase, label), (change, *ends) = self.figure, self.changes(0.025)
        return {
            "quantity": label.quantity,
            "phase": phase,
            "axis": label.axis,
            "unit": label.unit,
            **dict(zip(("reference", "samples"), self.means(), strict=True)),
            "change": change,
            "change_interval": ends,
            "effect_size": self.hedges_g,
            "p_mean": self.p_value,
            "verdict": self.verdict,
            "same": self.verdict == "same",
            "fitted": False,
        }


def compare_groups(
    groups: Mapping[str, Sequence[Microstructure]], options: CompareOptions, seconds: Stopwatch
) -> Comparison:
    """Two groups, by name. The first stands where a comparison has its original."""
    names, sizes = list(groups), [len(images) for images in groups.values()]
    images = _alike([image for each in groups.values() for image in each], sizes[0], options)
    pieces, phases, image = Pieces(images), Phases.of(images, options.phase), images[0]
    phases.announce()
    scope = Scope.of(options, checked_lag(options.max_lag, image.shape), options.periodic, image, seconds)
    request = Request(options, phases, image.ndim, options.periodic, image.voxel_size, QUICK, scope=scope)
    measures = measures_for(replace(request, is_grain_map=image.provenance.grains is not None), "descriptors")
    default = ("tortuosity",) * (image.ndim == 3 and options.conductivities is None)
    measures += measures_for(replace(request, default=default), "properties")
    measured = {measure: measure.of_all(pieces, seconds) for measure in measures}
    survey = Survey.of(pieces, measured, phases.each, options, seconds, np.repeat(names, sizes).tolist())
    effects = _effects([bars.whole for bars in survey.bars], sizes[0], phases)
    curves = _curves(cast(Curves, measures[0]), measured[measures[0]], names, sizes[0])
    shown = {
        f"{name}: {each.name}": each
        for name, start in zip(names, (0, sizes[0]), strict=True)
        for each in images[start : start + SHOWN_IMAGES]
    }
    content = {
        "phase": phases.of_interest,
        "groups": {name: [i.name for i in each] for name, each in groups.items()},
    }
    parts = [
        Part(content, lambda: [sections.slices("Images", shown, phases.values, phases.shown)]),
        _verdict(effects, names, phases),
        Part(sections=survey.sections, results=survey.results),
        curves,
    ]
    summary = f"{sizes[0]} and {sizes[1]} images, each of {sections.summary_of(image)}."
    return Comparison(f"{names[0]} and {names[1]}", summary, parts, image)


def _alike(images: Sequence[Microstructure], first: int, options: CompareOptions) -> list[Microstructure]:
    """Segmented, with the same stored values, and of one shape, since connections depend on the size."""
    if len({image.ndim for image in images}) > 1:
        raise ReconError(
            "Some of these images are 2D and some 3D. Compare like with like, or give groups=false."
        )
    images = all_as_phases(images, options.read)
    known = Phases.of(images[:first], options.phase)
    boxes = [in_values_of(images[0], known, image, options.read, None).largest_box() for image in images]
    shape = np.min([box.shape for box in boxes], axis=0)
    if any(box.shape != tuple(shape) for box in boxes):
        log.info("The images differ in size, so the middle %s voxels of each are measured.", by(shape))
    return [box.loaded(blocks.middle(box.shape, shape)) for box in boxes]


def _effects(images: Sequence[Mapping[Figure, float | None]], first: int, phases: Phases) -> list[Effect]:
    effects = []
    for figure in (figure for figure in images[0] if figure.phase in (None, *phases.each)):
        column, power = [image.get(figure) for image in images], power_of(figure.label.quantity)
        values = powered(column[:first], power), powered(column[first:], power)
        if all(len(each) > 1 and np.isfinite(each).all() for each in values):
            effects.append(Effect(figure, values))
    p_values = adjusted([effect.raw_p_value() for effect in effects]).tolist()
    return [effect._replace(p_value=p_value) for effect, p_value in zip(effects, p_values, strict=True)]


def _verdict(effects: Sequence[Effect], names: Sequence[str], phases: Phases) -> Part:
    def title(effect: Effect) -> str:
        return phases.labelled(effect.figure.label, effect.figure.phase)

    def picture(effect: Effect) -> Picture:
        with np.errstate(divide="ignore"):
            values = [each ** (1 / effect.power) for each in effect.values]
        return Picture(plots.strips(title(effect), dict(zip(names, values, strict=True))))

    def section() -> list[Section]:
        note = (
            f"The change is from {names[0]} to {names[1]}, with its 95 % interval by Welch's test. The "
            "effect size is Hedges's g: the difference in standard deviations between images. Each image "
            "counts once, so they should be of separate specimens or fields. The p-values are adjusted for "
            f"the number of rows, and one below {LEVEL} differs. “Same” means that the 90 % interval lies "
            "within 5 % for the fraction and the surface, and else within 10 %."
        )
        pictures = [*map(picture, sorted(effects, key=lambda effect: effect.p_value)[:MOST_PLOTS])]
        kinds = ["differs" * (effect.verdict == "differs") for effect in effects]
        return [Section("Verdict", note, table, [pictures], lead=lead, row_kinds=kinds)]

    rows = [
        [title(each), *each.means(), *each.changes(0.025), each.hedges_g, each.p_value, each.verdict]
        for each in effects
    ]
    table = Table(["", *names, "change (%)", "from", "to", "effect size", "p", "verdict"], rows)
    differing = dict.fromkeys(
        of_phase(each.figure.label.quantity.replace("_", " "), phases.tag(each.figure.phase))
        for each in effects
        if each.verdict == "differs"
    )
    lead = (
        f"The groups differ in {', '.join(differing)}." if differing else "No difference is more than chance."
    )
    by_rank = sorted(effects, key=lambda effect: (ANSWERS.index(effect.verdict), -effect.p_value))
    content = {
        "verdict": {effect.figure.label.quantity: effect.to_dict() for effect in by_rank},
        "differences": [effect.to_dict() for effect in effects],
    }
    return Part(content, section, f"{table}\nVerdict: {lead}", table)


def _curves(curves: Curves, found: Measurement, names: Sequence[str], first: int) -> Part:
    """The errors are those of any comparison, with the second group in the place of samples."""
    phases, lags = curves.phases, min(metric_errors.ERROR_LAGS, curves.scope.max_lag)
    entries = {value: [part.content["phases"][value] for part in found.parts] for value in phases.each}
    errors = {
        name: max(
            metric_errors.error_between(name, each[first:], each[:first], lags) or 0
            for each in entries.values()
        )
        for name in metric_errors.HEADLINE
        if name in ("fraction", *curves.chosen) or (name == "surface" and "minkowski" in curves.chosen)
    }

    def drawn(value: float) -> Section:
        title, each = phases.labelled("Curves", value), entries[value]
        return curve_sections.curves(title, curves.scope, each[:first], each[first:], (names[0], names[1]))

    return Part({"errors": errors, "score": np.mean([*errors.values()])}, lambda: [*map(drawn, entries)])
