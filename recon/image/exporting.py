"""Images to the files that simulators open."""

import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from recon.config.options import ExportOptions
from recon.errors import ReconError, by, unknown, warn
from recon.image import writing
from recon.image.formats import vti
from recon.image.masks import spacing_of
from recon.image.meshes import abaqus, surface
from recon.image.microstructure import Microstructure, number
from recon.image.segmentation import as_phases, joined, warn_of_guessed_unit
from recon.progress import log
from recon.resources import require_memory
from recon.storage import atomic, require_disk

MESHES = {"stl": "stl", "inp": "inp", "damask": "vti"}  # With the suffix of each.
SMALLER = "Export a part, with read.crop or a smaller shape, or write elsewhere."


def files_for(stem: Path, kind: str, shape: tuple[int, ...]) -> list[Path]:
    """All that a drawn image is saved as. A mesh cannot be read back, so it comes after a TIFF."""
    if kind in MESHES:
        return [with_suffix(stem, "tif"), with_suffix(stem, kind)]
    return writing.files_of(with_suffix(stem, kind), shape)


def names_in(folder: Path, stem: str, kind: str, shape: tuple[int, ...]) -> list[str]:
    """Of `files_for`, within `folder`. Pictures that are in a stack's place would be read as its slices."""
    files = files_for(Path(stem), kind, shape)
    if kind == "png" and len(shape) == 3:
        files = [*files[1:], *(file.relative_to(folder) for file in (folder / stem).glob("*.png"))]
    return list(dict.fromkeys(file.as_posix() for file in files))


def with_suffix(stem: Path, kind: str) -> Path:
    return stem.with_name(f"{stem.name}.{MESHES.get(kind, kind)}")


def check_format(kind: str, values: np.ndarray, is_grey: bool = False) -> None:
    if kind not in (*writing.FORMATS, *MESHES):
        raise unknown("format", kind, (*writing.FORMATS, *MESHES))
    if kind not in MESHES:
        writing.check_format(kind, values)
    elif is_grey:
        raise ReconError(f"format={kind} needs phases, and these images are grey. Add read.threshold=otsu.")


def check_room(folder: Path, kind: str, shape: tuple[int, ...], count: int = 1) -> None:
    """Refuse `count` meshes that the disk cannot hold, as far as their shape tells their size."""
    if kind == "inp":
        size = count * abaqus.file_size((1, *shape)[-3:])
        require_disk(
            size, folder, f"The Abaqus mesh of {by(shape)} voxels" + f", {count} times" * (count > 1), SMALLER
        )


def stem_of(name: str) -> str:
    """An image's name without its suffixes, and without the characters that some system forbids."""
    stem = re.sub(r"(\.(ome|seg|tar|nii))?\.[a-z]\w{0,6}$", "", name.removeprefix("example:"), flags=re.I)
    return re.sub(r'[<>:"/\\|?*\x00-\x1f]', "", stem).strip(". ") or "image"


def prepared(
    image: Microstructure,
    folder: Path,
    options: ExportOptions,
    phase_of: Callable[[Microstructure, ExportOptions], float],
) -> Callable[[Path], Path]:
    """Check all that can be checked, and give the call that writes `image` as `options.format` to a path.

    `phase_of` says which phase of the segmented image a surface is of.
    """
    kind = options.format
    if kind not in MESHES:
        image = joined(image, options.read.join)
        check_format(kind, image.values if kind == "png" else np.empty(0))
        if image.inside is not None and (kind != "tif" or image.provenance.outside is None):
            warn(f"format={kind} cannot mark the outside of {image.name}, which keeps the values it has.")
        return partial(writing.write, image=image)
    image = as_phases(image, options.read)
    warn_of_guessed_unit(image, "the mesh")
    phase = phase_of(image, options) if kind == "stl" else 0
    check_mesh(folder, image, kind, phase)
    return partial(write_mesh, image=image, kind=kind, phase=phase, values=image.values)


def write_mesh(path: Path, image: Microstructure, kind: str, phase: float, values: np.ndarray) -> Path:
    """Whole or not at all, after `check_mesh`. `values` are the material's, of which a sample may lack some.

    A 2D image is taken as one layer of voxels.
    """
    shape, sizes = (1, *image.shape)[-3:], spacing_of(image.voxel_size, image.ndim)
    spacing, unit = np.array([sizes.min(), *sizes][-3:]), "micrometres" if image.voxel_size else "voxels"
    inside = np.broadcast_to(True if image.inside is None else image.inside, shape)
    with atomic(path) as temporary:
        if kind == "stl":
            surface.write_stl(temporary, image.where(phase).reshape(shape), spacing)
        elif kind == "inp":
            abaqus.write_inp(temporary, image.labels(values).reshape(shape), values, inside, spacing, unit)
        else:
            unit = "metres" if image.voxel_size else "metres, at one a voxel"
            materials = np.where(inside, image.labels(values), np.int32(len(values)))
            vti.write_cells(temporary, materials, spacing * (1e-6 if image.voxel_size else 1), "material")
            names = [f"{k} is phase {number(value)}" for k, value in enumerate(values)]
            names += [f"{len(values)} is the outside"] * (image.inside is not None)
            log.info("In %s, material %s.", path.name, ", ".join(names))
    log.info("%s has its lengths in %s.", path.name, unit)
    return path


def check_mesh(folder: Path, image: Microstructure, kind: str, phase: float) -> None:
    check_room(folder, kind, image.shape)
    if kind != "stl":
        return
    mask, name = image.where(phase).reshape(-1, *image.shape[-2:]), f"phase {phase} of {image.name}"
    if not mask.any():
        raise ReconError(f"There is no voxel of {name}, so it has no surface. Choose another `phase`.")
    triangles = surface.triangle_count(mask)
    what = f"The surface of {name}, with {triangles:,} triangles,"
    require_disk(surface.STL_HEADER_BYTES + triangles * surface.STL_TRIANGLE_BYTES, folder, what, SMALLER)
    require_memory(triangles * surface.MEMORY_A_TRIANGLE + 10 * math.prod(mask.shape), what, SMALLER)
