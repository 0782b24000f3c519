"""The benchmark's generated materials. Any change to their voxels is a new `VERSION`."""

from collections.abc import Callable

import numpy as np

from recon.image.examples import SANDSTONE, electrode, generated

VERSION = 2
SHAPE = (96, 96, 192)  # Each half is a cube.

# Phase 0 is the one that is judged: the solid of the fibres and of the foam, and else the pores.
MATERIALS: dict[str, Callable[[], np.ndarray]] = {
    "grains": lambda: generated(SHAPE, [0.8], **SANDSTONE),
    "fibres": lambda: 1 - generated(SHAPE, [0.22], kind="fibres", radius=3, orientation=(0.02, 0.49, 0.49)),
    "foam": lambda: 1 - generated(SHAPE, [0.12], kind="foam", radius=15, flatness=0.5),
    "layers": lambda: generated(SHAPE, [0.38], kind="sheets", radius=7, roughness=(0, 0, 0.1)),
    "three_phases": lambda: electrode(SHAPE),
}
