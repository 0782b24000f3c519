"""One sample being annealed: its counts, its energy, and the CPU loop that changes them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from recon.descriptors.surfaces import surface_voxels
from recon.kernels.annealing import loop, state
from recon.kernels.descriptors.labelling import label
from recon.methods.anneal.targets import TARGETS, Frame, capped_distances

Wanted = Callable[[str, int, str, np.ndarray], np.ndarray]  # Target, phase, direction and lags to values.
RESOLUTION = 1024  # Units of the kernels' whole-number energy in one count squared.


class Chain:
    """E = Σ weight · (count / places − wanted)², over every target, phase, direction and lag."""

    def __init__(
        self,
        labels: np.ndarray,
        frame: Frame,
        weights: Mapping[str, float],
        phases: Sequence[int],
        wanted: Wanted,
        key: int,
        connected_phase: int = -1,
    ) -> None:
        self.frame, self.key, self.trials = frame, key, 0
        self.unit = max(weights.values()) / (RESOLUTION * labels.size**2)
        starts = np.full((len(TARGETS), max(labels.max(), *phases) + 1), -1)
        goals: list[np.ndarray] = []
        scales, residuals = [], []
        for name, weight in weights.items():
            for phase in phases:
                starts[TARGETS[name].slot, phase] = sum(map(len, goals))
                names, found, places = TARGETS[name].measure(labels == phase, frame)
                lags, goal = np.arange(1, found.shape[1] + 1), found  # The layers stay as they start.
                if name != "layers":
                    goal = np.rint([wanted(name, phase, way, lags) for way in names] * places).astype(
                        np.int64
                    )
                if name == "chords":
                    goal[:, -1] = 0
                goals.append(goal.ravel())
                residuals.append((found - goal).ravel())
                scales.append(weight / self.unit / places.ravel().astype(float) ** 2)
        self.goal = np.concatenate(goals)
        made = _state(labels, frame, starts, np.concatenate(residuals), np.concatenate(scales))
        self.state = made._replace(connected_phase=connected_phase)

    @property
    def energy(self) -> float:
        return float(self.state.weights @ self.state.residual.astype(float) ** 2 * self.unit)

    @property
    def labels(self) -> np.ndarray:
        return (self.state.codes[state.PLAIN] >> 1).reshape(self.frame.shape)

    def advance(self, rounds: int, moves: int, temperature: float) -> np.ndarray:
        """Try `rounds` times `moves` swaps, and give their tally."""
        tally = loop.anneal(self.state, self.key, self.trials, rounds, moves, temperature / self.unit)
        self.trials += rounds * moves
        return tally


def _state(
    labels: np.ndarray, frame: Frame, starts: np.ndarray, residual: np.ndarray, weights: np.ndarray
) -> state.State:
    def phases_of(*slots: int) -> np.ndarray:
        return np.flatnonzero((starts[list(slots)] >= 0).any(axis=0))

    def in_3d(vectors: np.ndarray, *more: np.ndarray) -> np.ndarray:
        return np.column_stack([np.pad(vectors, ((0, 0), (3 - labels.ndim, 0))), *more]).astype(np.int64)

    codes, clustered = 2 * labels, phases_of(state.C2, state.C2_RADIAL)
    tracks_surface = len(phases_of(state.FSS, state.FSV, state.FSS_RADIAL, state.FSV_RADIAL)) > 0
    for phase in range(starts.shape[1] * tracks_surface):
        codes += surface_voxels(labels == phase, frame.periodic)
    room = labels.size if len(clustered) + len(phases_of(state.PORE_SIZE)) else 0
    fields = np.zeros((3, room), np.int32)
    for phase in clustered:
        clusters = label(labels == phase, frame.periodic)[0].ravel()
        fields[state.LABELS] += np.where(clusters, clusters + fields[state.LABELS].max(), 0)
    for phase in phases_of(state.PORE_SIZE):
        fields[state.DISTANCES] += capped_distances(labels == phase, frame).ravel()
    ball, steps = (frame.offsets(frame.pore_radius + 1), in_3d(np.array(list(frame.directions.values()))))
    made = state.State(
        shape=(1, *labels.shape)[-3:],  # type: ignore[arg-type]
        periodic=frame.periodic,
        lags=frame.lags,
        axes=labels.ndim,
        tracks_surface=tracks_surface,
        connected_phase=-1,
        steps=steps,
        codes=np.empty((len(steps), labels.size), np.uint8),
        starts=starts,
        residual=residual,
        weights=weights,
        delta=np.zeros(len(residual), np.int32),
        line=np.empty((2, frame.lags), np.uint8),
        disc=_disc(frame, starts),
        ball=in_3d(ball, (ball**2).sum(axis=1)),
        fields=fields,
        journal=np.empty((4 * room + 2 * len(ball) + 8, 3), np.int32),
        queue=np.empty(room + 8, np.int32),
        scratch=np.empty((2, 8), np.int64),
        counters=np.array([0, fields[state.LABELS].max(initial=0) + 1, 0]),
    )
    loop.shear(made, codes.ravel())
    return made


def _disc(frame: Frame, starts: np.ndarray) -> state.Disc:
    is_radial = (starts >= 0) & (np.arange(len(starts)) >= state.S2_RADIAL)[:, None]
    lags, ndim = frame.lags * is_radial.any(), len(frame.shape)
    cells = np.argwhere(np.ones((1, *[2 * lags + 1] * ndim)[-3:])) - [lags * (ndim == 3), lags, lags]
    distances = np.linalg.norm(cells, axis=1).round().astype(int)
    cells, distances = cells[distances <= lags], distances[distances <= lags]
    middles, lengths = (
        np.flatnonzero(cells[:, 2] == 0),
        np.unique(cells[:, :2], axis=0, return_counts=True)[1],
    )
    return state.Disc(
        rows=np.column_stack([cells[middles, :2], lengths // 2, middles]),
        by_distance=np.argsort(distances, kind="stable").astype(np.uint32),
        ends=np.bincount(distances).cumsum(),
        maps=np.where(is_radial, is_radial.cumsum().reshape(starts.shape) - 1, -1),
        changes=np.zeros((is_radial.sum(), len(cells)), np.int32),
    )
