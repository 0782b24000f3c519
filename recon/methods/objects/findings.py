"""What a report says of the objects: their kind and numbers, and how far slices can tell those."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recon.data.material import Material
from recon.errors import by, warn
from recon.evaluation.comparisons.comparison import Part
from recon.image.microstructure import number
from recon.methods.objects.fit import ObjectFit
from recon.objects.directions import ISOTROPIC
from recon.objects.keys import keys_of
from recon.objects.medium import Texture
from recon.reporting.page import Section, Table

DIFFERENT = 1.2  # A ratio of tortuosities.
RADII = {
    "grains": "a ball of the mean volume",
    "fibres": "the mean cross-section",
    "foam": "a cell of the mean volume",
    "cells": "a cell of the mean volume",
    "sheets": "a sheet with its gap",
}
NOTE = (
    "These numbers are fitted: cuts through such objects have the image's small patterns. Other numbers may "
    "fit as well. The misfit is the Hellinger distance between those patterns, and chance alone gives "
    "{chance:.3f}. By kind, it is {misfits}. "
)


def numbers(fit: ObjectFit, material: Material) -> Part:
    best, value = fit.best, number(material.values[fit.order[0]])
    keys, size = keys_of(best.medium), material.spacing(3)
    diameter = 2 * float(np.prod(np.multiply(keys["radius"], size or 1)) ** (1 / 3))
    if best.kind == "sheets":
        diameter = 2 * float(np.multiply(keys["radius"], size or 1) @ np.diagonal(keys["orientation"]))
    fraction, unit = best.share(material.fractions[fit.order[0]]), "µm" if size else "voxels"
    misfits = {match.kind: match.misfit for match in fit.matches}
    content = keys | {"fraction": fraction, "diameter": diameter, "unit": unit}
    content |= {"misfits": misfits, "chance": fit.chance, "fits": fit.fits} if fit.chance else {}
    said = {key: _short(value) for key, value in keys.items() if value not in (None, (0, 0, 0))}
    if len(set(keys["radius"])) == 1:
        said["radius"] = _short(keys["radius"][0])
    for key, usual in {"orientation": ISOTROPIC, "texture": Texture()}.items():
        if keys.get(key) == usual:
            del said[key]
    words = " ".join(f"method.{key}={text}" for key, text in said.items())
    lead = (
        f"{'Phase' if best.is_phase else 'All but phase'} {value} is {best.kind}"
        f"{'' if fit.fits else ', as nearly as any kind fits'}. The diameter of {RADII[best.kind]} is "
        f"{diameter:.3g} {unit}."
    )
    listed = ", ".join(f"{misfit:.3f} for {kind}" for kind, misfit in misfits.items())
    note = NOTE.format(chance=fit.chance, misfits=listed) * bool(fit.chance)
    note += f"With no image, this draws them: recon run method=objects {words} fraction={fraction:.3g}"
    table = Table(["key", "value"], [*map(list, said.items())])
    return Part({"objects": content}, [Section("The objects", note, table, lead=lead)], f"{lead}\n{words}")


def _short(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(_short, value))}]"
    return str(value).lower() if isinstance(value, str | bool) else f"{round(value, 3) + 0:.4g}"


def misfit_of(fit: ObjectFit) -> str:
    return (
        f"No kind of object fits the slices. The nearest is {fit.best.kind}, with a misfit of "
        f"{fit.best.misfit:.3f} where chance gives {fit.chance:.3f}. Only the objects tell how the samples "
        "connect in depth, so no transport or stiffness is stated for them."
    )


def rivals(
    found: Mapping[str, Mapping[tuple[float, str], float | None]], count: int, shape: Sequence[int]
) -> Part:
    """`found` has the tortuosities by kind, and then by phase and axis."""
    places = list(next(iter(found.values())))
    values = np.array([[each[place] or 1e9 for place in places] for each in found.values()])
    doubts = []
    if (values.max(axis=0) > DIFFERENT * values.min(axis=0)).any():
        doubts.append(
            f"The slices fit {' and '.join(found)} equally well, and those conduct differently. The samples "
            f"are of {next(iter(found))}. If you know the kind, give method.kind."
        )
        warn(doubts[0])
    rows = [
        [f"phase {phase}, along {axis}", *(each[phase, axis] for each in found.values())]
        for phase, axis in places
    ]
    table = Table(["tortuosity", *found], rows)
    content: dict[str, dict[str, dict[str, float | None]]] = {kind: {} for kind in found}
    for kind, each in found.items():
        for (phase, axis), value in each.items():
            content[kind].setdefault(str(phase), {})[axis] = value
    note = f"Each is the mean of {count} further samples of {by(shape)} voxels. A dash has no path."
    section = Section("Kinds that fit equally", note, table, warnings=doubts)
    return Part({"objects": {"tortuosity_by_kind": content}}, [section], str(table) * bool(doubts))
