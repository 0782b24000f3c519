"""The throats through which a start conducts. Slices hardly show them, so the sweeps would close them."""

import numpy as np

from recon import progress, transport
from recon.image import blocks
from recon.image.blocks import Window
from recon.resources import in_threads, single_threaded_blas

SIDE, LEAST_SIDE = 128, 16  # Of the blocks that are solved. A throat is one in any block that holds it.
TOLERANCE = 0.1


def throats(mask: np.ndarray, share: float) -> np.ndarray:
    """That `share` of `mask` (z, y, x) which dissipates most, under a current along each axis."""
    found = np.zeros(mask.shape, bool)

    def mark(window: Window) -> None:
        if (block := mask[window]).any():
            heat = np.sum([_dissipation(block, axis) for axis in "zyx"], axis=0)
            found[window] = heat > np.quantile(heat[block], 1 - share)

    if min(mask.shape) >= LEAST_SIDE:
        with progress.shown_by(None), single_threaded_blas():
            in_threads(mark, blocks.tiling(mask.shape, [-(-side // -(-side // SIDE)) for side in mask.shape]))
    return found


def _dissipation(mask: np.ndarray, axis: str) -> np.ndarray:
    potential = transport.diffuse(mask, axis, tolerance=TOLERANCE, fields=True).potential
    heat = np.zeros(mask.shape, np.float32)
    if potential is None:
        return heat
    for along in range(3):
        lines, joins = np.moveaxis(heat, along, 0), np.moveaxis(mask, along, 0)
        squares = np.nan_to_num(np.diff(np.moveaxis(potential, along, 0), axis=0)) ** 2 * (
            joins[1:] & joins[:-1]
        )
        lines[1:] += squares
        lines[:-1] += squares
    return heat
