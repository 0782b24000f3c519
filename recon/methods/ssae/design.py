"""Choosing the levels and their templates from the image, and refusing those that cannot work."""

import math

import numpy as np

from recon import descriptors
from recon.data.material import TrainingSet
from recon.errors import ReconError, by
from recon.methods.ssae.settings import MultiLevelSettings, ScanSettings, TreeSettings
from recon.methods.ssae.template import Template

LEAST_SIDE = 16
MAX_PATTERNS = 8192
EASY_PATTERNS = 256  # The most that a default block may have.
LARGEST_DEFAULT_RADIUS = {2: 18, 3: 7}
FINE_RADIUS = {2: 5, 3: 3}
LEAST_TOP_SIDE = 30


def correlation_range(data: TrainingSet) -> float:
    """The paper's a, in S2(d) = (φ − φ²) exp(−3d / a) + φ²: where the correlation has fallen to e⁻³.

    A curve that swings back, as that of a labyrinth does, is followed until it stays that low.
    """
    curves = np.array(list(descriptors.s2(data.images[0] == data.material.phase).values()))
    fitted = 3 * max(descriptors.correlation_length(curve) or len(curve) for curve in curves)
    phi = curves[0, 0]
    is_felt = np.abs(curves.mean(axis=0) - phi**2) >= np.exp(-3) * phi * (1 - phi)
    return float(max(fitted, np.flatnonzero(is_felt[: math.ceil(3 * fitted)])[-1] + 1))


def design(data: TrainingSet, settings: ScanSettings) -> list[Template]:
    """One template for each level, finest first."""
    data.require_side(LEAST_SIDE)
    ndim, phases, reach = data.material.ndim, data.material.phases, correlation_range(data)
    is_partial, templates = settings.template == "partial", []
    if isinstance(settings, MultiLevelSettings):
        most = max(1, int(math.log2(data.shortest_side / LEAST_TOP_SIDE)) + 1)
        levels = settings.levels or min(max(3, math.ceil(math.log2(reach / 6)) + 1), most)
        data.require_side(8 << (levels - 1))
        for depth in range(levels - 1):
            _check_block(2, phases, ndim, "Use method=ssae or method=pyramid.")
            room = _largest_radius(data.shortest_side >> depth, 2)
            radius = _checked_radius(settings.fine_radius, FINE_RADIUS[ndim], room, "fine_radius")
            above = _checked_radius(settings.parent_radius, 0, room // 2, "parent_radius")
            templates.append(
                Template(ndim, phases, 2, radius, is_partial, above, settings.parents == "causal")
            )

    depth = len(templates)
    is_easy = phases ** (2**ndim) <= EASY_PATTERNS and not depth and not isinstance(settings, TreeSettings)
    block = settings.block or 1 + is_easy
    _check_block(block, phases, ndim, "")
    natural = int(np.clip(math.ceil(reach / 2**depth - (block - 1) / 2), 3, LARGEST_DEFAULT_RADIUS[ndim]))
    room = _largest_radius(data.shortest_side >> depth, block)
    radius = _checked_radius(settings.radius, min(natural, max(room // 2, 1)), room, "radius")
    return [*templates, Template(ndim, phases, block, radius, is_partial)]


def _largest_radius(side: int, block: int) -> int:
    """The template must fit in a few places along each axis."""
    return (side - block - 3) // 2


def _checked_radius(given: int | None, default: int, room: int, key: str) -> int:
    if given is not None and given > room:
        raise ReconError(
            f"method.{key}={given} is too large for this image. The largest that works is {room}."
        )
    return min(default, room) if given is None else given


def _check_block(block: int, phases: int, ndim: int, remedy: str) -> None:
    if phases ** (block**ndim) > MAX_PATTERNS:
        largest = max(side for side in (1, 2) if phases ** (side**ndim) <= MAX_PATTERNS)
        raise ReconError(
            f"A block of {by([block] * ndim)} has {phases ** (block**ndim):,} patterns of {phases} phases, "
            f"and at most {MAX_PATTERNS:,} can be learnt. "
            + (remedy or f"The largest that works is method.block={largest}.")
        )
