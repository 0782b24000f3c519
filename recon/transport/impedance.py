"""The tortuosity factor of an electrode, as its impedance in a blocking electrolyte gives it."""

from typing import Any

import numpy as np

from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.image.microstructure import axis_names, look_up
from recon.kernels.descriptors.labelling import label
from recon.transport.diffusion import MAX_ITERATIONS, TOLERANCE
from recon.transport.domain import checked_axes, on_host
from recon.transport.krylov import conjugate_gradients
from recon.transport.multigrid import Multigrid
from recon.transport.network import Network, Nodes


def electrode_tortuosity(mask: Any, axis: str, voxel_size: VoxelSize = None) -> float | None:
    """τₑ = φ R_ion A / L of Nguyen et al. (2020), for a separator on the first face along `axis`.

    Ions charge the pores' walls, and need not cross, so dead ends count. At low frequency all walls take
    the same current. The real part of the impedance is then the dissipated power over the current squared,
    and is R_ion / 3. The other faces of the image are closed, and are no walls.

    Parameters
    ----------
    mask : array or Microstructure, (y, x) or (z, y, x)
        Non-zero in the pores.
    axis : {"z", "y", "x"}
    voxel_size : float or sequence of float, optional
        Only the ratios of the sides matter. By default the image's.

    Returns
    -------
    float or None
        1 for straight pores right through. None if no wall can be reached from the separator.

    Examples
    --------
    >>> half_way = np.pad(np.ones((50, 2)), [(0, 50), (9, 9)])
    >>> round(electrode_tortuosity(half_way, "y"), 2)
    0.26
    """
    voxel_size = getattr(mask, "voxel_size", None) if voxel_size is None else voxel_size
    pores = as_mask(on_host(mask))
    place = axis_names(pores.ndim).index(checked_axes([axis], pores.ndim)[0])
    sizes = np.roll(spacing_of(voxel_size, pores.ndim), -place)
    pores = pores.transpose(np.roll(range(pores.ndim), -place))
    if pores.ndim == 2:
        pores, sizes = pores[:, None], sizes[[0, 0, 1]]
    labels, count = label(np.ascontiguousarray(pores))
    is_wet = np.bincount(labels[0].ravel(), minlength=count + 1) > 0
    is_wet[0] = False
    nodes = Nodes.of(look_up(is_wet, labels))
    walls = nodes.at(_wall_areas(pores, sizes))
    if not walls.any():
        return None
    ground = 2.0 * (nodes.places[:, 0] == 0)  # The separator is half a voxel from the first centres.
    network = Network.on(nodes, np.ones((len(nodes), 1)), (sizes[0] / sizes) ** 2, ground)
    currents, start = walls / walls.sum(dtype=float), np.zeros(len(nodes))
    solution = conjugate_gradients(
        network.multiply, Multigrid(network), currents, start, 0, TOLERANCE, MAX_ITERATIONS, "the impedance"
    )
    return float(3 * solution.work * np.count_nonzero(pores) / len(pores) ** 2)


def _wall_areas(pores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Of each voxel's faces that lie on the solid, over its volume."""
    areas = np.zeros(pores.shape, np.float32)
    for axis, size in enumerate(sizes):
        along, solid = np.moveaxis(areas, axis, 0), ~np.moveaxis(pores, axis, 0)
        along[1:] += solid[:-1] / np.float32(size)
        along[:-1] += solid[1:] / np.float32(size)
    return areas
