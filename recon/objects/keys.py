"""Media as the keys of `method=objects`, in which they are also stored and reported."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.objects.base import Objects
from recon.objects.cells import Cells, ClosedFoam, OpenFoam
from recon.objects.directions import as_orientation
from recon.objects.fibres import Fibres
from recon.objects.grains import Grains
from recon.objects.medium import Medium, Texture
from recon.objects.sheets import Sheets

# With their usual radius in voxels. Files number them by this order.
CLASSES: dict[type[Objects], float] = {
    Grains: 8,
    Fibres: 4,
    OpenFoam: 24,
    ClosedFoam: 24,
    Cells: 24,
    Sheets: 8,
}
OF_ALL = ("kind", "radius", "roughness", "texture")


def keys_of(medium: Medium) -> dict[str, Any]:
    objects = medium.objects
    closed = {"closed": isinstance(objects, ClosedFoam)} if objects.kind == "foam" else {}
    return (
        {"kind": objects.kind}
        | closed
        | {"radius": medium.radius}
        | asdict(objects)
        | {"roughness": medium.roughness, "texture": tuple(medium.texture)}
    )


def classes_for(keys: Mapping[str, Any]) -> list[type[Objects]]:
    """Those that have all of these keys."""
    found = [each for each in CLASSES if keys.get("kind", each.kind) == each.kind]
    for key in sorted(keys.keys() - {*OF_ALL}):
        if key == "closed":
            found = [each for each in found if each is (ClosedFoam if keys[key] else OpenFoam)]
        else:
            found = [each for each in found if key in {field.name for field in fields(each)}]
        if not found:
            others = " ".join(f"method.{name}={keys[name]}" for name in ("kind", "closed") if name in keys)
            raise ReconError(f"method.{key} does not go with {others or 'the other keys'}. Leave it out.")
    return found


def own_numbers(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of the objects. An orientation may be given by its diagonal."""
    own = {key: value for key, value in keys.items() if key not in (*OF_ALL, "closed")}
    if "orientation" in own:
        matrix = np.array(own["orientation"], float)
        own["orientation"] = as_orientation(np.diag(matrix) if matrix.ndim == 1 else matrix)
    return own


def medium_of(keys: Mapping[str, Any]) -> Medium:
    """What is left out has its usual value."""
    kind = classes_for(keys)[0]
    radius = tuple(np.broadcast_to(keys.get("radius", CLASSES[kind]), 3).tolist())
    return Medium(kind(**own_numbers(keys)), radius, roughnesses(keys), Texture(*keys.get("texture", ())))


def roughnesses(keys: Mapping[str, Any]) -> tuple[float, ...]:
    """One number is that over the middle length."""
    given = tuple(np.ravel(keys.get("roughness", 0)).tolist())
    return given if len(given) == 3 else (0, *given, 0)
