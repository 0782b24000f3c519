"""The entropic descriptors of Piasecki and co-workers: how unevenly a phase is spread."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln

from recon.descriptors.lags import Curves
from recon.descriptors.windows import running_totals, window_sums
from recon.errors import ReconError, by
from recon.image.masks import as_mask
from recon.kernels.cuda import namespace, on_its_gpu, to_host

TRIPLET = ("s_delta", "s_delta_gamma", "s_delta_gamma2")


def default_sides(shape: Sequence[int]) -> list[int]:
    """Every even side. In 3D, where each costs far more, at most 32 of them."""
    step = 2 if len(shape) == 2 else 2 * -(-min(shape) // 64)
    return list(range(2, min(shape) + 1, step))


@on_its_gpu
def entropic(mask: Any, sides: Sequence[int] | None = None, periodic: bool = False) -> Curves:
    """The entropic descriptors of Piasecki and co-workers: how unevenly the phase is spread, at each scale.

    With S = Σ ln C(cell volume, count) over the κ sliding cells of one side, S_Δ = (S_max − S) / κ and
    γ = (S − S_min) / (S_max − S_min).

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    sides : sequence of int, optional
        Of the cells, in voxels. By default every even side, and at most 32 of them in 3D.
    periodic : bool
        Whether opposite faces join.

    Returns
    -------
    dict of str to ndarray, (sides,)
        `side`, and S_Δ, S_Δ·γ and S_Δ·γ² as `s_delta`, `s_delta_gamma` and `s_delta_gamma2`.

    Examples
    --------
    >>> entropic([[1, 0, 1, 0], [0, 1, 0, 1]])["s_delta"]
    array([0.])
    """
    mask = as_mask(mask)
    xp, shape = namespace(mask), mask.shape
    sides = default_sides(shape) if sides is None else list(sides)
    if not all(1 <= side <= min(shape) for side in sides):
        raise ReconError(f"A cell in an image of {by(shape)} has a side from 1 to {min(shape)}.")
    totals = running_totals(xp.pad(mask, (0, max(sides, default=1)), "wrap") if periodic else mask)
    rows = []
    for side in sides:
        used = totals[tuple(slice(n + side) for n in shape)] if periodic else totals
        counts = window_sums(used, side).ravel()
        least = int(counts.min())
        cells = to_host(xp.bincount(counts - least))
        held, volume = least + np.arange(len(cells)), side**mask.ndim
        entropy = float(cells @ log_binomial(volume, held))
        rows.append(triplet(entropy, int(cells @ held), counts.size, volume))
    return {"side": np.array(sides), **dict(zip(TRIPLET, np.reshape(rows, (-1, 3)).T, strict=True))}


def log_binomial(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def triplet(entropy: float, total: int, cells: int, volume: int) -> list[float]:
    even, extra = divmod(total, cells)
    most = (cells - extra) * log_binomial(volume, even)
    most += extra * log_binomial(volume, min(even + 1, volume))
    least = log_binomial(volume, total % volume)
    gamma = (entropy - least) / (most - least) if most - least > 1e-9 else 0.0
    return [max(most - entropy, 0.0) / cells * gamma**power for power in range(3)]
