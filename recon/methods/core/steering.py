"""Steering a sample to its `profile` and its `target`, through the model's own last sweeps.

Transport hangs on a few throats. A solve shows them, by where the power is lost. The walls are moved outwards
there and inwards elsewhere, or the reverse, and the model then sweeps them to give them back their roughness.
Every attempt starts from the same unswept sample and has the same random numbers. So attempts differ only
where the walls do, and the result has had no more sweeps than any other sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from recon.data.material import Material
from recon.data.profiles import mean_of
from recon.data.targets import Solution, Targets
from recon.errors import warn
from recon.methods.core import walls
from recon.methods.core.fractions import match_fractions
from recon.methods.core.sample_spec import FREE, SampleSpec

MOST_ATTEMPTS = 14  # Each is one solve for each target. The report makes one more.
CLOSE_ENOUGH = 0.6  # Of the tolerance.
PROFILE_TOLERANCE = 0.05  # Of a local fraction. A sample that misses by more gives a warning.
SMOOTHING = 1.5  # Of the dissipation, in voxels.
LARGEST_STEP = 0.5  # Of a target's logarithm, in one attempt.
# How many times the foreseen change a first step is taken to make. A flow goes with a throat's area squared.
FIRST_EFFICIENCY = {"tortuosity": 1.5, "conductivity": 1.5, "permeability": 8.0, "permeability_md": 8.0}
EFFICIENCY_CHANGE = 3.0  # The largest factor by which one step may correct that. A closing throat is a jump.
FIRST_OFFSET = 0.25  # In voxels, by which the walls are moved to learn a slope.
FREE_FRACTION_WEIGHT = 30.0  # If the fraction is free, moving all walls alike is so much preferred.


class Draft(NamedTuple):
    """A sample before its last sweeps."""

    labels: np.ndarray
    # Sweeps labels of that shape, towards fractions, with the same random numbers at every call.
    swept: Callable[[np.ndarray, np.ndarray], np.ndarray]
    feature: float  # About how many voxels wide the material's features are.


def steered(draft: Draft, material: Material, spec: SampleSpec, index: int) -> np.ndarray:
    def depths(labels: np.ndarray) -> np.ndarray:
        return walls.depths(labels, material.phases, spec.periodic, spec.rng(index, 3))

    def fractions_of(labels: np.ndarray) -> np.ndarray:
        return np.bincount(labels.ravel(), minlength=material.phases) / labels.size

    labels, targets = draft.labels, spec.targets
    default = spec.fractions
    if default is None:
        default = fractions_of(labels) if spec.profile is None else mean_of(spec.profile)

    def finished(moved: np.ndarray) -> np.ndarray:
        fractions = fractions_of(moved) if targets and targets.is_fraction_free else default
        swept = draft.swept(moved, fractions)
        if spec.known is not None:
            np.copyto(swept, spec.known, where=spec.known != FREE)
        free = None if spec.known is None else spec.known == FREE
        match_fractions(swept, fractions, spec.rng(index, 4), spec.periodic, free)
        return swept

    if spec.profile is not None:
        labels = walls.following(spec.profile, depths(labels), draft.feature, finished)
    if targets is None:
        labels = finished(labels)
    else:
        labels = _search(walls.Walls(depths(labels), targets.phases), finished, targets, spec, index)
    miss = 0 if spec.profile is None else np.abs(walls.shortfall(spec.profile, labels, draft.feature)).max()
    if miss > PROFILE_TOLERANCE:
        warn(
            f"Sample {index} misses its profile by up to {miss:.2f}. Ask for a gentler one, or a larger "
            "shape."
        )
    return labels


def _search(
    start: walls.Walls,
    finished: Callable[[np.ndarray], np.ndarray],
    targets: Targets,
    spec: SampleSpec,
    index: int,
) -> np.ndarray:
    outwards, next_step = (
        np.zeros_like(start.depth),
        _Secant(targets) if targets.measured else _Newton(targets),
    )
    best: tuple[float, np.ndarray, list[float | None]] | None = None
    left = MOST_ATTEMPTS  # Opening a blocked sample must not use up those that are to meet the target.
    for attempt in range(2 * MOST_ATTEMPTS):
        moved, at_wall = start.moved(outwards, not targets.is_fraction_free)
        labels = finished(moved)
        solutions = [targets.solve(target, labels, spec.device, fields=True) for target in targets.each]
        values = [solution.value for solution in solutions]
        miss = max(target.miss(value) for target, value in zip(targets.each, values, strict=True))
        spec.tracker.log(attempt, {f"target_miss/sample_{index:03d}": min(miss, 1e3)})
        if best is None or miss <= best[0]:
            best = miss, labels, values
        left -= None not in values
        if (
            miss <= CLOSE_ENOUGH
            or not left
            or not at_wall.any()
            or (step := next_step(solutions, labels, at_wall)) is None
        ):
            break
        outwards = outwards + step
    assert best is not None
    _warn_of_misses(targets, best[2], index)
    return best[1]


class _Newton:
    """The dissipation gives the slopes, apart from a factor that each step measures."""

    def __init__(self, targets: Targets) -> None:
        self.targets, self.efficiency = targets, np.array([FIRST_EFFICIENCY[t.name] for t in targets.each])
        self.foreseen = self.before = np.zeros(len(targets.each))

    def __call__(
        self, solutions: list[Solution], labels: np.ndarray, at_wall: np.ndarray
    ) -> np.ndarray | None:
        if any(solution.dissipation is None for solution in solutions):
            return None
        shortfalls = _shortfalls(self.targets, [solution.value for solution in solutions])
        expected = self.foreseen * self.efficiency
        is_telling = (np.abs(expected) > 0.015) & np.isfinite(self.before) & np.isfinite(shortfalls)
        achieved = (self.before[is_telling] - shortfalls[is_telling]) / expected[is_telling]
        self.efficiency[is_telling] *= achieved.clip(1 / EFFICIENCY_CHANGE**0.5, EFFICIENCY_CHANGE)
        wanted, self.before = shortfalls.clip(-LARGEST_STEP, LARGEST_STEP) / self.efficiency, shortfalls
        step, self.foreseen = _step(self.targets, solutions, self.targets.mask(labels), at_wall, wanted)
        return step


class _Secant:
    """For a measure that does not show where it is sensitive. All walls move alike, by false position."""

    def __init__(self, targets: Targets) -> None:
        self.wanted, self.offset, self.errors = targets.each[0].value, 0.0, dict[float, float]()

    def __call__(self, solutions: list[Solution], labels: np.ndarray, at_wall: np.ndarray) -> float:
        self.errors[self.offset] = (solutions[0].value or 0) - self.wanted
        (first, error), *others = sorted(self.errors.items(), key=lambda tried: abs(tried[1]))
        opposite = [tried for tried in others if tried[1] * error < 0]
        second, its_error = (opposite or others or [(first, error)])[0 if opposite else -1]
        if its_error == error:  # Nothing has changed yet, so each way is tried in turn, and ever further.
            offset = -2 * self.offset or FIRST_OFFSET
        else:
            step = error * (first - second) / (its_error - error)
            offset = first + float(np.clip(step, -walls.FURTHEST, walls.FURTHEST))
        step, self.offset = offset - self.offset, offset
        return step


def _warn_of_misses(targets: Targets, values: list[float | None], index: int) -> None:
    remedy = "" if targets.is_fraction_free else " fraction=free can go further."
    for target, value in zip(targets.each, values, strict=True):
        if target.miss(value) > 1:
            found = "no path" if value is None else f"{value:.4g}"
            warn(
                f"Sample {index} did not reach the target of {target.value:g} for the {target.label}. "
                f"The nearest that was found is kept, with {found}.{remedy}"
            )


def _shortfalls(targets: Targets, values: list[float | None]) -> np.ndarray:
    """In logarithms, and positive where the sample is to conduct better."""
    return np.array(
        [
            np.inf
            if value is None
            else np.log(target.value / value) * (-1 if target.name == "tortuosity" else 1)
            for target, value in zip(targets.each, values, strict=True)
        ]
    )


def _step(
    targets: Targets, solutions: list[Solution], mask: np.ndarray, at_wall: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far to move the walls for the `wanted` changes, and the changes that are foreseen from that."""
    mode = "wrap" if targets.periodic else "reflect"
    nearby = ndimage.gaussian_filter(mask.astype(np.float32), SMOOTHING, mode=mode) + 0.05
    slopes, moves = [], []
    for target, (_, dissipation) in zip(targets.each, solutions, strict=True):
        assert dissipation is not None
        # A voxel that joins the phase adds its share of the dissipation to the conductance.
        share = ndimage.gaussian_filter(dissipation / dissipation.sum(), SMOOTHING, mode=mode) / nearby
        slopes.append((share[at_wall] - (target.name == "tortuosity") / mask.sum()) / 2)
        move = np.sqrt(share)  # The shares themselves would put all the change into a few voxels.
        moves.append(move / move[at_wall].mean() - 1)
    if targets.is_fraction_free:
        moves.append(np.full_like(nearby, FREE_FRACTION_WEIGHT**0.5))
    response = np.array([[slope @ move[at_wall] for move in moves] for slope in slopes], float)
    # Targets that respond alike would otherwise ask for large moves that nearly cancel.
    ridge = 0.02 * np.mean(np.square(response[:, : len(slopes)])) * np.eye(len(slopes))
    weights = response.T @ np.linalg.solve(response @ response.T + ridge + 1e-12, wanted)
    step = np.clip(
        sum(np.float32(w) * move for w, move in zip(weights, moves, strict=True)),
        -walls.FURTHEST,
        walls.FURTHEST,
    )
    kept = step[at_wall] - step[at_wall].mean() * (not targets.is_fraction_free)
    return step, np.array([slope @ kept for slope in slopes])
