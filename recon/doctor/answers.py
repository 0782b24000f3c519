"""The CPU kernels against answers that are known without them. A check gives both."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage, special

from recon import descriptors, transport
from recon.kernels.descriptors.distances import squared_distance_transform
from recon.kernels.mrf.perceptron import draw_patterns
from recon.methods.anneal.chain import Chain
from recon.methods.anneal.targets import TARGETS, Frame
from recon.methods.lssr.coding import pursue

Answers = tuple[Any, Any]
SLIT = 12  # Voxels between two walls.


def _noise() -> np.ndarray:
    return np.random.default_rng(0).random((9, 14, 70)) < 0.7


def _slit() -> np.ndarray:
    return np.pad(np.ones((8, SLIT, 8), bool), [(0, 0), (2, 2), (0, 0)])


def _pairs() -> Answers:
    mask = _noise()
    return descriptors.s2(mask, 4)["x"][1:], [
        np.mean(mask[..., lag:] & mask[..., :-lag]) for lag in range(1, 5)
    ]


def _segments() -> Answers:
    mask = _noise()
    return descriptors.lineal_path(mask, 2)["z"][2], np.mean(mask[2:] & mask[1:-1] & mask[:-2])


def _hollow_cube() -> Answers:
    return descriptors.euler_number(np.pad(np.pad(np.zeros((2, 2, 2)), 2, constant_values=1), 1)), 2


def _distances() -> Answers:
    return squared_distance_transform(_noise(), np.ones(3)), ndimage.distance_transform_edt(_noise()) ** 2


def _layers_in_series() -> Answers:
    layers = np.arange(16)[:, None, None] // 8 * np.ones((6, 6), int)
    return transport.conductivity(layers, [1, 3], "z", device="cpu")["z"], 1.5


def _poiseuille() -> Answers:
    return transport.permeability(_slit(), "z", periodic=True, device="cpu")[
        "z"
    ], _slit().mean() * SLIT**2 / 12


def _softmax() -> Answers:
    logits, count = np.array([0.5, -1, 1.5], np.float32), 10_000
    features, evenly = np.zeros((count, 1), np.float32), np.linspace(0, 1, count, False, dtype=np.float32)
    drawn = draw_patterns(features, (np.zeros((3, 1), np.float32),), (logits,), evenly)
    return np.bincount(drawn) / count, special.softmax(logits)


def _annealed_counts() -> Answers:
    frame = Frame(_noise().shape, 4, has_diagonals=True)
    chain = Chain(_noise().astype(np.uint8), frame, {"s2": 1.0}, [1], lambda *of: 0.6 / of[-1], key=1)
    before = chain.goal + chain.state.residual
    chain.advance(2000, 1, 1e-4)
    fresh = TARGETS["s2"].measure(chain.labels == 1, frame).found.ravel()
    return chain.goal + chain.state.residual - before, fresh - before


def _sparse_code() -> Answers:
    atoms = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0].astype(np.float32)
    return pursue((3 * atoms[5] - 2 * atoms[1])[None], atoms, 2)[1][0], [3, -2]


KNOWN_ANSWERS: dict[str, tuple[Callable[[], Answers], float]] = {  # With the relative error that is allowed.
    "S2, counted pair by pair": (_pairs, 1e-9),
    "lineal path, counted likewise": (_segments, 1e-9),
    "Euler number of a hollow cube": (_hollow_cube, 0),
    "distances, by SciPy": (_distances, 1e-6),
    "conduction of layers in series": (_layers_in_series, 1e-3),
    "flow in a slit, by Poiseuille": (_poiseuille, 0.02),
    "draws from a softmax": (_softmax, 1e-3),
    "annealing's counts, counted afresh": (_annealed_counts, 0),
    "a sparse code of two atoms": (_sparse_code, 1e-4),
}
