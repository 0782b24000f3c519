"""The transport of `Pieces`: means over them, but percolation as the whole image has it."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from recon.config import Options
from recon.evaluation.phases import Phases
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import RESISTANCES, Interval, pooled_transport, transport_intervals
from recon.evaluation.properties import TransportProblem
from recon.image import blocks
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import axis_names
from recon.progress import Stopwatch, log
from recon.transport.percolation import Crossing, crossings


class Solved(NamedTuple):
    """The transport of one phase, or of all together."""

    phase: float | None
    results: dict[str, dict[str, Any]]  # By property and axis.
    intervals: dict[str, dict[str, Interval]]  # Of those that are means over pieces.
    flows: dict[str, np.ndarray]


def with_percolation(
    pieces: Pieces, problems: Sequence[TransportProblem], phases: Phases, options: Options, seconds: Stopwatch
) -> tuple[Pieces, dict[float | None, list[str]]]:
    """The axes that no path crosses in a large image, by phase. It is loaded if windows would mislead."""
    if not (image := pieces.large) or pieces.are_whole:
        return pieces, {}
    conducting = {own.phase: tuple(own.conducting) for own in problems}
    # Where these are cut off, the result is not simply zero.
    needed: list[tuple[float, ...]] = [(v,) for v in phases.each if "drainage" in (options.properties or ())]
    needed += conducting.values() if options.periodic else ()
    if options.moduli:
        needed.append(
            tuple(v for v, own in zip(phases.values.tolist(), options.moduli, strict=False) if own[-1])
        )
    with seconds.stage("percolation"):
        found = {
            values: _crossings(image, values, options.axes) for values in {*conducting.values(), *needed}
        }
    for values, along in found.items():
        if any(own.is_throttled if own.percolates else values in needed for own in along.values()):
            log.info("A layer of %s is all but shut. Windows would miss it, so all is solved.", image.name)
            return Pieces([image.loaded()]), {}
    return pieces, {
        phase: [axis for axis, own in found[values].items() if not own.percolates]
        for phase, values in conducting.items()
    }


def _crossings(
    image: LazyMicrostructure, values: Sequence[float], axes: Sequence[str] | None
) -> dict[str, Crossing]:
    """Across a core there are no two faces, so its largest box stands for it."""
    spans = dict(zip(axis_names(image.ndim), blocks.sides_of(image.box) == image.shape, strict=True))
    box = image.largest_box()
    found = {own: crossings(image if own else box, values) for own in {spans[axis] for axis in axes or spans}}
    return {axis: found[spans[axis]][axis] for axis in axes or spans}


def solve(
    problem: TransportProblem, pieces: Pieces, shut: Sequence[str], seconds: Stopwatch, fields: bool
) -> Solved:
    """`shut` are the axes that no path crosses, whatever the windows say."""
    each, flows = zip(*problem.run_all(pieces, seconds, fields), strict=True)
    for found, axis in itertools.product(each, shut):
        for name, row in found.items():
            row[axis] = None if name in RESISTANCES else 0.0
    results = pooled_transport(each) if len(each) > 1 else each[0]
    if not pieces.are_whole:
        results["percolates"] = {axis: axis not in shut for axis in problem.axes}
    for axis in (axis for axis, percolates in results["percolates"].items() if not percolates):
        through = "" if problem.phase is None else f" through phase {problem.phase}"
        log.info("No path%s crosses the image along %s, so it conducts nothing.", through, axis)
    if np.inf in results.get("permeability", {}).values():
        log.info("The image has no wall to hold the fluid back, so its permeability has no bound.")
    return Solved(problem.phase, results, transport_intervals(each) if len(each) > 1 else {}, flows[0])
