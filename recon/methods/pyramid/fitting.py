"""Training the pyramid's networks, and joining them into a cascade."""

from collections.abc import Mapping

import numpy as np
from torch import nn

from recon.methods.core.tensors import seeded
from recon.methods.mrf.module import fit_mrf
from recon.methods.pyramid.cascade import Cascade
from recon.methods.pyramid.custom import CustomWeights
from recon.methods.pyramid.events import GibbsEvents, rotations_of
from recon.methods.pyramid.gibbs import GibbsSampler
from recon.methods.pyramid.levels import PyramidLevels
from recon.methods.pyramid.module import PyramidLevelModule
from recon.methods.pyramid.networks import LevelNetwork
from recon.methods.pyramid.splitting import Splitter, Views
from recon.methods.pyramid.weights import AnyWeights
from recon.training.context import FitContext

FULL_STEPS = {2: 800, 3: 1600}  # Four children are learnt sooner than eight.
FULL_SIDE = 320  # A smaller image has less to teach, and gets fewer steps.
LEAST_STEPS = 400
QUALITY_FACTORS = {"draft": 0.3, "standard": 1.0, "best": 3.0}
# Fewer steps do for the top level, which has few cells, and for a level that is swept only along seams.
MINOR_FACTOR = 0.6


def train_networks(levels: PyramidLevels, context: FitContext) -> dict[str, nn.Module]:
    settings, images, ndim = levels.settings, levels.training_set.images, levels.training_set.material.ndim
    side = sum(image.size for image in images) ** (1 / ndim)
    usual_steps = max(FULL_STEPS[ndim] * min(side / FULL_SIDE, 1) ** 1.5, LEAST_STEPS)
    networks = {}
    for data in levels:
        depth, is_sweep = data.events.depth, isinstance(data.events, GibbsEvents)
        is_minor = not levels.sweeps[depth] if is_sweep else levels.level(depth).is_top
        factor = (MINOR_FACTOR if is_minor else 1) * QUALITY_FACTORS[settings.quality]
        with seeded(int(levels.rng.integers(2**31))):
            module = PyramidLevelModule(
                data,
                width=settings.sweep_width if is_sweep else settings.width,
                blocks=1 if is_sweep else settings.blocks,
                head_units=settings.head_units,
                learning_rate=settings.learning_rate,
                weight_decay=settings.weight_decay,
            )
        fit_mrf(module, data, context, settings.steps or round(factor * usual_steps), data.name)
        networks[data.name] = module.network
    return networks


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
            potentials = None if depth else 0 * levels.block_frequencies
            samplers.append(GibbsSampler(depth, levels.neighbourhood(depth), weights, potentials))
    return Cascade(splitters, samplers, levels.sweeps)


def _weights(network: nn.Module, children: int, classes: int) -> AnyWeights:
    if type(network) is LevelNetwork:
        return network.export()
    return CustomWeights(network, np.zeros((children, classes), np.float32))
