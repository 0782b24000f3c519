"""DREAM.3D, through h5py: the cell data of an image geometry, in the layouts of version 6 and of NX."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.image.formats.arrays import read_hdf5
from recon.image.formats.stored import Stored, choose
from recon.image.formats.units import spacing
from recon.progress import log


def read(path: Path, options: ReadOptions) -> Stored:
    """Unless `read.variable` says otherwise: the phases if there are several, and else the grains."""
    import h5py

    found: dict[str, Any] = {}  # Each array's spacing (x, y, z).

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim == 4 and not (item.external or item.is_virtual):
            geometry = item.parent.parent
            sizes = geometry.attrs.get("_SPACING", geometry.get("_SIMPL_GEOMETRY/SPACING"))
            if sizes is not None:
                found[name] = np.ravel(sizes)

    def named(leaf: str) -> list[str]:
        return [name for name in found if leaf.lstrip("/") in (name, name.rpartition("/")[2])]

    with h5py.File(path, "r") as file:
        file.visititems(note)
        # Phase 0 marks the points that could not be indexed.
        phases = [name for name in named("Phases") if len(np.setdiff1d(file[name][...], 0)) > 1]
    default = (
        named(options.variable) if options.variable else phases or named("FeatureIds") or named("Phases")
    )
    name = choose(default, None) if default else choose(list(found), options.variable)
    log.info("%s: the array is %s. read.variable picks another.", path.name, name)
    stored = read_hdf5(path, options.model_copy(update={"variable": name}))
    return replace(stored, channel_axis=3, **spacing(found[name][::-1], convention="um"))
