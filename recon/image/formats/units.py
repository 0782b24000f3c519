"""Lengths as headers give them, in µm."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

# Their names, symbols and powers of ten. Symbols are taken in lower case, so the large ones have none.
PREFIXES = (
    ("yocto", "y", -24), ("zepto", "z", -21), ("atto", "a", -18), ("femto", "f", -15), ("pico", "p", -12),
    ("nano", "n", -9), ("micro", "u", -6), ("milli", "m", -3), ("centi", "c", -2), ("deci", "d", -1),
    ("", "", 0), ("deca", "da", 1), ("hecto", "h", 2), ("kilo", "k", 3), ("mega", "mega", 6),
    ("giga", "giga", 9), ("tera", "tera", 12), ("peta", "peta", 15), ("exa", "exa", 18),
    ("zetta", "zetta", 21), ("yotta", "yotta", 24),
)  # fmt: skip
MICRONS = {
    **{
        spelling: 10.0 ** (power + 6)
        for name, symbol, power in PREFIXES
        for spelling in (f"{name}meter", f"{name}metre", f"{symbol}m")
    },
    **dict.fromkeys(("µm", "μm", "\\u00b5m", "micron"), 1.0),
    **dict.fromkeys(("å", "angstrom", "ångström", "\\u00c5"), 1e-4),
    **dict.fromkeys(("in", "inch", "inches"), 25_400.0),
    **dict.fromkeys(("ft", "foot", "feet"), 304_800.0),
    **dict.fromkeys(("yd", "yard"), 914_400.0),
    **dict.fromkeys(("mi", "mile"), 1_609_344e3),
    **dict.fromkeys(("pc", "parsec"), 3.0856775814913673e22),
    "thou": 25.4,
}
UNSTATED = ("", "?", "unknown", "none")
UNSCALED = ("pixel", "pixels", "px", "voxel", "voxels", "index", "1", "reference frame")


def microns(unit: str | None) -> float | None:
    """The length of `unit` in µm, if it is a length."""
    name = _plain(unit)
    return MICRONS.get(name) or (MICRONS.get(name.removesuffix("s")) if len(name) > 3 else None)


def spacing(
    sizes: Iterable[float], unit: str | Sequence[str | None] | None = None, convention: str = ""
) -> dict[str, Any]:
    """What a header tells `Stored` of the voxel size. A spacing of 1 with no unit is a mere default.

    `unit` may be one for each axis. An axis that has none takes another's.
    """
    values = np.abs(np.array(list(sizes), float))
    units = [_plain(each) for each in ([unit] if unit is None or isinstance(unit, str) else unit)]
    stated = [each for each in units if each not in UNSTATED]
    if {*stated} & {*UNSCALED} or not values.size or not (np.isfinite(values) & (values > 0)).all():
        return {}
    if unknown := [each for each in stated if not microns(each)]:
        return {"voxel_size": values.tolist(), "assumed_unit": "", "unknown_unit": unknown[0]}
    default = (stated or [convention or "um"])[-1]
    scaled = values * [microns(each) or microns(default) or 0 for each in units]
    is_default = not stated and (values == 1).all()
    return {
        "voxel_size": None if is_default else [float(f"{value:.7g}") for value in scaled],
        "assumed_unit": None if stated else convention,
    }


def _plain(unit: str | None) -> str:
    return (unit or "").strip().strip('"').lower()
