"""A small network that names each voxel's class, and learns that from strokes and from the image's edges."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.resources import hiding_gpus

HIDDEN, STEPS, BATCH, LEARNING_RATE = 24, 120, 512, 0.03
SWAPPED = 0.2
DECAY, POTTS = 3e-3, 3.0  # The weights of the two penalties.


class Neighbours(NamedTuple):
    """Random pairs of voxels from all over an image."""

    features: Tensor  # (pair, 2, feature)
    affinity: Tensor  # 1 between equal greys, and a little below 0 across a strong edge.
    scales: np.ndarray  # Of each feature, in voxels.


class Classifier(NamedTuple):
    hidden_weight: Tensor
    hidden_bias: Tensor
    weight: Tensor
    bias: Tensor

    def logits(self, features: Tensor) -> Tensor:
        """(voxel, class) from (voxel, feature)."""
        hidden = functional.linear(features, self.hidden_weight, self.hidden_bias).relu_()
        return functional.linear(hidden, self.weight, self.bias)

    def to(self, device: torch.device) -> "Classifier":
        return Classifier(*(each.to(device) for each in self))


@torch.enable_grad()
def trained(features: Tensor, classes: Tensor, neighbours: Neighbours, seed: int) -> Classifier:
    """`features` (voxel, feature) and `classes` are those of the painted voxels. Each class counts alike.

    Strokes lie within the phases, and so say little of where those end. Potts's energy between neighbours,
    which is least across an edge, moves the borders there.
    """
    random = torch.Generator().manual_seed(seed)
    everywhere, scales = neighbours.features[:, 0], torch.tensor(neighbours.scales)
    # A wide feature tells a few strokes apart by their places alone, so it must be worth more to be used.
    mean, scale = everywhere.mean(0), (everywhere.std(0) + 1e-3) * scales.sqrt()
    painted, pairs = (features - mean) / scale, (neighbours.features - mean) / scale
    counts = torch.bincount(classes)
    chosen = torch.multinomial(1 / counts[classes], STEPS * BATCH, True, generator=random).view(STEPS, BATCH)
    shapes = [(HIDDEN, len(mean)), (HIDDEN,), (len(counts), HIDDEN), (len(counts),)]
    network = Classifier(*((0.1 * torch.randn(shape, generator=random)).requires_grad_() for shape in shapes))
    with hiding_gpus():
        optimiser = torch.optim.Adam(network, LEARNING_RATE, weight_decay=2 * DECAY, fused=True)
        for step, batch in enumerate(chosen):
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(1, 2 - 2 * step / STEPS)
            rows = _with_swaps(painted[batch], pairs[:, 0], scales, random)
            loss = functional.cross_entropy(network.logits(rows), classes[batch])
            if step > STEPS // 4:  # Before the classes have formed, it would merge them.
                some = torch.randint(len(pairs), (2 * BATCH,), generator=random)
                chances = network.logits(pairs[some]).permute(1, 2, 0).softmax(1)
                loss += POTTS * (neighbours.affinity[some] * (1 - (chances[0] * chances[1]).sum(0))).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
    weight, bias, *last = (each.detach() for each in network)
    return Classifier(weight / scale, bias - (weight / scale) @ mean, *last)


def _with_swaps(rows: Tensor, others: Tensor, scales: Tensor, random: torch.Generator) -> Tensor:
    """Some voxels get the wide features of a random place, so that narrow ones decide where they can."""
    shape, levels = (len(rows), 1), scales.unique()
    is_wide = scales > levels[torch.randint(len(levels) - 1, shape, generator=random)]
    elsewhere = others[torch.randint(len(others), shape[:1], generator=random)]
    return torch.where(is_wide & (torch.rand(shape, generator=random) < SWAPPED), elsewhere, rows)
