"""An electrode in the Battery Parameter eXchange format (BPX), which PyBaMM and other cell models read."""

import copy
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from recon.errors import ReconError, warn
from recon.progress import log
from recon.reporting.page import Table

FILE = "bpx.json"
RADIUS, SURFACE, THICKNESS = "Particle radius [m]", "Surface area per unit volume [m-1]", "Thickness [m]"
MICROMETRE = 1e-6
MOST_IMBALANCE = 0.1


def sheet(found: Mapping[str, Any], thickness: float | None) -> dict[str, float]:
    """From the measure's numbers by name, with lengths in µm. What is not known is left out.

    BPX has no active fraction: cell models take it to be the surface times a third of the radius. So the
    radius is that of the spheres with the measured fraction and surface, and the capacity comes out right.
    """
    entries = {"Porosity": found["porosity"], "Transport efficiency": found["transport_efficiency"]}
    if "solid_conductivity" in found:
        entries["Conductivity [S.m-1]"] = found["solid_conductivity"]
    if thickness is None:
        log.info("The voxel size is not known, so electrode.json has no lengths. Give read.voxel_size.")
        return entries
    if radius := found["sauter_radius"]:
        entries[RADIUS] = radius * MICROMETRE
        entries[SURFACE] = 3 * found["active_fraction"] / entries[RADIUS]
    return entries | {THICKNESS: thickness * MICROMETRE}


class Cell(NamedTuple):
    """A user's file, and the name of the electrode that the image shows."""

    content: dict[str, Any]
    electrode: str

    @classmethod
    def read(cls, path: str, side: str | None) -> "Cell":
        if side is None:
            raise ReconError("Say which electrode of the cell this is: electrode.side=positive or negative.")
        electrode = f"{side.capitalize()} electrode"
        try:
            content = json.loads(Path(path).expanduser().read_bytes())
            content["Parameterisation"][electrode].keys()
        except (OSError, ValueError) as error:
            raise ReconError(f"Cannot read {path} as JSON: {error}. Check electrode.bpx.") from error
        except (LookupError, TypeError, AttributeError) as error:
            raise ReconError(
                f"{path} has no Parameterisation with a {electrode}. Give a BPX file."
            ) from error
        return cls(content, electrode)

    def merged(self, measured: Mapping[str, float]) -> dict[str, Any]:
        """Only values that the electrode has are replaced, since BPX allows each model its own keys alone."""
        content = copy.deepcopy(self.content)
        before, after = (each["Parameterisation"][self.electrode] for each in (self.content, content))
        after |= (replaced := {key: value for key, value in measured.items() if key in before})
        rows = [[key, before[key], value] for key, value in replaced.items()]
        log.info("%s", Table([self.electrode, "in your file", f"in {FILE}"], rows))
        if "Particle" in before:
            warn(f"The {self.electrode.lower()} is a blend, so its particles keep their radii and surfaces.")
        sizes = [key for key in (RADIUS, SURFACE, THICKNESS) if isinstance(before.get(key), int | float)]
        ratio = math.prod(after[key] / before[key] for key in sizes if before[key])
        if abs(ratio - 1) > MOST_IMBALANCE:
            warn(
                f"In {FILE}, the {self.electrode.lower()} holds {ratio:.2f} times as much active material as "
                "before, so the cell is balanced otherwise. If the image does not span the electrode, put "
                "its true thickness back."
            )
        return content
