"""Finding, for each kind of object, the medium whose cuts have the slices' patterns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import lsq_linear

from recon import progress
from recon.methods.objects.candidates import NUMBERS, Candidate, handicap
from recon.methods.objects.trials import Trials
from recon.objects.packing import JAMMED
from recon.resources import in_threads, single_threaded_blas

FIRST_SHARE = 0.3  # Of the steps.
FINALISTS, BEHIND = 2, 1.5  # So many of each kind go on, unless their misfit is so many times the best.
DAMPINGS, LEAST_GAIN = (0.015, 0.05, 0.2), 0.02
CHECKS = 4


def search(trials: Trials, candidates: Sequence[Candidate], steps: int) -> list[Candidate]:
    """The best of each kind, and the best of those first."""

    def improved(some: Iterable[Candidate], count: int) -> list[Candidate]:
        return in_threads(partial(_improved, trials, count), some)

    with progress.track("fit objects", 4) as advance, single_threaded_blas():
        found = _best_of_each_kind(improved(candidates, round(FIRST_SHARE * steps)), FINALISTS)
        advance(1)
        most = BEHIND * found[0].misfit
        behind = _best_of_each_kind([each for each in found if each.misfit > most])
        found = improved((each.freeing() for each in found if each.misfit <= most), steps)
        advance(2)
        best = sorted(found, key=lambda each: each.score)[:FINALISTS]
        found += improved(_packed(best, trials), min(steps - 1, 2))
        advance(3)
        found = _best_of_each_kind(in_threads(partial(_checked, trials), found + behind))
    # Between kinds a handicap counts half, or rough grains would be taken for the smooth foam of their pores.
    return sorted(found, key=lambda each: each.misfit * each.score)


def _best_of_each_kind(candidates: Sequence[Candidate], count: int = 1) -> list[Candidate]:
    kept: list[Candidate] = []
    for each in sorted(candidates, key=lambda each: each.score):
        kept += [each] * (sum(other.objects.kind == each.objects.kind for other in kept) < count)
    return kept


def _packed(candidates: Iterable[Candidate], trials: Trials) -> Iterator[Candidate]:
    """Packing is costly, so the shapes and their orientation are fitted while they overlap."""
    for each in candidates:
        is_decided = getattr(each.objects, "packed", True) or {"packed", "density"} & {*each.held, *each.free}
        if not is_decided and trials.share(each.is_phase) < JAMMED:
            yield replace(each, objects=each.objects.changed(packed=True)).freeing("radius", "spread")


def _improved(trials: Trials, steps: int, candidate: Candidate) -> Candidate:
    """By Levenberg and Marquardt's method. Slopes are costly, so each set has several dampings."""
    names, shares_of = list(candidate.free), trials.judge(candidate.is_phase)
    differences, *bounds, moves_objects = np.reshape([NUMBERS[name] for name in names], (-1, 4)).T

    def gaps(values: np.ndarray) -> np.ndarray:
        medium = candidate.medium(dict(zip(names, values.tolist(), strict=True)))
        return trials.gaps(shares_of(medium)) * handicap(medium)

    def slope(step: np.ndarray) -> np.ndarray:
        """A step that brings new chance is taken both ways, or that of `here` would pass for a slope."""
        if not step @ moves_objects:
            return gaps(values + step) - here
        low, high = np.clip([values - step, values + step], *bounds)
        return np.asarray((gaps(high) - gaps(low)) * step.sum() / (high - low).sum())

    values = np.array([*candidate.free.values()])
    here = gaps(values)
    for _ in range(steps if names else 0):
        slopes = np.array([*map(slope, np.diag(differences))])
        root = np.linalg.cholesky(slopes @ slopes.T + 1e-12 * np.eye(len(names)))
        wanted, room = -np.linalg.solve(root, slopes @ here), (bounds - values) / differences
        before = (values, here)
        for damping in DAMPINGS:
            system = np.vstack([root.T, damping * np.linalg.norm(here) * np.eye(len(names))])
            move = lsq_linear(system, np.pad(wanted, (0, len(names))), room, "bvls").x
            there = gaps(moved := np.clip(before[0] + move * differences, *bounds))
            if there @ there < here @ here:
                values, here = moved, there
        if here @ here > (1 - LEAST_GAIN) * (before[1] @ before[1]):
            break
    free = dict(zip(names, values.tolist(), strict=True))
    return replace(
        candidate, free=free, misfit=float(np.linalg.norm(here)) / handicap(candidate.medium(free))
    )


def _checked(trials: Trials, candidate: Candidate) -> Candidate:
    """Its misfit on planes that it was not fitted with."""
    return replace(candidate, misfit=float(np.linalg.norm(trials.gaps(fresh_shares(trials, candidate)))))


def fresh_shares(trials: Trials, candidate: Candidate) -> np.ndarray:
    shares = [trials.judge(candidate.is_phase, 1 + turn)(candidate.medium()) for turn in range(CHECKS)]
    return np.asarray(np.mean(shares, axis=0))
