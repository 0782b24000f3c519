"""Where a pyramid is drawn: by the CUDA kernels if they pass their check there, and else by an engine."""

import numpy as np

from recon.kernels import cuda
from recon.kernels.twins import Twins
from recon.methods.mrf.engine import Engine, KernelEngine, TorchEngine
from recon.methods.mrf.lattice import Lattice
from recon.methods.pyramid.level import Level
from recon.methods.pyramid.sampling import chords, cliques, device, specks
from recon.methods.pyramid.sampling.cascade import Cascade
from recon.methods.pyramid.sampling.gibbs import THINNED, GibbsSampler, Neighbourhood
from recon.methods.pyramid.sampling.splitting import Splitter
from recon.methods.pyramid.sampling.state import ROWS, SamplingState
from recon.methods.pyramid.sampling.weights import Weights
from recon.progress import note_device


def engine_for(cascade: Cascade, where: str) -> Engine:
    note_device(where)
    if where == "cpu":
        return Engine(ROWS)
    networks = [step.weights for step in cascade.splitters] + [
        step.weights for step in cascade.gibbs_samplers
    ]
    fits = all(device.can_run(weights, cascade.top.level.phases) for weights in networks)
    return (
        KernelEngine(where)
        if fits and cuda.has_cupy(where) and KERNELS.agree_on(where)
        else TorchEngine(where)
    )


def random_cascade(rng: np.random.Generator, width: int = 32) -> Cascade:
    """Three untrained levels of a two-phase volume, with every kind of bias."""

    def weights(inputs: int, parents: int, children: int, classes: int) -> Weights:
        units = 16 * children
        shapes = [
            (inputs, width),
            (parents, width),
            (1, width, width),
            (1, width),
            (1, width, width),
            (width, units),
        ]
        shapes += [(units,), (children, classes, units), (children, classes, 16), (children, classes)]
        drawn = Weights(*(0.2 * rng.standard_normal(shape, np.float32) for shape in shapes))
        return drawn._replace(readout=drawn.readout / 3)  # Or one phase would soon be all that is drawn.

    mean, mixed = np.array([0.4, 0.6]), np.array([[1, 0], [0, 1], [0.3, 0.7], [0.7, 0.3]])
    codes = [np.eye(2), mixed, mixed, np.vstack([np.eye(2), mean])]
    cascade = Cascade([], [], [1, 1, 0], margins=(1, 1, 1))
    for depth in range(3):
        level = Level(3, codes[depth + 1], codes[depth], 1, depth == 2, mean)
        inputs = len(level.offsets(Lattice((1, 1, 1), level.channels, level.halo), np.eye(3, dtype=int)))
        cascade.splitters.append(
            Splitter(depth, level, weights(inputs, len(codes[depth + 1]), 8, len(codes[depth])))
        )
    finest = {
        "potentials": 0.2 * rng.normal(size=(2, cliques.kinds(3).shape[1])),
        "chord_potentials": 0.2 * rng.normal(size=(2, 3, chords.LONGEST)),
        "speck_survival": np.full((2, specks.KINDS), 0.5),
    }
    for depth, biases in enumerate([finest, {"openings": 5 * rng.normal(size=(2, 3))}]):
        around = Neighbourhood(3, codes[depth], 2, mean, np.array(THINNED[3]), is_lean=True)
        inputs = len(around.offsets(Lattice((1, 1, 1), 2, 2)))
        cascade.gibbs_samplers.append(
            GibbsSampler(depth, around, weights(inputs, 1, 1, len(codes[depth])), **biases)
        )
    return cascade


def _draw(where: str, side: int, kind: type[Engine]) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    cascade, engine = random_cascade(rng), Engine(ROWS) if where == "cpu" else kind(where)  # type: ignore[arg-type]
    state = SamplingState((side,) * 3, rng, engine, margins=cascade.margins)
    top = cascade.draw_top(state)
    state.fractions = cascade.top.level.mean
    return [cascade.finish(top, state)]


# Rounding can tip a draw, and its neighbours follow.
KERNELS = Twins("the pyramid", lambda where, side: _draw(where, side, KernelEngine), outliers=0.02)
IN_TORCH = Twins("the pyramid in torch", lambda where, side: _draw(where, side, TorchEngine), outliers=0.02)
