"""Whether paths cross a large image, which its windows cannot tell."""

from collections.abc import Sequence

from recon.config.options import PhysicsOptions
from recon.evaluation.measures.transport_problem import TransportProblem
from recon.evaluation.phases import Phases
from recon.evaluation.pieces import Pieces
from recon.image import blocks
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import axis_names
from recon.progress import Stopwatch, log
from recon.transport.percolation import Crossing, crossings


def with_percolation(
    pieces: Pieces,
    problems: Sequence[TransportProblem],
    phases: Phases,
    options: PhysicsOptions,
    seconds: Stopwatch,
) -> tuple[Pieces, dict[float | None, list[str]]]:
    """The axes that no path crosses in a large image, by phase. It is loaded if windows would mislead."""
    if not (image := pieces.large) or pieces.are_whole:
        return pieces, {}
    conducting = {problem.phase: tuple(problem.conducting) for problem in problems}
    # Where these are cut off, the result is not simply zero.
    needed: list[tuple[float, ...]] = [(v,) for v in phases.each if "drainage" in (options.properties or ())]
    needed += conducting.values() if options.periodic else ()
    if options.moduli:
        needed.append(
            tuple(v for v, moduli in zip(phases.values.tolist(), options.moduli, strict=False) if moduli[-1])
        )
    with seconds.stage("percolation"):
        found = {
            values: _crossings(image, values, options.axes) for values in {*conducting.values(), *needed}
        }
    for values, along in found.items():
        if any(
            crossing.is_throttled if crossing.percolates else values in needed for crossing in along.values()
        ):
            log.info("A layer of %s is all but shut. Windows would miss it, so all is solved.", image.name)
            return Pieces([image.loaded()]), {}
    return pieces, {
        phase: [axis for axis, crossing in found[values].items() if not crossing.percolates]
        for phase, values in conducting.items()
    }


def _crossings(
    image: LazyMicrostructure, values: Sequence[float], axes: Sequence[str] | None
) -> dict[str, Crossing]:
    """Across a core there are no two faces, so its largest box stands for it."""
    spans = dict(zip(axis_names(image.ndim), blocks.sides_of(image.box) == image.shape, strict=True))
    box = image.largest_box()
    found = {
        is_spanned: crossings(image if is_spanned else box, values)
        for is_spanned in {spans[axis] for axis in axes or spans}
    }
    return {axis: found[spans[axis]][axis] for axis in axes or spans}
