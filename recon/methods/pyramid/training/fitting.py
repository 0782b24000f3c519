"""Training the pyramid's networks, and joining them into a cascade."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from torch import nn

from recon.methods.core.tensors import seeded
from recon.methods.mrf.module import fit_mrf
from recon.methods.pyramid.sampling.cascade import Cascade
from recon.methods.pyramid.sampling.custom import CustomWeights
from recon.methods.pyramid.sampling.gibbs import GibbsSampler
from recon.methods.pyramid.sampling.splitting import Splitter, Views
from recon.methods.pyramid.sampling.weights import AnyWeights
from recon.methods.pyramid.training.events import GibbsEvents, rotations_of
from recon.methods.pyramid.training.levels import PyramidLevels
from recon.methods.pyramid.training.module import PyramidLevelModule
from recon.methods.pyramid.training.networks import LevelNetwork
from recon.resources import prefetched
from recon.training.context import FitContext
from recon.training.workers import Stage, train_stages, worker_count

FULL_STEPS = {2: 800, 3: 1100}  # Four children are learnt sooner than eight.
WIDE, WIDE_STEPS = 128, {2: 800, 3: 1600}  # So wide a network has more to learn.
FULL_SIDE = 320  # A smaller image has less to teach, and gets fewer steps.
LEAST_STEPS = 400
QUALITY_FACTORS = {"draft": 0.3, "standard": 1.0, "best": 3.0}
# Fewer steps do for the top level, which has few cells, and for a level that is swept only along seams.
MINOR_FACTOR = 0.6
SWEEP_FACTOR = 0.7  # A thinned sweep's network sees only the cells that are in doubt, and learns sooner.
WORTH_WORKERS = 3_000_000  # Events in all steps. Fewer are learnt in the time that processes take to start.


def train_networks(levels: PyramidLevels, context: FitContext) -> dict[str, nn.Module]:
    settings, networks = levels.settings, {}
    steps = {name: settings.steps or _default_steps(levels, name) for name in levels.names}

    def stages() -> Iterator[Stage]:
        prepared = ((data, int(levels.rng.integers(2**31))) for data in levels)
        for data, seed in prepared if context.device == "cpu" else prefetched(prepared):
            is_sweep = isinstance(data.events, GibbsEvents)
            with seeded(seed):
                module = PyramidLevelModule(
                    data,
                    width=settings.sweep_width if is_sweep else settings.width,
                    blocks=1 if is_sweep else settings.blocks,
                    head_units=settings.head_units,
                    learning_rate=settings.learning_rate,
                    weight_decay=settings.weight_decay,
                    **context.parts.arguments(data.name, **data.events.sizes),
                )
            networks[data.name] = module.network
            label = f"level {levels.top + 1 - data.events.depth} of {levels.top + 1}" + ", sweeps" * is_sweep
            yield Stage(
                module, partial(fit_mrf, data=data, steps=steps[data.name], name=data.name, label=label)
            )

    is_long = sum(steps.values()) * settings.batch >= WORTH_WORKERS
    train_stages(stages(), len(steps), context, worker_count(context, len(steps)) if is_long else 1)
    return networks


def _default_steps(levels: PyramidLevels, name: str) -> int:
    data, (task, _, depth) = levels.training_set, name.partition("_")
    full_steps = (WIDE_STEPS if levels.settings.width >= WIDE else FULL_STEPS)[data.material.ndim]
    side = sum(image.size for image in data.images) ** (1 / data.material.ndim)
    steps = max(full_steps * min(side / FULL_SIDE, 1) ** 1.5, LEAST_STEPS)
    is_minor = levels.level(int(depth)).is_top if task == "split" else not levels.sweeps[int(depth)]
    steps *= SWEEP_FACTOR if task == "settle" and levels.settings.thinning else 1
    return round((MINOR_FACTOR if is_minor else 1) * QUALITY_FACTORS[levels.settings.quality] * steps)


def cascade_of(levels: PyramidLevels, networks: Mapping[str, nn.Module]) -> Cascade:
    """The trained `networks`, which are on the CPU, ready to sample. They are not calibrated yet."""
    splitters, samplers = [], []
    for depth in range(levels.top + 1):
        level, network, symmetries = (
            levels.level(depth),
            networks[f"split_{depth}"],
            levels.split_symmetries(depth),
        )
        rotations = rotations_of(symmetries)
        shifts = network.view_shifts()[rotations] if type(network) is LevelNetwork else rotations[:, None]
        weights = _weights(network, level.children, len(level.child_codes))
        splitters.append(Splitter(depth, level, weights, Views(symmetries, shifts)))
        if f"settle_{depth}" in networks:
            weights = _weights(networks[f"settle_{depth}"], 1, len(level.child_codes))
            samplers.append(GibbsSampler(depth, levels.neighbourhood(depth), weights))
    return Cascade(splitters, samplers, levels.sweeps)


def _weights(network: nn.Module, children: int, classes: int) -> AnyWeights:
    if type(network) is LevelNetwork:
        return network.export()
    return CustomWeights(network, np.zeros((children, classes), np.float32))
