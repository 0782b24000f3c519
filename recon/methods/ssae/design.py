"""Choosing the levels and their templates from the image, and refusing those that cannot work."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from recon import descriptors
from recon.data.training_set import TrainingSet
from recon.errors import ReconError, by
from recon.methods.ssae.settings import MultiLevelSettings, ScanSettings, TreeSettings
from recon.methods.ssae.template import Template

LEAST_SIDE = 16
MAX_PATTERNS = 8192
EASY_PATTERNS = 256  # The most that a default block may have.
LEAST_TOP_SIDE = 30


class Radii(NamedTuple):
    """The default radii of one `method.design` in one rank."""

    largest: int  # Of those that follow the correlation length, as a single level's does.
    top: int | None  # Of several levels. None follows the correlation length too.
    finer: tuple[int, ...]  # Finest first. The last serves all coarser levels.


RADII = {
    "compact": {2: Radii(18, 6, (4,)), 3: Radii(7, 3, (2,))},
    "paper": {2: Radii(20, 4, (14, 8)), 3: Radii(13, 7, (6, 7))},
    "correlation": {2: Radii(18, None, (5,)), 3: Radii(7, None, (3,))},
}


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
    depth, radii = _level_count(data, settings, reach) - 1, RADII[settings.design][ndim]
    is_easy = phases ** (2**ndim) <= EASY_PATTERNS and not depth and not isinstance(settings, TreeSettings)
    block = settings.block or 1 + is_easy
    _check_block(block, phases, ndim, "")
    natural = int(np.clip(math.ceil(reach / 2**depth - (block - 1) / 2), 3, radii.largest))
    natural = radii.top if depth and radii.top else natural
    room = _largest_radius(data.shortest_side >> depth, block)
    radius = _checked_radius(settings.radius, min(natural, max(room // 2, 1)), room, "radius")
    templates = [Template(ndim, phases, block, radius, settings.template == "partial")]
    if isinstance(settings, MultiLevelSettings):
        for finer in reversed(range(depth)):
            templates.insert(0, _below(templates[0], data.shortest_side >> finer, finer, settings))
    return templates


def _level_count(data: TrainingSet, settings: ScanSettings, reach: float) -> int:
    """The paper has three. A fourth can have cells wider than the channels, which then fall to pieces."""
    if not isinstance(settings, MultiLevelSettings):
        return 1
    wanted = max(3, math.ceil(math.log2(reach / 6)) + 1) if settings.design == "correlation" else 3
    levels = settings.levels or min(wanted, max(1, int(math.log2(data.shortest_side / LEAST_TOP_SIDE)) + 1))
    data.require_side(8 << (levels - 1))
    if levels > 1:
        _check_block(2, data.material.phases, data.material.ndim, "Use method=ssae or method=pyramid.")
    return levels


def _below(above: Template, side: int, depth: int, settings: MultiLevelSettings) -> Template:
    """The template of the level `depth`, which is `side` cells across."""

    def at_this_depth(radii: Any) -> Any:
        return radii[min(depth, len(radii) - 1)] if isinstance(radii, tuple) else radii

    room, default = _largest_radius(side, 2), at_this_depth(RADII[settings.design][above.ndim].finer)
    default = min(default, max(room // 2, 1)) if settings.design == "paper" else default
    radius = _checked_radius(at_this_depth(settings.fine_radius), default, room, "fine_radius")
    template = replace(above, block=2, radius=radius, parent_block=0)
    if settings.parents == "template":
        fitting = max(min(above.radius, room // 2 - above.block + 1), 0)
        return replace(template, parent_radius=fitting, parent_block=above.block)
    seen = _checked_radius(settings.parent_radius, 0, room // 2, "parent_radius")
    return replace(template, parent_radius=seen, has_causal_parents=settings.parents == "causal")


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
