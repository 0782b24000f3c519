"""The effective stiffness tensor of an image, and the moduli that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon import progress
from recon.errors import ReconError, by
from recon.image import as_image
from recon.image.masks import VoxelSize, spacing_of
from recon.image.microstructure import axis_names, look_up, number
from recon.kernels.descriptors.labelling import label, label_between_faces, spanning
from recon.resources import gpu_memory_shortfall, require_memory, resolve_device

VOIGT_ORDER = ("zz", "yy", "xx", "yx", "zx", "zy")
TOLERANCE = 5e-3  # The moduli are then right to about 0.02 %.
MAX_ITERATIONS = 5000  # For each load.
BYTES_A_VOXEL = 400  # If double precision is needed. Otherwise it is half of that.
LEAST_RIGIDITY = 1e-6  # Of the softest deformation, against the softest solid's shear modulus.


class NotRigidError(ReconError):
    """The solid does not hold together, so it has no moduli."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The solid does not hold together: {cause}. Check that `moduli` are in the order of the stored "
            "values. A slice or a small crop often falls apart where the whole volume does not."
        )


@dataclass(frozen=True)
class Elasticity:
    """The effective elastic constants of an image, in the unit of the moduli that were given.

    Attributes
    ----------
    stiffness : ndarray, (6, 6)
        In Voigt's notation with engineering shear strains, in the order zz, yy, xx, yx, zx, zy. For a 2D
        image, that of a prism along z: its rows yy, xx and yx are plane strain.
    bulk_modulus, shear_modulus, youngs_modulus, poisson_ratio : float
        From Hill's averages of the tensor over all orientations.
    residual : float
        The largest of the six loads': the stress that is out of equilibrium, over the mean stress.
    iterations : int
        Of all loads together.
    von_mises : ndarray of the image's shape, or None
        With `fields`: the equivalent stress under a strain of 1 along the image's first axis.

    Examples
    --------
    >>> found = elasticity(np.zeros((4, 4, 4)), [[37, 44]])
    >>> round(found.youngs_modulus, 1), round(found.poisson_ratio, 3)
    (94.5, 0.074)
    """

    stiffness: NDArray[np.float64]
    residual: float = 0.0
    iterations: int = 0
    von_mises: NDArray[np.float32] | None = None

    @property
    def bulk_modulus(self) -> float:
        voigt, reuss = self.stiffness[:3, :3].sum() / 9, 1 / self._compliance[:3, :3].sum()
        return float(voigt + reuss) / 2

    @property
    def shear_modulus(self) -> float:
        c, s = self.stiffness, self._compliance
        voigt = (3 * c[:3, :3].trace() - c[:3, :3].sum() + 6 * c[3:, 3:].trace()) / 30
        reuss = 15 / (6 * s[:3, :3].trace() - 2 * s[:3, :3].sum() + 3 * s[3:, 3:].trace())
        return float(voigt + reuss) / 2

    @property
    def youngs_modulus(self) -> float:
        return 9 / (3 / self.shear_modulus + 1 / self.bulk_modulus)

    @property
    def poisson_ratio(self) -> float:
        return self.youngs_modulus / (2 * self.shear_modulus) - 1

    @property
    def youngs_modulus_by_axis(self) -> dict[str, float]:
        """Under a stress along z, y or x alone."""
        return dict(zip("zyx", (1 / self._compliance.diagonal()[:3]).tolist(), strict=True))

    @property
    def _compliance(self) -> np.ndarray:
        return np.linalg.inv(self.stiffness)


def elasticity(
    image: Any,
    moduli: Sequence[Sequence[float]],
    *,
    periodic: bool = False,
    voxel_size: VoxelSize = None,
    device: str = "auto",
    fields: bool = False,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Elasticity:
    """The stiffness tensor C of ⟨σ⟩ = C ⟨ε⟩, from six solves of linear elasticity on the voxels.

    Parameters
    ----------
    image : array, tensor or Microstructure, (y, x) or (z, y, x)
        Segmented. Of an image that has an outside, the largest box inside is solved.
    moduli : sequence of (K, G)
        The bulk and shear modulus of each stored value, in ascending order of the values. An empty pore
        has (0, 0), and a fluid has no G.
    periodic : bool
        Whether opposite faces join. Otherwise the image is continued by its mirror images.
    voxel_size : float or sequence of float, optional
        By default the image's own. Only the ratios of the sides matter.
    device : str
        `auto`, `cpu`, `cuda` or `cuda:N`.
    fields : bool
        Whether to give the stress in each voxel too.
    tolerance : float
        For the true residual.
    max_iterations : int
        For each load.

    Returns
    -------
    Elasticity

    Raises
    ------
    ReconError
        If the solid does not hold together, or a solve does not converge.

    Examples
    --------
    >>> layers = np.indices((4, 4, 4))[0] // 2
    >>> elasticity(layers, [[2, 1], [6, 3]]).stiffness.diagonal()[3:].round(3)
    array([2. , 1.5, 1.5])
    """
    whole = as_image(image)
    table, part = checked_moduli(moduli, whole.values), whole.largest_box()
    device = resolve_device(device)
    check_size(part.shape, device)
    labels = part.labels(whole.values)
    require_spanning(look_up(table[:, 1] > 0, labels), periodic and whole.inside is None)
    sizes = spacing_of(part.voxel_size if voxel_size is None else voxel_size, part.ndim)
    spacing = [1.0, *(sizes / sizes.min()).tolist()][-3:]

    from recon.mechanics.equilibrium import Solver

    progress.note_device(device)
    volume = labels.reshape(-1, *labels.shape[-2:])
    solver, responses = Solver(volume, table, spacing, periodic and whole.inside is None, device), []
    pictured = 3 - part.ndim
    with progress.track("elasticity", len(VOIGT_ORDER)) as advance:
        for load, name in enumerate(VOIGT_ORDER):
            if not (response := solver.respond(load, tolerance, max_iterations, fields and load == pictured)):
                raise NotRigidError(f"it gives way under a strain {name}")
            responses.append(response)
            advance(load + 1)
    strains, stresses, products, residuals, iterations, von_mises = zip(*responses, strict=True)
    for load, row in enumerate(products):
        for other, product in row.items():
            stresses[load][other] = stresses[other][load] = product
    # Between mirrors, a fabric that is tilted to the axes shears as it is stretched. So the mean strains are
    # measured, and not taken to be the loads.
    stiffness = np.linalg.solve(strains, stresses)
    stiffness = (stiffness + stiffness.T) / 2
    if np.linalg.eigvalsh(stiffness)[0] < LEAST_RIGIDITY * table[table[:, 1] > 0, 1].min():
        raise NotRigidError("some strain meets no resistance")
    field = von_mises[pictured].reshape(part.shape) if fields else None
    return Elasticity(stiffness, max(residuals), sum(iterations), field)


def checked_moduli(moduli: Sequence[Sequence[float]] | None, values: np.ndarray) -> np.ndarray:
    """(values, 2)"""
    stored = ", ".join(str(number(value)) for value in values[:12])
    wanted = (
        f"Give [K,G] in GPa for each of the stored values {stored}, in that order. Empty pores and then "
        "quartz are moduli=[[0,0],[37,44]]."
    )
    if moduli is None:
        raise ReconError(f"Elasticity needs the phases' bulk and shear moduli. {wanted}")
    if [np.shape(pair) for pair in moduli] != [(2,)] * len(values):
        raise ReconError(f"The moduli are not {len(values)} pair(s) of numbers. {wanted}")
    table = np.array(moduli, float)
    if not np.isfinite(table).all() or (table < 0).any():
        raise ReconError(f"A modulus must be finite, and cannot be negative. {wanted}")
    if not table[:, 1].any():
        raise ReconError(f"No phase has a shear modulus, so there is no solid. {wanted}")
    if ((table[:, 0] == 0) & (table[:, 1] > 0)).any():
        raise ReconError(f"A phase that has a shear modulus needs a bulk modulus too. {wanted}")
    return table


def check_size(shape: Sequence[int], device: str) -> None:
    needed, remedy = BYTES_A_VOXEL * float(np.prod(shape, dtype=float)), "Solve a part, with read.crop."
    if device == "cpu":
        require_memory(needed, f"The elasticity of {by(shape)} voxels", remedy)
    elif shortfall := gpu_memory_shortfall(needed, device):
        raise ReconError(f"The elasticity of {by(shape)} voxels {shortfall}. {remedy} Or use device=cpu.")


def require_spanning(solid: np.ndarray, periodic: bool) -> None:
    whole = None if periodic else label(solid)
    for axis, name in enumerate(axis_names(solid.ndim)):
        labels, count = whole or label_between_faces(solid, axis)
        if not spanning(labels, count, axis).any():
            raise NotRigidError(f"no piece of it crosses the image along {name}")
