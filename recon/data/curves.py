"""Materials known only by curves: a descriptors.json, a table of lag and value, or a formula."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

from recon.config.options import FitOptions
from recon.data.material import Material
from recon.data.training_set import ISOTROPIC, Curve, Curves, TrainingSet
from recon.errors import ReconError, unknown
from recon.evaluation.phases import Phases
from recon.image.formats import text
from recon.image.loading import blamed_on

FORMULAS = {
    "debye": lambda r, formula: np.exp(-r / formula.length),
    "oscillation": lambda r, formula: np.exp(-r / formula.length) * np.sinc(2 * r / formula.period),
}
COLUMNS = {"lineal_path": r"l|lp|lineal.*", "c2": r"c_?2", "fss": "fss", "fsv": "fsv"}
DISTANCES = ("lag", "r", "d", "distance")
DEFAULT_SHAPE = (256, 256)
SLACK = 0.03  # Of the fraction. Measured curves break the bounds by a little.


def holds_curves(source: Any) -> bool:
    """A text table is curves, not an image, if it has only a few columns."""
    if hasattr(source, "to_dict") or isinstance(source, Mapping):
        return True
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source)
    if str(source).startswith("formula:") or path.suffix.lower() == ".json":
        return True
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat") or not path.is_file():
        return False
    if path.stat().st_size > 1 << 20:
        return False
    try:
        return text.read_table(path).rows.shape[1] <= 1 + len(COLUMNS) + 1
    except ValueError:
        return False  # Reading it as an image will say what is wrong.


def read_curves(source: Any, options: FitOptions) -> TrainingSet:
    if hasattr(source, "to_dict") or isinstance(source, Mapping):
        data = _from_description(source if isinstance(source, Mapping) else source.to_dict(), options)
    elif str(source).startswith("formula:"):
        data = _two_phases(_from_formula(source.removeprefix("formula:"), options), options)
    else:
        with blamed_on(source):
            if Path(source).suffix.lower() == ".json":
                data = _from_description(json.loads("\n".join(text.lines_of(Path(source)))), options)
            else:
                data = _two_phases(_from_table(text.read_table(Path(source)), options), options)
    for (name, phase, direction), curve in (data.curves or {}).items():
        if name in ("s2", "lineal_path", "c2"):
            _check_realisable(name, direction, curve, data.material.fractions[phase])
    return data


def _from_description(content: Mapping[str, Any], options: FitOptions) -> TrainingSet:
    if int(content["format"]) > 1:
        raise ReconError(f"It has format {content['format']}, from a newer recon. Upgrade to open it.")
    phases = dict(sorted((float(value), entries) for value, entries in content["phases"].items()))
    values = text.narrowed(np.array(list(phases)))
    fractions = np.array([entries["fraction"] for entries in phases.values()], float)
    if len(values) < 2 or not np.isclose(fractions.sum(), 1, atol=1e-3):
        raise ReconError(
            f"Its phases have the fractions {fractions.tolist()}. Give two or more that add up to 1."
        )
    curves: Curves = {}
    for label, entries in enumerate(phases.values()):
        for name in ("s2", "s2_diagonal", *COLUMNS):
            for direction, curve in (entries.get(name) or {}).items():
                lags = np.arange(len(curve), dtype=float)
                curves[name.removesuffix("_diagonal"), label, direction] = (lags, np.array(curve, float))
        for axis, shares in (entries.get("chords") or {}).items():  # From shares to chords per voxel.
            lengths = np.arange(len(shares), dtype=float)
            curves["chords", label, axis] = (
                lengths,
                np.multiply(shares, fractions[label] / max(lengths @ shares, 1)),
            )
    chosen = content.get("phase") if options.phase is None else options.phase
    size = options.read.voxel_size or content["voxel_size"]
    shape = tuple(content["shape"])
    spacing = size and tuple(np.broadcast_to(size, len(shape)).tolist())
    return TrainingSet(Material.of(Phases(values, fractions, chosen), shape, spacing), [], curves)


def _from_formula(name: str, options: FitOptions) -> dict[str, Curve]:
    if name not in FORMULAS:
        raise unknown("formula", name, FORMULAS)
    if isinstance(phi := options.fraction, str):
        raise ReconError(f"formula:{name} needs the phase's fraction. Add one, such as fraction=0.3.")
    r = np.arange(0, 256, 0.125)
    return {"s2": (r, phi**2 + phi * (1 - phi) * FORMULAS[name](r, options.formula))}


def _from_table(table: text.Table, options: FitOptions) -> dict[str, Curve]:
    """Distances are in the first column, or one named so: in voxels, or in the unit of `read.voxel_size`."""
    titles = [re.sub(r"\(.*|\[.*", "", title).strip() for title in table.header] or [""] * table.rows.shape[1]
    first = next((k for k, title in enumerate(titles) if title in DISTANCES), 0)
    order = sorted(range(len(titles)), key=lambda k: k != first)
    rows, titles = table.rows[np.argsort(table.rows[:, first])][:, order], [titles[k] for k in order[1:]]
    r = rows[:, 0] / min(options.read.voxel_size or (1.0,))
    if not np.isfinite(rows).all() or (np.diff(r) <= 0).any() or r[0] < 0 or r[-1] < 2:
        raise ReconError(
            "Its first column must hold distances that differ and reach at least 2 voxels, and every "
            "value must be finite. If they are not in voxels, give read.voxel_size in their unit."
        )
    names = [next((n for n, spelling in COLUMNS.items() if re.fullmatch(spelling, t)), "s2") for t in titles]
    if len(set(names)) < len(names):
        raise ReconError(f"Its columns are ambiguous. Name each in a header: lag, s2, {', '.join(COLUMNS)}.")
    if r[0] > 0 and isinstance(options.fraction, str):
        raise ReconError(
            "It has no row for distance 0, where S2 is the fraction. Add one, or give fraction=."
        )
    start = ([0.0], [options.fraction]) if r[0] > 0 else ([], [])
    return {
        n: (np.append(start[0], r), np.append(start[1], y)) for n, y in zip(names, rows.T[1:], strict=True)
    }


def _two_phases(curves: dict[str, Curve], options: FitOptions) -> TrainingSet:
    """The curves are those of phase 1."""
    phi = next((values[0] for name, (_, values) in curves.items() if name not in ("fss", "fsv")), 0)
    if not 0 < phi < 1:
        raise ReconError(f"At distance 0 a curve is the fraction, between 0 and 1, and this one is {phi:g}.")
    shape = options.shape if len(options.shape or ()) > 1 else DEFAULT_SHAPE
    size = options.read.voxel_size and (min(options.read.voxel_size),) * len(shape or ())
    material = Material(np.array([0, 1], np.uint8), np.array([1 - phi, phi]), 1, shape or (), size)
    return TrainingSet(material, [], {(name, 1, ISOTROPIC): curve for name, curve in curves.items()})


def _check_realisable(name: str, direction: str, curve: Curve, phi: float) -> None:
    """The necessary conditions of Jiao, Stillinger and Torquato (2007)."""
    y = np.interp(np.arange(min(int(curve[0][-1]), 64) + 1), *curve)
    slack, lags = SLACK * phi, np.arange(len(y))
    faults = {"is negative": y < -1e-9, f"exceeds the fraction {phi:.4g}": y > phi + 3 * slack}
    if name == "lineal_path":
        faults["rises, though a longer segment cannot be likelier"] = np.diff(y, prepend=phi) > slack
    if name == "s2":
        faults["is below 2φ − 1, the least overlap of two sets of fraction φ"] = y < 2 * phi - 1 - slack
        bound = [np.max(y[: d + 1] + y[d::-1]) - phi for d in lags]
        faults["breaks the triangle inequality S2(a + b) ≥ S2(a) + S2(b) − φ"] = y < np.subtract(
            bound, 3 * slack
        )
    broken = [f"{why} at lag {where.argmax()}" for why, where in faults.items() if where.any()]
    if name == "s2" and not broken and direction == ISOTROPIC:
        spectrum = np.linalg.eigvalsh(toeplitz(y - phi**2))
        if spectrum[0] < -0.1 * spectrum[-1]:
            broken.append("has a negative spectrum, against the Wiener-Khinchin theorem")
    if broken:
        raise ReconError(
            f"No medium has this curve: {name} ({direction}) {broken[0]}. Check its values and units."
        )
